// SPDX-License-Identifier: GPL-2.0

//! The tunable attributes of a cache, for `set`, `create` and the configuration file alike.

use std::fmt;
use std::str::FromStr;

use anyhow::{anyhow, bail, Context, Error, Result};

use crate::error::suggestion;
use crate::size::{parse_bytes, Size};

pub const MODES: &[&str] = &["writethrough", "writeback", "writearound", "passthrough"];
pub const POLICIES: &[&str] = &["lru", "s3fifo", "hotspot"];
pub const PREFETCHERS: &[&str] = &["off", "sequential", "markov", "both"];
pub const MIRROR_SYNCS: &[&str] = &["write", "flush"];
pub const RESERVATIONS: &[&str] = &["auto", "require", "off"];

#[derive(Clone, Copy)]
pub enum Kind {
    /// Bytes, or a share of the machine's RAM.
    Memory,
    Bytes,
    Number,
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
    ("dirty_high", Kind::Number),
    ("dirty_low", Kind::Number),
    ("dirty_expire_ms", Kind::Number),
    ("stall_ms", Kind::Number),
    ("policy", Kind::Choice(POLICIES)),
    ("hotspot_region", Kind::Bytes),
    ("hotspot_history", Kind::Number),
    ("hotspot_trigger", Kind::Number),
    ("hotspot_margin", Kind::Number),
    ("prefetch", Kind::Choice(PREFETCHERS)),
    ("readahead_max", Kind::Bytes),
    ("markov_chunk", Kind::Bytes),
    ("markov_cluster", Kind::Number),
    ("markov_window", Kind::Number),
    ("markov_depth", Kind::Number),
    ("markov_memory", Kind::Bytes),
    ("tier_cutoff", Kind::Bytes),
    ("tier_deadline_ms", Kind::Number),
    ("mirror_sync", Kind::Choice(MIRROR_SYNCS)),
    ("mirror_timeout_ms", Kind::Number),
];

pub fn keys() -> Vec<&'static str> {
    TUNABLES.iter().map(|(key, _)| *key).collect()
}

/// A key as sysfs spells it.
pub fn normalize_key(key: &str) -> String {
    key.trim().to_lowercase().replace('-', "_")
}

/// Finds `text` among `choices`, ignoring case and word breaks (`Write-Back`).
pub fn choose(text: &str, choices: &[&'static str]) -> Result<&'static str> {
    let plain = |word: &str| word.trim().to_lowercase().replace([' ', '-', '_'], "");
    let choice = choices.iter().find(|choice| plain(choice) == plain(text));
    choice
        .copied()
        .ok_or_else(|| anyhow!("\"{text}\" is not one of {}", choices.join(", ")))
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
        let value = match kind {
            Kind::Memory => text.parse().map(Value::Size),
            Kind::Bytes => parse_bytes(text).map(|bytes| Value::Size(Size::Bytes(bytes))),
            Kind::Number => {
                let number = text.trim().parse().map(Value::Number);
                number.map_err(|_| anyhow!("\"{text}\" is not a whole number"))
            }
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

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.value {
            Value::Size(size) => write!(f, "{}={size}", self.key),
            Value::Number(number) => write!(f, "{}={number}", self.key),
            Value::Word(word) => write!(f, "{}={word}", self.key),
        }
    }
}
