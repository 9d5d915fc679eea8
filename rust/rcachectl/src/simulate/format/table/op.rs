// SPDX-License-Identifier: GPL-2.0

//! Interprets the column that says whether a request is a read or a write.

use std::fmt;

use anyhow::{bail, Result};

use crate::base::error::fail;
use crate::simulate::diagnostics::Diagnostics;
use crate::simulate::format::field::{number, quote};
use crate::simulate::format::reader::Action;
use crate::simulate::format::rwbs;

/// The common words for each action, matched in any letter case. `None` is for flushes, which move
/// no data.
const WORDS: [(Option<Action>, &[&str]); 4] = [
    (
        Some(Action::Read),
        &["r", "read", "rs", "ra", "rm", "rd", "diskread"],
    ),
    (
        Some(Action::Write),
        &["w", "write", "ws", "wm", "wr", "diskwrite"],
    ),
    (Some(Action::Discard), &["d", "discard", "trim", "unmap"]),
    (None, &["f", "ff", "flush", "sync", "diskflush"]),
];

#[derive(PartialEq)]
pub enum Op {
    /// The column holds the common words. The two lists are further words for a read and for a
    /// write.
    Words(Vec<String>, Vec<String>),
    /// The column holds SCSI operation codes, written in this radix.
    Scsi(u32),
    /// The column holds flags, whose lowest bit is set for a write.
    OddWrites,
    /// The column holds flags, whose lowest bit is set for a read.
    OddReads,
}

/// Looks `field` up among the common words and the kernel's RWBS letters. Returns `None` for an
/// unknown word, and `Some(None)` for a flush.
fn usual_word(field: &[u8]) -> Option<Option<Action>> {
    let is = |word: &&str| word.as_bytes().eq_ignore_ascii_case(field);
    let known = WORDS.iter().find(|(_, words)| words.iter().any(is));
    known.map(|(action, _)| *action).or_else(|| {
        // Try the kernel's RWBS letters, such as WSM or FWFS.
        let flags = field.strip_prefix(b"F").unwrap_or(field).get(1..)?;
        let are_flags = flags.iter().all(|flag| b"FASMU".contains(flag));
        rwbs::action(field).ok()?.filter(|_| are_flags).map(Some)
    })
}

pub fn is_usual_word(field: &str) -> bool {
    usual_word(field.as_bytes()).is_some()
}

fn scsi_code(field: &[u8], radix: u32) -> Option<u8> {
    match std::str::from_utf8(field).ok()?.split_at_checked(2) {
        Some(("0x" | "0X", digits)) => u8::from_str_radix(digits, 16).ok(),
        _ => u8::from_str_radix(std::str::from_utf8(field).ok()?, radix).ok(),
    }
}

/// Returns the action for the SCSI commands READ and WRITE, in their forms of 6, 10, 12 and 16
/// bytes.
fn scsi_action(code: u8) -> Option<Action> {
    match code {
        0x08 | 0x28 | 0x88 | 0xa8 => Some(Action::Read),
        0x0a | 0x2a | 0x8a | 0xaa => Some(Action::Write),
        _ => None,
    }
}

impl Op {
    pub const WORDS: Self = Self::Words(Vec::new(), Vec::new());

    /// Detects how a column with these `values` is written. It holds SCSI codes if more than half
    /// of the values are READ or WRITE codes in one radix, and words otherwise.
    pub fn detect(values: &[&str]) -> Self {
        let transfers = |radix| {
            let codes = values
                .iter()
                .filter_map(|it| scsi_code(it.as_bytes(), radix));
            codes.filter_map(scsi_action).count()
        };
        let radix = if transfers(10) > transfers(16) {
            10
        } else {
            16
        };
        match 2 * transfers(radix) > values.len() {
            true => Self::Scsi(radix),
            false => Self::WORDS,
        }
    }

    /// Returns the action that `field` stands for. Returns `None` for a flush, and for a SCSI
    /// command that is skipped with a warning.
    pub fn action(&self, field: &[u8], diagnostics: &mut Diagnostics) -> Result<Option<Action>> {
        // Tools such as pandas write the integer 1 as `1.0`.
        let field = field.strip_suffix(b".0").unwrap_or(field);
        let among = |words: &[String]| {
            words
                .iter()
                .any(|it| it.as_bytes().eq_ignore_ascii_case(field))
        };
        Ok(match self {
            Self::OddWrites | Self::OddReads => {
                let is_odd = number(Some(field), 1, "op")? & 1 == 1;
                match is_odd == matches!(self, Self::OddWrites) {
                    true => Some(Action::Write),
                    false => Some(Action::Read),
                }
            }
            Self::Scsi(radix) => match scsi_code(field, *radix) {
                None => bail!("the op \"{}\" is no SCSI operation code", quote(field)),
                // These codes are SYNCHRONIZE CACHE, which is a flush.
                Some(0x35 | 0x91) => None,
                Some(code) => scsi_action(code).or_else(|| {
                    diagnostics.count("skipped, as its SCSI code is neither a read nor a write");
                    None
                }),
            },
            Self::Words(reads, _) if among(reads) => Some(Action::Read),
            Self::Words(_, writes) if among(writes) => Some(Action::Write),
            Self::Words(..) => match usual_word(field) {
                Some(action) => action,
                None => fail!("the op \"{}\" is neither a read nor a write", quote(field);
                    "--reads and --writes name further values"),
            },
        })
    }
}

/// Prints how the column is interpreted, as a phrase to follow the column's number in the report.
/// Prints nothing for the common words.
impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Words(reads, _) if reads.is_empty() => Ok(()),
            Self::Words(reads, _) => write!(f, " with {} for a read", reads.join(" or ")),
            Self::Scsi(10) => f.write_str(" in decimal SCSI codes"),
            Self::Scsi(_) => f.write_str(" in hexadecimal SCSI codes"),
            Self::OddWrites => f.write_str(" with odd flags for a write"),
            Self::OddReads => f.write_str(" with odd flags for a read"),
        }
    }
}
