// SPDX-License-Identifier: GPL-2.0

//! Reads the table of a cache's Markov prefetch predictor from the module, and restores it.

use anyhow::{Context, Result};

use super::Cache;
use crate::stored::hot_list::Row;

/// Stop saving after about this many rows, which is about 10 MiB of text. The rows are saved at
/// shutdown, which has to wait for them.
const MOST_ROWS: usize = 1 << 18;
/// How many rows go into one write to sysfs. 24 rows fit in the limit of 4 KiB even if every offset
/// has 20 digits.
const ROWS_PER_WRITE: usize = 24;

pub fn rows(cache: &Cache) -> Result<Vec<Row>> {
    let (mut rows, mut cursor) = (Vec::new(), 0u64);
    while rows.len() < MOST_ROWS {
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

pub fn restore(cache: &Cache, rows: &[Row]) -> Result<()> {
    let disk = cache.block.span()?;
    let lines = rows.iter().filter_map(|row| row.within(disk));
    let lines: Vec<_> = lines.map(|row| row.to_string()).collect();
    for batch in lines.chunks(ROWS_PER_WRITE) {
        let result = cache.write("markov_learn", &batch.join("\n"));
        result.with_context(|| format!("cannot restore the predictor of {cache}"))?;
    }
    Ok(())
}
