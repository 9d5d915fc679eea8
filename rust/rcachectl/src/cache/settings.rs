// SPDX-License-Identifier: GPL-2.0

//! The tunable attributes of a cache, for `set`, `create` and the configuration file alike.

use std::fmt;
use std::str::FromStr;

use anyhow::{bail, Context, Error, Result};

use crate::base::error::suggestion;
use crate::base::size::{parse_bytes, Size};
use crate::base::spelling::{
    choose, is_same_word, means_off, parse_milliseconds, parse_number, parse_percent,
};

pub const MODES: &[&str] = &["writethrough", "writeback", "writearound", "passthrough"];
pub const POLICIES: &[&str] = &["lru", "s3fifo", "hotspot", "adaptive"];
pub const PREFETCHERS: &[&str] = &["off", "sequential", "markov", "both"];
pub const MIRROR_SYNCS: &[&str] = &["write", "flush"];
pub const RESERVATIONS: &[&str] = &["auto", "require", "off"];

#[derive(Clone, Copy)]
pub enum Kind {
    /// Bytes, or a share of the machine's RAM.
    Memory,
    Bytes,
    Number,
    Percent,
    Milliseconds,
    Choice(&'static [&'static str]),
}

/// Attributes by name, in the order in which to write them. The module checks their ranges.
pub const TUNABLES: &[(&str, Kind)] = &[
    ("size", Kind::Memory),
    ("size_floor", Kind::Memory),
    ("mode", Kind::Choice(MODES)),
    (
        "write_cache",
        Kind::Choice(&["write back", "write through"]),
    ),
    ("sequential_cutoff", Kind::Bytes),
    ("dirty_high", Kind::Percent),
    ("dirty_low", Kind::Percent),
    ("dirty_expire_ms", Kind::Milliseconds),
    ("dirty_drain_ms", Kind::Milliseconds),
    ("stall_ms", Kind::Milliseconds),
    ("policy", Kind::Choice(POLICIES)),
    ("hotspot_region", Kind::Bytes),
    ("hotspot_history", Kind::Number),
    ("hotspot_trigger", Kind::Number),
    ("hotspot_margin", Kind::Number),
    ("prefetch", Kind::Choice(PREFETCHERS)),
    ("readahead_max", Kind::Bytes),
    (
        "readahead_streams",
        Kind::Choice(&["auto", "always", "never"]),
    ),
    ("markov_chunk", Kind::Bytes),
    ("markov_cluster", Kind::Number),
    ("markov_window", Kind::Number),
    ("markov_depth", Kind::Number),
    ("markov_memory", Kind::Bytes),
    ("tier_cutoff", Kind::Bytes),
    ("tier_deadline_ms", Kind::Milliseconds),
    ("tier_admit", Kind::Choice(&["auto", "all", "reused"])),
    ("tier_daily_writes", Kind::Bytes),
    ("mirror_sync", Kind::Choice(MIRROR_SYNCS)),
    ("mirror_timeout_ms", Kind::Milliseconds),
    ("mirror_hold_ms", Kind::Milliseconds),
];

/// Those that belong to a pool, and so to all of its members.
pub const POOL_KEYS: &[&str] = &[
    "size",
    "size_floor",
    "dirty_high",
    "dirty_low",
    "policy",
    "hotspot_region",
    "hotspot_history",
    "hotspot_trigger",
    "hotspot_margin",
];

pub fn keys() -> Vec<&'static str> {
    TUNABLES.iter().map(|(key, _)| *key).collect()
}

/// A key as sysfs spells it.
pub fn normalize_key(key: &str) -> String {
    key.trim().to_lowercase().replace('-', "_")
}

/// The number that a word such as `off` stands for.
fn number_for_word(key: &str, text: &str) -> Option<u64> {
    match key {
        "size_floor" | "sequential_cutoff" | "hotspot_margin" | "dirty_drain_ms"
        | "mirror_hold_ms"
            if means_off(text) =>
        {
            Some(0)
        }
        "tier_daily_writes" if means_off(text) => Some(0),
        // These have no number for "off", so they get one that is never reached.
        "tier_cutoff" if means_off(text) => Some(1 << 40),
        "dirty_expire_ms" if means_off(text) => Some(u32::MAX.into()),
        "hotspot_region" | "hotspot_history" | "markov_window" | "markov_memory" => {
            is_same_word(text, "auto").then_some(0)
        }
        _ => None,
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    Size(Size),
    Number(u64),
    Word(&'static str),
}

/// A well-formed value for an attribute. Its text is `KEY=VALUE`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Setting {
    pub key: &'static str,
    pub value: Value,
}

impl Setting {
    pub fn new(key: &str, text: &str) -> Result<Self> {
        let wanted = normalize_key(key);
        let Some(&(key, kind)) = TUNABLES.iter().find(|(key, _)| *key == wanted) else {
            bail!(
                "unknown setting \"{key}\"; {}",
                suggestion(&wanted, &keys())
            );
        };
        if matches!(
            key,
            "dirty_drain_ms" | "mirror_hold_ms" | "sequential_cutoff"
        ) && is_same_word(text, "auto")
        {
            let value = Value::Word("auto");
            return Ok(Self { key, value });
        }
        let number = number_for_word(key, text).map(|number| number.to_string());
        let text = number.as_deref().unwrap_or(text);
        let value = match kind {
            Kind::Memory => text.parse().map(Value::Size),
            Kind::Bytes => parse_bytes(text).map(|bytes| Value::Size(Size::Bytes(bytes))),
            Kind::Number => parse_number(text).map(Value::Number),
            Kind::Percent => parse_percent(text).map(Value::Number),
            Kind::Milliseconds => parse_milliseconds(text).map(Value::Number),
            Kind::Choice(choices) => choose(text, choices).map(Value::Word),
        };
        Ok(Self { key, value: value? })
    }

    /// What to write to the attribute.
    pub fn sysfs_value(&self) -> Result<String> {
        Ok(match self.value {
            Value::Size(size) => size.bytes()?.to_string(),
            Value::Number(number) => number.to_string(),
            Value::Word(word) => word.to_owned(),
        })
    }

    /// Puts settings in the order of [`TUNABLES`].
    pub fn sort(settings: &mut [Self]) {
        settings.sort_by_key(|setting| TUNABLES.iter().position(|(key, _)| *key == setting.key));
    }
}

impl FromStr for Setting {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (key, value) = text
            .split_once('=')
            .context("write a setting as KEY=VALUE")?;
        Self::new(key, value)
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Size(size) => size.fmt(f),
            Self::Number(number) => number.fmt(f),
            Self::Word(word) => word.fmt(f),
        }
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.key, self.value)
    }
}
