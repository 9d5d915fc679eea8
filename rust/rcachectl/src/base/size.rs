// SPDX-License-Identifier: GPL-2.0

//! Parses and prints sizes and byte ranges, both as people type them and as sysfs shows them.

use std::fmt;
use std::str::FromStr;

use anyhow::{anyhow, bail, ensure, Error, Result};
use serde::Serialize;

use super::host;

pub const SECTOR: u64 = 512;
/// Bytes in a cache page.
pub const PAGE: u64 = 4096;
pub const MIB: u64 = 1 << 20;

/// Parses `4096`, `256M`, `1.5g` or `2GiB`. Every unit is a power of 1024.
pub fn parse_bytes(text: &str) -> Result<u64> {
    let text = text.trim();
    match parse_size::Config::new().with_binary().parse_size(text) {
        Ok(bytes) => Ok(bytes),
        Err(parse_size::Error::PosOverflow) => bail!("\"{text}\" is too large"),
        Err(_) => bail!("\"{text}\" is not a size, such as 512M or 2G"),
    }
}

/// Formats a size with a binary unit and at most one decimal, such as `512M` or `1.5G`.
pub fn human(bytes: u64) -> String {
    let power = bytes.checked_ilog2().unwrap_or(0) / 10;
    let number = format!("{:.1}", bytes as f64 / (1u64 << (10 * power)) as f64);
    let unit = ["B", "K", "M", "G", "T", "P", "E"][power as usize];
    format!("{}{unit}", number.trim_end_matches(".0"))
}

/// An amount of RAM.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Size {
    Bytes(u64),
    /// A percentage of this machine's total RAM.
    Percent(f64),
}

impl Size {
    pub fn bytes(self) -> Result<u64> {
        match self {
            Self::Bytes(bytes) => Ok(bytes),
            Self::Percent(percent) => {
                let bytes = host::memory("MemTotal")? as f64 * percent / 100.0;
                Ok(bytes as u64 / MIB * MIB)
            }
        }
    }
}

impl FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let Some(number) = text.trim().strip_suffix('%') else {
            return parse_bytes(text).map(Self::Bytes);
        };
        let percent = number.trim().parse().unwrap_or(f64::NAN);
        ensure!(
            percent > 0.0 && percent < 100.0,
            "\"{text}\" is not between 0% and 100%"
        );
        Ok(Self::Percent(percent))
    }
}

/// Prints the size without loss: with a unit if that form parses back to the same number, and
/// otherwise in bytes.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Percent(percent) => write!(f, "{percent}%"),
            Self::Bytes(bytes) => match human(bytes) {
                short if parse_bytes(&short).ok() == Some(bytes) => f.write_str(&short),
                _ => write!(f, "{bytes}"),
            },
        }
    }
}

/// A range of bytes on a device or in a file. It is printed and parsed as `OFFSET LENGTH`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Range {
    pub offset: u64,
    pub length: u64,
}

impl Range {
    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.length)
    }

    /// Splits the range into consecutive pieces of `step` bytes. The last piece may be shorter.
    pub fn cut(self, step: u64) -> impl Iterator<Item = Self> {
        let offsets = (self.offset..self.end()).step_by(step as usize);
        offsets.map(move |offset| Self {
            offset,
            length: step.min(self.end() - offset),
        })
    }

    /// The bytes that are in both ranges.
    pub fn intersect(self, other: Self) -> Option<Self> {
        let offset = self.offset.max(other.offset);
        let end = self.end().min(other.end());
        (offset < end).then(|| Self {
            offset,
            length: end - offset,
        })
    }

    /// Sorts ranges by offset, and joins ranges that overlap or are adjacent.
    pub fn merge(mut ranges: Vec<Self>) -> Vec<Self> {
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let touches = next.offset <= kept.end();
            if touches {
                kept.length = kept.end().max(next.end()) - kept.offset;
            }
            touches
        });
        ranges
    }

    pub fn total(ranges: &[Self]) -> u64 {
        ranges.iter().map(|range| range.length).sum()
    }
}

impl FromStr for Range {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        let mut fields = line.split_whitespace().map(str::parse);
        match (fields.next(), fields.next(), fields.next()) {
            (Some(Ok(offset)), Some(Ok(length)), None) => Ok(Self { offset, length }),
            _ => Err(anyhow!("\"{line}\" is not an offset and a length")),
        }
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.offset, self.length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unit_is_binary_in_any_case() {
        for text in ["2G", "2g", "2GiB", "2gb", " 2 G ", "2048M", "2147483648"] {
            assert_eq!(parse_bytes(text).unwrap(), 2 << 30, "{text}");
        }
        assert_eq!(parse_bytes("1.5k").unwrap(), 1536);
    }

    #[test]
    fn nonsense_is_no_size() {
        for text in [
            "",
            "G",
            "-1G",
            "2X",
            "1,5G",
            "99999999T",
            "0%",
            "100%",
            "nan%",
            "%",
        ] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_size_prints_exactly() {
        for text in ["2G", "1.5M", "1048577", "25%"] {
            assert_eq!(text.parse::<Size>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn merging_sorts_and_joins() {
        let ranges = |lines: &[&str]| lines.iter().map(|l| l.parse().unwrap()).collect::<Vec<_>>();
        let merged = Range::merge(ranges(&["30 5", "0 10", "2 3", "10 5"]));
        assert_eq!(merged, ranges(&["0 15", "30 5"]));
    }
}
