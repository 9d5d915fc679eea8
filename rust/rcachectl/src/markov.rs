// SPDX-License-Identifier: GPL-2.0

//! Takes what a cache's Markov predictor has learnt out of the module, and puts it back.

use std::fmt;
use std::str::FromStr;

use anyhow::{bail, Context, Error, Result};

use crate::cache::Cache;
use crate::size::Range;

/// A shutdown waits for these, and they come to about 10 MiB of text.
const MOST_ROWS: usize = 1 << 18;
/// Rows of 20-digit offsets that always fit in one write to sysfs.
const ROWS_PER_WRITE: usize = 24;

/// The reads that have followed one at `offset`, each with its count.
pub struct Row {
    offset: u64,
    successors: Vec<(Range, u64)>,
}

impl Row {
    /// As much of it as lies on `disk`, which may have shrunk.
    fn within(&self, disk: Range) -> Option<Self> {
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

/// Whether the loaded module lists and takes rows. After an upgrade, the old one runs until the next boot.
fn is_offered(cache: &Cache) -> bool {
    cache.attribute("markov_rows").exists()
}

pub fn rows(cache: &Cache) -> Result<Vec<Row>> {
    let (mut rows, mut cursor) = (Vec::new(), 0u64);
    while is_offered(cache) && rows.len() < MOST_ROWS {
        cache.write("markov_rows", &cursor.to_string())?;
        let before = cursor;
        for line in cache.read("markov_rows")?.lines() {
            let (index, row) = line.split_once(' ').unwrap_or((line, ""));
            cursor = cursor.max(index.parse::<u64>()?.saturating_add(1));
            rows.push(row.parse()?);
        }
        if cursor == before {
            break;
        }
    }
    Ok(rows)
}

pub fn teach(cache: &Cache, rows: &[Row]) -> Result<()> {
    if !is_offered(cache) {
        return Ok(());
    }
    let disk = cache.block.span()?;
    let lines = rows.iter().filter_map(|row| row.within(disk));
    let lines: Vec<_> = lines.map(|row| row.to_string()).collect();
    for batch in lines.chunks(ROWS_PER_WRITE) {
        let result = cache.write("markov_learn", &batch.join("\n"));
        result.with_context(|| format!("cannot restore the predictor of {cache}"))?;
    }
    Ok(())
}
