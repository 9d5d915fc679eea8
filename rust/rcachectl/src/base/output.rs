// SPDX-License-Identifier: GPL-2.0

//! Tables and JSON on standard output.

use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;
use tabwriter::TabWriter;

/// Prints lines of tab-separated cells in aligned columns.
pub fn table(lines: impl IntoIterator<Item = String>) -> Result<()> {
    let mut out = TabWriter::new(io::stdout().lock());
    for line in lines {
        writeln!(out, "{line}")?;
    }
    Ok(out.flush()?)
}

pub fn json(value: &impl Serialize) -> Result<()> {
    println!("{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

/// Returns `part / whole`, or `None` if `whole` is 0.
pub fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole != 0).then(|| part as f64 / whole as f64)
}

pub fn percent(ratio: Option<f64>) -> String {
    ratio.map_or("-".into(), |ratio| format!("{:.1}%", ratio * 100.0))
}

/// Formats a time as seconds, rounded up to a tenth, such as `0.3s`.
pub fn seconds(milliseconds: u64) -> String {
    format!("{:.1}s", milliseconds.div_ceil(100) as f64 / 10.0)
}
