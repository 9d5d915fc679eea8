// SPDX-License-Identifier: GPL-2.0

//! Summarises a trace, and warns if its requests are so implausible that a column or a unit was
//! probably misread.

use std::fmt;

use serde::Serialize;

use super::format::kind::Format;
use super::format::reader::{Action, Row, Units};
use crate::base::output::{percent, ratio};
use crate::base::size::{human, MIB, SECTOR};

/// The summary of a trace that the report shows. Sizes are in bytes, and cover reads and writes but
/// not discards.
#[derive(Serialize)]
pub struct Summary {
    format: String,
    /// Which columns or events were used.
    read_as: String,
    requests: u64,
    reads: u64,
    writes: u64,
    discards: u64,
    devices: usize,
    smallest: u64,
    mean: u64,
    largest: u64,
    /// The distance from the lowest to the highest byte accessed on each device, summed over the
    /// devices.
    span: u64,
    warnings: Vec<String>,
}

/// Counts that are kept while a trace is read.
#[derive(Default)]
pub struct Counts {
    reads: u64,
    writes: u64,
    discards: u64,
    bytes: u64,
    smallest: Option<u64>,
    largest: u64,
    /// The lowest offset and the highest end, by device number.
    bounds: Vec<Option<(u64, u64)>>,
    /// The device number, offset and end of the previous read or write.
    previous: (usize, u64, u64),
    signs: Signs,
}

/// How many reads and writes show each sign of a wrong unit or column.
#[derive(Default)]
struct Signs {
    offset_within_sector: u64,
    length_within_sector: u64,
    /// Requests that begin in the middle of the previous request.
    overlaps: u64,
    /// Requests of 1 MiB or more whose length exceeds their offset, as if the two columns were
    /// swapped.
    swapped: u64,
    /// Requests of over 1 MiB whose length is a multiple of 512 × 512, as if a length in bytes had
    /// been taken for sectors.
    scaled_twice: u64,
}

impl Counts {
    pub fn count(&mut self, row: &Row<'_>, device: usize) {
        if self.bounds.len() <= device {
            self.bounds.resize(device + 1, None);
        }
        match row.action {
            Action::Read => self.reads += 1,
            Action::Write => self.writes += 1,
            Action::Discard => return self.discards += 1,
        }
        let Row { offset, length, .. } = *row;
        let end = offset + length;
        self.bytes = self.bytes.saturating_add(length);
        self.smallest = Some(self.smallest.unwrap_or(length).min(length));
        self.largest = self.largest.max(length);
        let (low, high) = self.bounds[device].unwrap_or((offset, end));
        self.bounds[device] = Some((low.min(offset), high.max(end)));

        let (last_device, last_offset, last_end) = self.previous;
        self.previous = (device, offset, end);
        let signs = &mut self.signs;
        signs.offset_within_sector += u64::from(offset % SECTOR != 0);
        signs.length_within_sector += u64::from(length % SECTOR != 0);
        signs.overlaps +=
            u64::from(device == last_device && last_offset < offset && offset < last_end);
        signs.swapped += u64::from(length >= MIB && (1..length).contains(&offset));
        signs.scaled_twice += u64::from(length > MIB && length % (SECTOR * SECTOR) == 0);
    }

    pub fn requests(&self) -> u64 {
        self.reads + self.writes + self.discards
    }

    /// Returns a warning for each sign of a misread column or unit that more than half of the
    /// requests show. If the user has `given` a unit, there is no warning that its values are not
    /// whole sectors.
    pub fn doubts(&self, given: Units) -> Vec<&'static str> {
        let mostly = |count: u64| 2 * count > self.reads + self.writes;
        let signs = &self.signs;
        let odd_offsets = given.offset.is_none() && mostly(signs.offset_within_sector);
        let doubts = [
            (
                odd_offsets,
                "most offsets are not whole sectors; if they count sectors, give --offset-unit 512",
            ),
            (
                given.length.is_none() && mostly(signs.length_within_sector),
                "most lengths are not whole sectors; if they count sectors, give --length-unit 512",
            ),
            (
                !odd_offsets && mostly(signs.overlaps),
                "most requests begin inside the one before; check the offset's column and unit",
            ),
            (
                mostly(signs.swapped),
                "most lengths are huge, and exceed their offsets; the two may be swapped",
            ),
            (
                given.length > Some(1) && mostly(signs.scaled_twice),
                "most requests are over 1M; if the lengths are in bytes, leave out --length-unit",
            ),
        ];
        let found = doubts.into_iter().filter(|(applies, _)| *applies);
        found.map(|(_, doubt)| doubt).collect()
    }

    pub fn summarize(&self, format: Format, read_as: String, warnings: Vec<String>) -> Summary {
        let spans = self.bounds.iter().flatten().map(|(low, high)| high - low);
        Summary {
            format: format.to_string(),
            read_as,
            requests: self.requests(),
            reads: self.reads,
            writes: self.writes,
            discards: self.discards,
            devices: self.bounds.len(),
            smallest: self.smallest.unwrap_or(0),
            mean: self.bytes / (self.reads + self.writes).max(1),
            largest: self.largest,
            span: spans.sum(),
            warnings,
        }
    }
}

/// Prints the summary as the lines that follow the trace's name in the report.
impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({}): {} requests", self.format, self.requests)?;
        if self.devices != 1 {
            write!(f, " to {} devices, which share the cache", self.devices)?;
        }
        write!(
            f,
            "\nRead as {}\n{} reads; sizes from {} to {}, {} on average; a span of {}",
            self.read_as,
            percent(ratio(self.reads, self.requests)),
            human(self.smallest),
            human(self.largest),
            human(self.mean),
            human(self.span),
        )
    }
}
