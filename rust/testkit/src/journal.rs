//! The journal: a record of what the device under test has acknowledged, kept outside that device, one event per line.

use std::fmt;
use std::fs;
use std::ops::Range;
use std::path::Path;
use std::str::FromStr;

use anyhow::{bail, Context, Error, Result};

use crate::sector::Version;

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A write-zeroes or discard is about to start, so the sectors may read as zeroes.
    Zeroing(Version, Range<u64>),
    /// A write or write-zeroes has completed.
    Completed(Version, Range<u64>),
    /// A write with FUA has completed.
    Durable(Version, Range<u64>),
    /// A flush has completed. The number is how many events the journal had when the flush started.
    Flushed(usize),
}

impl Event {
    pub fn sectors(&self) -> Option<Range<u64>> {
        match self {
            Self::Zeroing(_, sectors) | Self::Completed(_, sectors) | Self::Durable(_, sectors) => {
                Some(sectors.clone())
            }
            Self::Flushed(_) => None,
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, version, sectors) = match self {
            Self::Zeroing(version, sectors) => ("zeroing", version, sectors),
            Self::Completed(version, sectors) => ("completed", version, sectors),
            Self::Durable(version, sectors) => ("durable", version, sectors),
            Self::Flushed(events) => return write!(f, "flushed {events}"),
        };
        write!(f, "{name} {version} {} {}", sectors.start, sectors.end)
    }
}

impl FromStr for Event {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["flushed", events] => Ok(Self::Flushed(events.parse()?)),
            [name, version, start, end] => {
                let event = match name {
                    "zeroing" => Self::Zeroing,
                    "completed" => Self::Completed,
                    "durable" => Self::Durable,
                    _ => bail!("unknown event"),
                };
                Ok(event(version.parse()?, start.parse()?..end.parse()?))
            }
            _ => bail!("wrong number of fields"),
        }
    }
}

/// Reads a journal. Ignores an incomplete last line, which a crash may have left.
pub fn read(path: &Path) -> Result<Vec<Event>> {
    fs::read_to_string(path)
        .with_context(|| format!("reading {}", path.display()))?
        .split_inclusive('\n')
        .filter(|line| line.ends_with('\n'))
        .map(|line| {
            line.parse()
                .with_context(|| format!("journal line {line:?}"))
        })
        .collect()
}
