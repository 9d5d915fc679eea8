// SPDX-License-Identifier: GPL-2.0

//! `rcachectl status`

use anyhow::Result;
use serde::Serialize;

use crate::base::output::{self, percent};
use crate::base::size::{human, Range, PAGE, SECTOR};
use crate::cache::misses::Cause;
use crate::cache::status::{Snapshot, TierStatus};
use crate::cache::Cache;

/// Show a cache's health, contents and counters
#[derive(clap::Args)]
pub struct Args {
    /// [default: all]
    cache: Option<String>,
    /// Print JSON with every setting and counter: an object for CACHE, or else an array
    #[arg(long)]
    json: bool,
}

/// A snapshot, and the details that only `status` shows. `miss_causes` is not part of [`Snapshot`]
/// because reading it wakes the pool's manager thread, which `top` and `metrics` should not do on
/// every poll.
#[derive(Serialize)]
struct Status {
    #[serde(flatten)]
    cache: Snapshot,
    miss_causes: Vec<Cause>,
    /// Ranges of dirty data that the disk keeps refusing. Only root can read them, so the list is
    /// empty for other users.
    bad_sectors: Vec<BadSectors>,
    tier_unchecked_bytes: u64,
}

#[derive(Serialize)]
struct BadSectors {
    offset: u64,
    length: u64,
}

impl Status {
    fn of(cache: Snapshot) -> Self {
        // The cache may be removed at any moment, and these reads then fail.
        let live = Cache::named(&cache.name);
        let causes = live.as_ref().and_then(|it| Cause::all(it).ok());
        let bad = live
            .as_ref()
            .and_then(|it| it.read_ranges("bad_sectors").ok());
        let bad = (bad.into_iter().flatten())
            .map(|Range { offset, length }| BadSectors { offset, length });
        let unchecked = live
            .as_ref()
            .and_then(|it| it.number("tier_unchecked").ok());
        Self {
            cache,
            miss_causes: causes.unwrap_or_default(),
            bad_sectors: bad.collect(),
            tier_unchecked_bytes: unchecked.unwrap_or(0).saturating_mul(PAGE),
        }
    }
}

impl Args {
    pub fn run(self) -> Result<()> {
        let snapshots = Snapshot::take_all(&Cache::select(&self.cache)?)?;
        let caches: Vec<_> = snapshots.into_iter().map(Status::of).collect();
        match (self.json, &self.cache) {
            (true, Some(_)) => return output::json(&caches.first()),
            (true, None) => return output::json(&caches),
            _ if caches.is_empty() => eprintln!("No caches."),
            _ => {}
        }
        let reports: Vec<_> = caches
            .iter()
            .map(|cache| report(cache).join("\n"))
            .collect();
        output::table(reports.join("\n\n").lines().map(String::from))
    }
}

/// Explains why the pool is held below its configured size just now. Returns `None` if the pool may
/// use all of its size.
fn shortfall(cache: &Snapshot) -> Option<String> {
    let limit = human(cache.size_limit);
    match cache.shortfall.as_str() {
        "pressure" => Some(format!(
            "{limit} for now: the machine has asked for memory back; size_floor sets what stays"
        )),
        "no-memory" => Some(format!(
            "{limit} for now: the kernel has no more pages to give; movable zones do not count"
        )),
        _ => None,
    }
}

fn tier_device(tier: &TierStatus) -> String {
    let (used, capacity) = (human(tier.used_bytes), human(tier.capacity_bytes));
    let mut parts = vec![format!(
        "{}: {}",
        place(&tier.device, &tier.address),
        tier.state
    )];
    parts.push(match tier.memory_bytes.zip(tier.memory_limit_bytes) {
        Some((memory, limit)) => format!(
            "{used} in {} of at most {} of RAM",
            human(memory),
            human(limit)
        ),
        None => format!("{used} of {capacity}"),
    });
    parts.extend(
        tier.compression_ratio
            .map(|ratio| format!("compressed {ratio:.1} to 1")),
    );
    if tier.medium.as_deref() == Some("flash") {
        parts.push(format!("{} written", human(tier.written_bytes)));
    }
    parts.extend(tier.persistent.then(|| "persistent".into()));
    parts.push(format!("{} errors", tier.errors));
    parts.join(", ")
}

