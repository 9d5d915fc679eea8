// SPDX-License-Identifier: GPL-2.0

//! The options that describe a table.

use anyhow::{bail, ensure, Context, Result};

use super::columns::Columns;
use super::op::Op;
use super::sample::{op_in, position, Sample};
use crate::base::error::{fail, suggestion};
use crate::base::size::parse_bytes;
use crate::simulate::format::reader::Units;

#[derive(clap::Args)]
#[group(id = "mapping")]
pub struct Args {
    /// Where offset, length, op and device are, by header name or by number from 1
    ///
    /// As in offset=5,length=6,op=4. Without length, each request is one offset unit long. Without
    /// op, every request is a read.
    #[arg(long, value_name = "ROLE=COLUMN", value_delimiter = ',')]
    columns: Vec<String>,
    /// The unit of offsets, in bytes [default: 1 with --columns, or else the format's]
    #[arg(long, value_name = "SIZE", value_parser = parse_unit)]
    offset_unit: Option<u64>,
    /// The unit of lengths, in bytes [default: 1 with --columns, or else the format's]
    #[arg(long, value_name = "SIZE", value_parser = parse_unit)]
    length_unit: Option<u64>,
    /// Values of op that mean a read, besides R and Read
    #[arg(long, value_name = "VALUE", value_delimiter = ',')]
    reads: Vec<String>,
    /// Values of op that mean a write, besides W and Write
    #[arg(long, value_name = "VALUE", value_delimiter = ',')]
    writes: Vec<String>,
    /// The field separator: a character, tab or space [default: detected from the first lines]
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

impl Args {
    pub fn has_columns(&self) -> bool {
        !self.columns.is_empty()
    }

    pub fn units(&self) -> Units {
        Units {
            offset: self.offset_unit,
            length: self.length_unit,
        }
    }

    fn has_ops(&self) -> bool {
        !self.reads.is_empty() || !self.writes.is_empty()
    }

    /// Whether the user gave an option that changes how values are interpreted: a unit, `--reads`
    /// or `--writes`.
    pub fn changes_meaning(&self) -> bool {
        self.offset_unit.or(self.length_unit).is_some() || self.has_ops()
    }

    /// The header names that `--columns` uses. Columns that it gives by number are left out.
    pub fn names(&self) -> Vec<&str> {
        let columns = self.columns.iter().filter_map(|pair| pair.split_once('='));
        let columns = columns.map(|(_, column)| column.trim());
        columns.filter(|it| it.parse::<usize>().is_err()).collect()
    }

    /// Converts `--columns` to column indexes, looking names up in the sample's header. The units
    /// of the offset and the length are set to bytes.
    pub fn resolve(&self, sample: &Sample) -> Result<Columns> {
        let (mut offset, mut length, mut op, mut device) = (None, None, None, Vec::new());
        for pair in &self.columns {
            let (role, name) = pair
                .split_once('=')
                .with_context(|| format!("write \"{pair}\" of --columns as ROLE=COLUMN"))?;
            let name = name.trim();
            let column = match (name.parse::<usize>(), position(&sample.header, name)) {
                (Ok(0), _) => bail!("--columns counts from 1"),
                (Ok(number), _) => number - 1,
                (_, Some(column)) => column,
                _ if sample.header.is_empty() => {
                    fail!("it has no header to find \"{name}\" in";
                        "give the column's number, from 1")
                }
                _ => {
                    fail!("its header has no column \"{name}\"";
                        "it has: {}", sample.header_in_words())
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
        Ok(Columns {
            offset: (offset.context("--columns must say where the offset is")?, 1),
            length: length.map(|column| (column, 1)),
            op: op.map(|column| op_in(sample, column)),
            device,
        })
    }

    /// Replaces the detected units and operation words in `columns` with any that the user gave as
    /// options.
    pub fn apply_overrides(&self, columns: &mut Columns) {
        columns.offset.1 = self.offset_unit.unwrap_or(columns.offset.1);
        if let Some((_, unit)) = &mut columns.length {
            *unit = self.length_unit.unwrap_or(*unit);
        }
        if let Some((_, op)) = columns.op.as_mut().filter(|_| self.has_ops()) {
            *op = Op::Words(self.reads.clone(), self.writes.clone());
        }
    }
}
