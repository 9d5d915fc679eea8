// SPDX-License-Identifier: GPL-2.0

//! Reads the output of biosnoop, from BCC or libbpf-tools: `TIME COMM PID DISK T SECTOR BYTES ...
//! LAT`.
//!
//! The COMM column may contain spaces or be empty, so the fields are searched for from the end of
//! the row.

use anyhow::{bail, Result};

use super::field::{is_digits, number, quote, words};
use super::lines::Parser;
use super::reader::{Row, EVENTS_LOST};
use super::rwbs;
use crate::base::size::SECTOR;
use crate::simulate::diagnostics::Diagnostics;

/// The width of each of the columns BYTES and LAT. BCC prints no space between the two, so they run
/// together when both are full.
const WIDTH: usize = 7;

pub struct Biosnoop;

pub fn is_header(line: &str) -> bool {
    let names: Vec<_> = line.split_whitespace().collect();
    let mut runs = names.windows(4);
    runs.any(|run| run == ["DISK", "T", "SECTOR", "BYTES"])
}

/// Returns the BYTES column from `word`. If the latency has run together with that column, it is
/// cut off.
fn bytes_in(word: &[u8]) -> &[u8] {
    match word.len() >= 2 * WIDTH && word.contains(&b'.') {
        true => &word[..WIDTH],
        false => word,
    }
}

impl Parser for Biosnoop {
    fn parse<'a>(
        &'a mut self,
        line: &'a [u8],
        diagnostics: &mut Diagnostics,
    ) -> Result<Option<Row<'a>>> {
        let words: Vec<_> = words(line).collect();
        let request = words.windows(4).rev().find_map(|run| match *run {
            [disk, letters, sector, bytes]
                if letters.iter().all(u8::is_ascii_uppercase) && is_digits(bytes_in(bytes)) =>
            {
                Some((disk, letters, sector, bytes_in(bytes)))
            }
            _ => None,
        });
        let Some((disk, letters, sector, bytes)) = request else {
            if words.contains(&&b"lost"[..]) {
                diagnostics.count(EVENTS_LOST);
            } else if !is_header(&String::from_utf8_lossy(line)) {
                bail!("\"{}\" is no row of biosnoop", quote(line));
            }
            return Ok(None);
        };
        match (rwbs::action(letters)?, number(Some(bytes), 1, "length")?) {
            (_, 0) => {}
            (None, _) => diagnostics.count(rwbs::OTHER_OPERATION),
            _ if sector == b"-1" => diagnostics.count("skipped, as its sector is unknown"),
            (Some(action), length) => {
                return Ok(Some(Row {
                    // If the DISK column is empty, the word in its place is the PID, which names no
                    // device.
                    device: if is_digits(disk) { b"" } else { disk },
                    action,
                    offset: number(Some(sector), SECTOR, "sector")?,
                    length,
                }));
            }
        }
        Ok(None)
    }

    /// A complete row ends in a latency with decimals, so a row that ends in a plain integer is
    /// truncated.
    fn is_cut(&mut self, line: &[u8]) -> bool {
        words(line).last().is_some_and(is_digits)
    }

    fn describe(&self) -> String {
        "completed requests".into()
    }
}
