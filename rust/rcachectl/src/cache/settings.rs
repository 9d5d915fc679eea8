// SPDX-License-Identifier: GPL-2.0

//! Parses a cache's settings. `set`, `create` and the configuration file all use this module.
//!
//! The engine's `control::settings` lists which settings exist, and the kind of value that each
//! takes.

use std::fmt;
use std::str::FromStr;

use anyhow::{bail, Context, Error, Result};
use rcache_engine::control::{self, ValueKind};
use rcache_engine::fencing::Reservations;
use rcache_engine::text::Choice;
use rcache_engine::{policy, prefetch, Mode};

use crate::base::error::suggestion;
use crate::base::size::{parse_bytes, Size};
use crate::base::spelling::{
    choose, is_same_word, means_off, parse_milliseconds, parse_number, parse_percent,
};

pub const MODES: &[&str] = Mode::NAMES;
pub const POLICIES: &[&str] = policy::Name::NAMES;
pub const PREFETCHERS: &[&str] = prefetch::Mode::NAMES;
pub const RESERVATIONS: &[&str] = Reservations::NAMES;

pub fn keys() -> Vec<&'static str> {
    control::settings().map(|it| it.name).collect()
}

/// Converts a key to its spelling in sysfs: lower case, with `_` for `-`.
pub fn normalize_key(key: &str) -> String {
    key.trim().to_lowercase().replace('-', "_")
}

/// Returns the number that the word `text`, such as `off` or `auto`, stands for in the setting
/// `key`.
fn number_for_word(key: &str, text: &str) -> Option<u64> {
    match key {
        "size_floor" | "sequential_cutoff" | "hotspot_margin" | "dirty_drain_ms"
        | "mirror_hold_ms"
            if means_off(text) =>
        {
            Some(0)
        }
        "tier_daily_writes" if means_off(text) => Some(0),
        // These two settings have no value that means "off". Use a limit that is never reached in
        // practice: 1 TiB, or 49 days.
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

/// One setting, with a value whose syntax is valid. The module checks the value's range. It is
/// printed and parsed as `KEY=VALUE`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Setting {
    pub key: &'static str,
    pub value: Value,
}

impl Setting {
    pub fn new(key: &str, text: &str) -> Result<Self> {
        let wanted = normalize_key(key);
        let Some(known) = control::settings().find(|it| it.name == wanted) else {
            bail!(
                "unknown setting \"{key}\"; {}",
                suggestion(&wanted, &keys())
            );
        };
        let key = known.name;
        if known.takes_auto && is_same_word(text, "auto") {
            let value = Value::Word("auto");
            return Ok(Self { key, value });
        }
        let number = number_for_word(key, text).map(|number| number.to_string());
        let text = number.as_deref().unwrap_or(text);
        let value = match known.kind {
            ValueKind::Memory => text.parse().map(Value::Size),
            ValueKind::Bytes => parse_bytes(text).map(|bytes| Value::Size(Size::Bytes(bytes))),
            ValueKind::Number => parse_number(text).map(Value::Number),
            ValueKind::Percent => parse_percent(text).map(Value::Number),
            ValueKind::Milliseconds => parse_milliseconds(text).map(Value::Number),
            ValueKind::Choice(choices) => choose(text, choices).map(Value::Word),
        };
        Ok(Self { key, value: value? })
    }

    /// The text to write to the sysfs attribute. A size is converted to bytes.
    pub fn sysfs_value(&self) -> Result<String> {
        Ok(match self.value {
            Value::Size(size) => size.bytes()?.to_string(),
            Value::Number(number) => number.to_string(),
            Value::Word(word) => word.to_owned(),
        })
    }

    /// Sorts settings into the order in which the engine wants them written.
    pub fn sort(settings: &mut [Self]) {
        settings.sort_by_key(|setting| control::settings().position(|it| it.name == setting.key));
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
