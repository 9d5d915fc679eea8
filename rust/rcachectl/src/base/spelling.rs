// SPDX-License-Identifier: GPL-2.0

//! Parses choices, numbers and times in the various spellings that people use.

use std::ffi::OsStr;

use anyhow::{anyhow, bail, ensure, Result};
use clap::builder::{PossibleValue, TypedValueParser};

const OFF: &[&str] = &["off", "no", "none", "never", "false", "disabled"];
const ON: &[&str] = &["on", "yes", "true", "enabled"];

/// Pairs of a choice and its synonyms. A synonym is accepted only by a setting that has that
/// choice.
const SYNONYMS: &[(&str, &[&str])] = &[
    ("writethrough", &["wt", "writethru"]),
    ("writeback", &["wb"]),
    ("writearound", &["wa"]),
    ("passthrough", &["pt", "passthru"]),
    ("passthrough", OFF),
    // The next four entries are for `write_cache`, where "on" means "write back", as it does for a
    // disk. The `mode` setting deliberately has no synonym "on".
    ("write through", &["wt", "writethru"]),
    ("write through", OFF),
    ("write back", &["wb"]),
    ("write back", ON),
    ("off", OFF),
    ("both", ON),
    ("require", &["required"]),
    ("false", OFF),
    ("false", &["0"]),
    ("true", ON),
    ("true", &["1"]),
];

/// Whether two words differ at most in case and word breaks, as `Write-Back` and `writeback`.
pub fn is_same_word(one: &str, other: &str) -> bool {
    let plain = |word: &str| word.trim().to_lowercase().replace([' ', '-', '_'], "");
    plain(one) == plain(other)
}

pub fn means_off(text: &str) -> bool {
    OFF.iter()
        .any(|word| text.trim().eq_ignore_ascii_case(word))
}

/// Returns the entry of `choices` that `text` spells, directly or by a synonym. The error suggests
/// no closest match, because the word closest to a mistyped `writethrough` may be the unsafe
/// `writeback`.
pub fn choose(text: &str, choices: &[&'static str]) -> Result<&'static str> {
    let is_meant = |choice: &&str| {
        let entries = SYNONYMS.iter().filter(|(word, _)| word == choice);
        let mut synonyms = entries.flat_map(|(_, synonyms)| *synonyms);
        is_same_word(choice, text) || synonyms.any(|it| it.eq_ignore_ascii_case(text.trim()))
    };
    let choice = choices.iter().copied().find(is_meant);
    choice.ok_or_else(|| anyhow!("\"{text}\" is not one of {}", choices.join(", ")))
}

/// A clap value parser that calls [`choose`], and lists the choices in the flag's help and in shell
/// completions.
#[derive(Clone)]
pub struct OneOf(pub &'static [&'static str]);

impl TypedValueParser for OneOf {
    type Value = &'static str;

    fn parse_ref(
        &self,
        command: &clap::Command,
        flag: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<Self::Value, clap::Error> {
        let choices = self.0;
        (move |text: &str| choose(text, choices)).parse_ref(command, flag, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(self.0.iter().map(PossibleValue::new)))
    }
}

pub fn parse_number(text: &str) -> Result<u64> {
    let number = text.trim().parse();
    number.map_err(|_| anyhow!("\"{text}\" is not a whole number"))
}

/// Parses `50` or `50%`.
pub fn parse_percent(text: &str) -> Result<u64> {
    parse_number(text.trim().strip_suffix('%').unwrap_or(text))
}

/// Parses `60s`, `1.5 min` or `1h 30m`, and takes a bare number for milliseconds.
pub fn parse_milliseconds(text: &str) -> Result<u64> {
    if let Ok(milliseconds) = parse_number(text) {
        return Ok(milliseconds);
    }
    // Convert to lower case first: humantime reads `M` as months, and `m` as minutes.
    let Ok(time) = humantime::parse_duration(&text.trim().to_lowercase()) else {
        bail!("\"{text}\" is not a time, such as 250ms or 60s");
    };
    ensure!(
        time.subsec_nanos() % 1_000_000 == 0,
        "\"{text}\" is not a whole number of milliseconds"
    );
    u64::try_from(time.as_millis()).map_err(|_| anyhow!("\"{text}\" is too long"))
}
