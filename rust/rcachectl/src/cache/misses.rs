// SPDX-License-Identifier: GPL-2.0

//! Explains why a cache's reads miss, and suggests settings that would help.

use std::cmp::Reverse;

use anyhow::Result;
use serde::Serialize;

use super::{curve, Cache};
use crate::base::output::ratio;
use crate::base::size::{human, Size};

/// Causes with less than 2% of the misses are not reported. The module counts only a sample of the
/// pages, so such a share may be noise.
const LEAST_SHARE: f64 = 0.02;

/// One reason for misses. The field names are the keys of `--json`.
#[derive(Serialize)]
pub struct Cause {
    /// The name of the cause, as in the module's `miss_causes` attribute.
    pub cause: String,
    /// The fraction of all missed pages that has this cause, from 0 to 1.
    pub share: f64,
    pub reason: String,
    /// The `KEY=VALUE` that would help, if there is one.
    pub setting: Option<String>,
}

impl Cause {
    /// Returns the causes that account for at least 2% of the misses, the largest first.
    pub fn all(cache: &Cache) -> Result<Vec<Self>> {
        // In `passthrough` mode the module counts no misses. The mode is then the only cause.
        if cache.read("mode")? == "passthrough" {
            return Ok(vec![Self::explain(cache, "mode", 1.0)]);
        }
        let text = cache.read("miss_causes")?;
        let counts = text.lines().filter_map(|line| {
            let (cause, pages) = line.split_once(' ')?;
            Some((cause, pages.trim().parse::<u64>().ok()?))
        });
        let mut counts: Vec<_> = counts.collect();
        counts.sort_by_key(|(_, pages)| Reverse(*pages));
        let total = (counts.iter()).fold(0, |sum: u64, (_, pages)| sum.saturating_add(*pages));
        let causes = counts.into_iter().filter_map(|(cause, pages)| {
            let share = ratio(pages, total).filter(|share| *share >= LEAST_SHARE)?;
            Some(Self::explain(cache, cause, share))
        });
        Ok(causes.collect())
    }

    /// Describes one cause. The module's counts include misses from before the last change of
    /// settings, so a setting is suggested only if its current value still causes such misses.
    fn explain(cache: &Cache, cause: &str, share: f64) -> Self {
        let word = |name| cache.read(name).unwrap_or_default();
        let number = |name| cache.number(name).unwrap_or(0);
        let (size, pinned) = (number("size"), number("pinned_bytes"));
        let (reason, setting): (String, Option<String>) = match cause {
            "first_use" => (
                "first use: the data had not been read or written lately".into(),
                (word("prefetch") == "off").then(|| "prefetch=both".into()),
            ),
            "size" => (
                match pinned > size / 4 {
                    true => format!("too small a cache, of which {} is pinned", human(pinned)),
                    false => "too small a cache: the data had no room to stay".into(),
                },
                size_that_helps(cache, size).map(|size| format!("size={}", Size::Bytes(size))),
            ),
            "memory_pressure" => (
                "memory given back: the system was short of RAM".into(),
                (number("size_floor") < size).then(|| format!("size_floor={}", Size::Bytes(size))),
            ),
            "sequential_cutoff" => (
                "a setting: sequential_cutoff kept long streams out".into(),
                (!matches!(word("sequential_cutoff").as_str(), "0" | "auto"))
                    .then(|| "sequential_cutoff=auto".into()),
            ),
            "mode" => {
                let mode = word("mode");
                let reason = match mode.as_str() {
                    "passthrough" => "a setting: mode passthrough keeps nothing",
                    _ => "a setting: mode writearound did not keep what was written",
                };
                let helps = matches!(mode.as_str(), "passthrough" | "writearound");
                (reason.into(), helps.then(|| "mode=writethrough".into()))
            }
            "policy" => (
                "a setting: policy hotspot kept only its hottest regions".into(),
                (word("policy") == "hotspot").then(|| "policy=adaptive".into()),
            ),
            other => (other.replace('_', " "), None),
        };
        Self {
            cause: cause.into(),
            share: (share * 1e4).round() / 1e4,
            reason,
            setting,
        }
    }

    /// Whether the current `sequential_cutoff`, `mode` or `policy` causes these misses by keeping
    /// data out of the cache. The miss-ratio curve then understates what more RAM would gain.
    pub fn is_caused_by_setting(&self) -> bool {
        let cause = self.cause.as_str();
        self.setting.is_some() && matches!(cause, "sequential_cutoff" | "mode" | "policy")
    }

    pub fn describe(&self) -> String {
        let help = self.setting.as_ref().map(|it| format!("; try {it}"));
        let (percent, reason) = (self.share * 100.0, &self.reason);
        format!("{percent:.0}% {reason}{}", help.unwrap_or_default())
    }
}

/// Returns a size above the current `size` that would reduce misses, if there is one. Prefers the
/// size recommended within the machine's available RAM, and falls back to the size recommended with
/// unlimited RAM.
fn size_that_helps(cache: &Cache, size: u64) -> Option<u64> {
    let curve = curve::read(cache).ok()?;
    let affordable = curve::affordable(cache).ok()?;
    let larger = |limit| curve::recommend(&curve, limit).filter(|it| it.size > size);
    Some(larger(affordable).or_else(|| larger(u64::MAX))?.size)
}
