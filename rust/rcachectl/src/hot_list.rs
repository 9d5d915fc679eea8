// SPDX-License-Identifier: GPL-2.0

//! The stored list of a cache's hot pages.
//!
//! It is text: the line `rcache-hot-list 1`, then `OFFSET LENGTH` lines in bytes. It holds no
//! data, so a stale or foreign list costs only needless reads.

use anyhow::{bail, Context, Result};

use crate::size::Range;

const MAGIC: &str = "rcache-hot-list";
const VERSION: &str = "1";

pub fn encode(ranges: &[Range]) -> String {
    let lines: String = ranges.iter().map(|range| format!("{range}\n")).collect();
    format!("{MAGIC} {VERSION}\n{lines}")
}

/// The ranges, in order of offset.
pub fn decode(text: &str) -> Result<Vec<Range>> {
    let lines = (1..).zip(text.lines());
    let mut lines = lines.filter(|(_, line)| !line.trim().is_empty());
    let header: Vec<_> = lines
        .next()
        .map_or("", |(_, line)| line)
        .split_whitespace()
        .collect();
    match header[..] {
        [MAGIC, VERSION] => {}
        [MAGIC, version] => bail!("it has version {version}, and this rcachectl reads {VERSION}"),
        _ => bail!("it does not start with \"{MAGIC} {VERSION}\""),
    }
    let ranges = lines.map(|(number, line)| line.parse().with_context(|| format!("line {number}")));
    ranges.collect::<Result<_>>().map(Range::merge)
}
