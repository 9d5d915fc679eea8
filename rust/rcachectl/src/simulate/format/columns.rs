// SPDX-License-Identifier: GPL-2.0

//! Which column of a delimited trace says what.

use anyhow::{bail, ensure, Context, Result};

use super::{number, quote, Action};
use crate::error::{fail, suggestion};
use crate::size::parse_bytes;

const READS: &[&str] = &["r", "read", "rs", "ra", "rm"];
const WRITES: &[&str] = &["w", "write", "ws", "wm"];
const DISCARDS: &[&str] = &["d", "discard", "trim"];
const FLUSHES: &[&str] = &["f", "flush", "sync"];

#[derive(clap::Args)]
#[group(id = "mapping")]
pub struct Args {
    /// Where offset, length, op and device are, by header name or by number from 1
    ///
    /// As in offset=5,length=6,op=4. Without length a request has one offset unit, and without op
    /// it reads.
    #[arg(long, value_name = "ROLE=COLUMN", value_delimiter = ',')]
    columns: Vec<String>,
    /// Bytes that an offset counts in [default: 1]
    #[arg(long, value_name = "SIZE", value_parser = parse_unit, requires = "columns")]
    offset_unit: Option<u64>,
    /// Bytes that a length counts in [default: 1]
    #[arg(long, value_name = "SIZE", value_parser = parse_unit, requires = "columns")]
    length_unit: Option<u64>,
    /// Values of op that mean a read, besides R and Read
    #[arg(
        long,
        value_name = "VALUE",
        value_delimiter = ',',
        requires = "columns"
    )]
    reads: Vec<String>,
    /// Values of op that mean a write, besides W and Write
    #[arg(
        long,
        value_name = "VALUE",
        value_delimiter = ',',
        requires = "columns"
    )]
    writes: Vec<String>,
    /// A character, tab or space [default: told from the first line]
    #[arg(long, value_parser = parse_delimiter)]
    pub delimiter: Option<u8>,
}

fn parse_unit(text: &str) -> Result<u64> {
    let bytes = parse_bytes(text)?;
    ensure!(bytes != 0, "a unit has at least one byte");
    Ok(bytes)
}

fn parse_delimiter(text: &str) -> Result<u8> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        [byte] => Ok(*byte),
        _ => bail!("expected one ASCII character, tab or space"),
    }
}

/// How a column tells reads from writes.
pub enum Op {
    /// By the usual words, and these for reads and for writes.
    Words(Vec<String>, Vec<String>),
    /// By a SCSI operation code in hexadecimal.
    Scsi,
    /// A write has the lowest bit set.
    Flags,
}

impl Op {
    /// `None` for an operation that moves no data.
    pub fn action(&self, field: &[u8]) -> Result<Option<Action>> {
        let is = |word: &str| word.as_bytes().eq_ignore_ascii_case(field);
        let among = |words: &[&str]| words.iter().any(|word| is(word));
        Ok(Some(match self {
            Self::Flags if number(Some(field), 1, "flags")? & 1 == 0 => Action::Read,
            Self::Flags => Action::Write,
            Self::Scsi => {
                let digits = std::str::from_utf8(field).unwrap_or_default();
                match u8::from_str_radix(digits.trim_start_matches("0x"), 16) {
                    Ok(0x08 | 0x28 | 0x88 | 0xa8) => Action::Read,
                    Ok(0x0a | 0x2a | 0x8a | 0xaa) => Action::Write,
                    Ok(_) => return Ok(None),
                    Err(_) => bail!("the op \"{}\" is no SCSI operation code", quote(field)),
                }
            }
            Self::Words(reads, _) if reads.iter().any(|word| is(word)) => Action::Read,
            Self::Words(_, writes) if writes.iter().any(|word| is(word)) => Action::Write,
            _ if among(READS) => Action::Read,
            _ if among(WRITES) => Action::Write,
            _ if among(DISCARDS) => Action::Discard,
            _ if among(FLUSHES) => return Ok(None),
            _ => fail!("the op \"{}\" is neither a read nor a write", quote(field);
                "with --columns, --reads and --writes name further values"),
        }))
    }
}

/// Columns are counted from 0. The numbers beside them are units in bytes.
pub struct Columns {
    pub offset: (usize, u64),
    pub length: Option<(usize, u64)>,
    pub op: Option<(usize, Op)>,
    /// Together they name the device.
    pub device: Vec<usize>,
}

fn position(header: &[String], name: &str) -> Option<usize> {
    header.iter().position(|own| own.eq_ignore_ascii_case(name))
}

impl Columns {
    pub fn msr() -> Self {
        Self {
            offset: (4, 1),
            length: Some((5, 1)),
            op: Some((3, Op::Words(Vec::new(), Vec::new()))),
            device: vec![1, 2],
        }
    }

    pub fn arc() -> Self {
        Self {
            offset: (0, 512),
            length: Some((1, 512)),
            op: None,
            device: Vec::new(),
        }
    }

    pub fn cloudphysics(first_row: &[String]) -> Self {
        let find = |name, usual| position(first_row, name).unwrap_or(usual);
        Self {
            offset: (find("lbn", 4), 512),
            length: Some((find("size", 3), 1)),
            op: Some((find("op", 2), Op::Scsi)),
            device: Vec::new(),
        }
    }

    pub fn biotracer() -> Self {
        Self {
            op: Some((3, Op::Flags)),
            ..Self::arc()
        }
    }
}

impl Args {
    pub fn is_given(&self) -> bool {
        !self.columns.is_empty()
    }

    pub fn resolve(&self, first_row: &[String]) -> Result<Columns> {
        let (mut offset, mut length, mut op, mut device) = (None, None, None, Vec::new());
        for pair in &self.columns {
            let (role, name) = pair
                .split_once('=')
                .with_context(|| format!("write \"{pair}\" of --columns as ROLE=COLUMN"))?;
            let column = match (
                name.trim().parse::<usize>(),
                position(first_row, name.trim()),
            ) {
                (Ok(0), _) => bail!("--columns counts from 1"),
                (Ok(number), _) => number - 1,
                (_, Some(column)) => column,
                _ => {
                    fail!("its first row has no column \"{name}\""; "the row has: {}", quote(first_row.join(", ").as_bytes()))
                }
            };
            match role.trim() {
                "offset" => offset = Some(column),
                "length" | "size" => length = Some(column),
                "op" => op = Some(column),
                "device" => device.push(column),
                _ => bail!(
                    "unknown role \"{role}\" in --columns; {}",
                    suggestion(role, &["offset", "length", "op", "device"])
                ),
            }
        }
        let offset = offset.context("--columns must say where the offset is")?;
        Ok(Columns {
            offset: (offset, self.offset_unit.unwrap_or(1)),
            length: length.map(|column| (column, self.length_unit.unwrap_or(1))),
            op: op.map(|column| (column, Op::Words(self.reads.clone(), self.writes.clone()))),
            device,
        })
    }
}