fn report(status: &Status) -> Vec<String> {
    let Status {
        cache, miss_causes, ..
    } = status;
    let stats = &cache.stats;
    let bytes = |name| human(stats.bytes(name));
    let traffic = |of: &str| {
        let [hit, missed] = ["hits", "misses"].map(|n| human(stats.bytes(&format!("{of}_{n}"))));
        format!(
            "{} hit ({hit} hit, {missed} missed)",
            percent(stats.hit_ratio(of))
        )
    };
    let pool = cache
        .pool
        .as_ref()
        .map_or(String::new(), |pool| format!(" in pool {pool}"));

    let mut lines = vec![cache.device.clone()];
    let mut line = |label: &str, text: String| lines.push(format!("  {label}\t{text}"));
    let access = if cache.read_only { ", read-only" } else { "" };
    line("State", format!("{}{access}", cache.state));
    if let Some(step) = next_step(cache) {
        line("Next step", step);
    }
    for BadSectors { offset, length } in &status.bad_sectors {
        let (first, last) = (
            offset / SECTOR,
            ((offset + length) / SECTOR).saturating_sub(1),
        );
        line(
            "Bad sectors",
            format!(
                "{first} to {last} ({length} bytes at {offset}); only the cache has their data"
            ),
        );
    }
    line(
        "Backing",
        format!("{}, {}", cache.backing, human(cache.device_bytes)),
    );
    line(
        "Mode",
        format!(
            "{}, policy {}, prefetch {}",
            cache.mode, cache.policy, cache.prefetch
        ),
    );
    let metadata = human(stats.get("metadata_bytes"));
    line(
        "Size",
        format!("{}{pool}, plus {metadata} of metadata", human(cache.size)),
    );
    if let Some(text) = shortfall(cache) {
        line("Below size", text);
    }
    let (cached, dirty, pinned) = (
        bytes("cached_pages"),
        bytes("dirty_pages"),
        human(cache.pinned_bytes),
    );
    line(
        "Cached",
        format!("{cached}, {dirty} dirty, {pinned} pinned"),
    );
    if let drain @ 1.. = stats.get("drain_time_ms") {
        line("Drain time", format!("about {}", output::seconds(drain)));
    }
    line("Reads", traffic("read"));
    for (index, cause) in miss_causes.iter().enumerate() {
        line(
            if index == 0 { "Why they miss" } else { "" },
            cause.describe(),
        );
    }
    line("Writes", traffic("write"));
    line(
        "Prefetched",
        format!(
            "{}, {} used",
            bytes("prefetched"),
            percent(stats.prefetch_accuracy())
        ),
    );
    let (evicted, destaged, bypassed) = (bytes("evictions"), bytes("destaged"), bytes("bypassed"));
    line(
        "Turnover",
        format!("{evicted} evicted, {destaged} destaged, {bypassed} bypassed"),
    );
    line("I/O errors", stats.get("io_errors").to_string());
    if !cache.tiers.is_empty() {
        line("Tier reads", traffic("tier"));
    }
    for tier in &cache.tiers {
        line("Tier", tier_device(tier));
    }
    if status.tier_unchecked_bytes != 0 {
        line(
            "Tier check",
            format!(
                "{} left to compare with the disk",
                human(status.tier_unchecked_bytes)
            ),
        );
    }
    if let Some(mirror) = &cache.mirror {
        let (log, used) = (
            place(&mirror.device, &mirror.address),
            human(stats.get("mirror_used_bytes")),
        );
        line(
            "Mirror",
            format!(
                "{log}: {}, sync at {}, {used} used",
                mirror.state, mirror.sync
            ),
        );
        line("Fencing", mirror.fencing.clone());
    }
    lines
}

fn place(device: &str, address: &Option<String>) -> String {
    address
        .as_ref()
        .map_or(device.into(), |address| format!("{device} ({address})"))
}

fn next_step(cache: &Snapshot) -> Option<String> {
    let name = &cache.name;
    Some(match cache.state.as_str() {
        "backing-gone" => format!("when the disk is back: rcachectl reattach {name} DEVICE"),
        "fenced" => format!("another node owns the disk; unmount, then drop what is dirty here: rcachectl remove --force {name}"),
        "destage-failing" => format!("see dmesg, repair the disk, then: rcachectl flush {name}; if it is back under another name: rcachectl reattach {name} DEVICE"),
        "mirror-lost" => format!(
            "writes wait for the mirror; if nobody will replay its log, which would then overwrite newer data: rcachectl mirror release {name}"
        ),
        "backing-stalled" => format!(
            "{} does not answer, and requests that need it wait; check the disk and its paths",
            cache.backing
        ),
        "mirror-degraded" => "writes go to the disk; bring the mirror back, or attach another".into(),
        "tier-degraded" => "a failed member returns by itself when its device answers again".into(),
        _ => return None,
    })
}
