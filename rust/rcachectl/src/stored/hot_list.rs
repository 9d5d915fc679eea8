// SPDX-License-Identifier: GPL-2.0

//! The hot list: a file that records which ranges a cache held, and the table of its Markov
//! predictor.
//!
//! The file is text: the line `rcache-hot-list VERSION`, then `OFFSET LENGTH` lines in bytes.
//! Version 2 also has `after ROW` lines. The file holds no cached data, so a stale list, or the
//! list of another disk, only causes needless reads.

use std::fmt;
use std::str::FromStr;

use anyhow::{bail, Context, Error, Result};

use crate::base::size::Range;

const MAGIC: &str = "rcache-hot-list";
const ROW: &str = "after ";

#[derive(Default)]
pub struct HotList {
    /// The ranges that were cached, in order of offset.
    pub ranges: Vec<Range>,
    pub rows: Vec<Row>,
}

impl HotList {
    /// Returns the text of the file. It has version 1 if there are no predictor rows, and version 2
    /// otherwise.
    pub fn encode(&self) -> String {
        let version = if self.rows.is_empty() { 1 } else { 2 };
        let ranges = self.ranges.iter().map(|range| format!("{range}\n"));
        let rows = self.rows.iter().map(|row| format!("{ROW}{row}\n"));
        format!("{MAGIC} {version}\n") + &ranges.chain(rows).collect::<String>()
    }

    pub fn decode(text: &str) -> Result<Self> {
        let lines = (1..).zip(text.lines());
        let mut lines = lines.filter(|(_, line)| !line.trim().is_empty());
        let header: Vec<_> = lines
            .next()
            .map_or("", |(_, line)| line)
            .split_whitespace()
            .collect();
        let has_rows = match header[..] {
            [MAGIC, version @ ("1" | "2")] => version == "2",
            [MAGIC, version] => {
                bail!("it has version {version}, and this rcachectl reads 1 and 2")
            }
            _ => bail!("it does not start with \"{MAGIC} 1\" or \"{MAGIC} 2\""),
        };
        let mut list = Self::default();
        for (number, line) in lines {
            match line.trim_start().strip_prefix(ROW).filter(|_| has_rows) {
                Some(row) => row.parse().map(|row| list.rows.push(row)),
                None => line.parse().map(|range| list.ranges.push(range)),
            }
            .with_context(|| format!("line {number}"))?;
        }
        list.ranges = Range::merge(list.ranges);
        Ok(list)
    }
}

/// One row of the Markov predictor: the one to three reads that have followed a read at `offset`,
/// each with a count from 1 to 3.
pub struct Row {
    offset: u64,
    successors: Vec<(Range, u64)>,
}

impl Row {
    /// Clips the row to `disk`, which may have shrunk since the row was saved. Returns `None` if
    /// nothing of the row is left.
    pub fn within(&self, disk: Range) -> Option<Self> {
        let cut = |(range, count): &(Range, u64)| Some((range.intersect(disk)?, *count));
        let successors: Vec<_> = self.successors.iter().filter_map(cut).collect();
        let offset = self.offset;
        (offset < disk.end() && !successors.is_empty()).then_some(Self { offset, successors })
    }
}

impl FromStr for Row {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        let numbers: Result<Vec<u64>, _> = line.split_whitespace().map(str::parse).collect();
        let successor = |numbers: &[u64]| match *numbers {
            [offset, length @ (1..), count @ 1..=3] => Some((Range { offset, length }, count)),
            _ => None,
        };
        if let Ok([offset, rest @ ..]) = numbers.as_deref() {
            let successors: Option<Vec<_>> = rest.chunks(3).map(successor).collect();
            if let Some(successors) = successors.filter(|all| (1..=3).contains(&all.len())) {
                let offset = *offset;
                return Ok(Self { offset, successors });
            }
        }
        bail!("\"{line}\" is not an offset, and then one to three times an offset, a length and a count of 1 to 3")
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.offset)?;
        (self.successors.iter()).try_for_each(|(range, count)| write!(f, " {range} {count}"))
    }
}
