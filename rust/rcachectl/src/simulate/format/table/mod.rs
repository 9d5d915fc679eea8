// SPDX-License-Identifier: GPL-2.0

//! Reads traces that are tables, with one request in each row.
//!
//! The columns are found from `--columns` if that is given, otherwise from the names in a header,
//! and otherwise by matching the layout of a published trace format. If none of these identifies
//! the columns, the trace is refused.

mod args;
mod columns;
mod header;
mod names;
mod op;
mod published;
mod rows;
mod sample;
mod splitter;

use anyhow::Result;

use super::field::{number_with, quote, Zeros};
use super::kind::Format;
use super::lines::Head;
use crate::base::error::fail;
use crate::base::size::SECTOR;
use crate::simulate::diagnostics::Diagnostics;
use columns::Columns;
use header::Named;
use rows::Table;
use sample::Sample;

pub use args::Args;

pub fn open(
    format: Option<Format>,
    args: &Args,
    head: &Head<'_>,
    diagnostics: &mut Diagnostics,
) -> Result<(Format, Table)> {
    let sample = Sample::new(head, args.delimiter, &args.names());
    let (format, mut columns) = match args.has_columns() {
        true => (Format::Delimited, args.resolve(&sample)?),
        false => find_columns(format, args, &sample, diagnostics)?,
    };
    args.apply_overrides(&mut columns);
    if columns.op.is_none() && format == Format::Delimited {
        match header::op_column(&sample) {
            Some(column) => diagnostics.remark(format!(
                "every request is taken for a read; add op={} to --columns",
                column + 1
            )),
            None if !args.has_columns() => diagnostics
                .remark("every request is taken for a read, as no column names an operation"),
            None => {}
        }
    }
    Ok((format, Table::new(sample, columns)))
}

fn find_columns(
    format: Option<Format>,
    args: &Args,
    sample: &Sample,
    diagnostics: &mut Diagnostics,
) -> Result<(Format, Columns)> {
    let format = format.or_else(|| published::by_header(&sample.header));
    let usual = format.and_then(|format| Some((format, published::columns(format, sample)?)));
    match (usual, Named::find(sample)?) {
        (Some((format, usual)), Some(named)) => Ok((format, named.rearrange(usual))),
        (Some(usual), None) => Ok(usual),
        (None, Some(named)) => by_names(&named, args, sample),
        (None, None) if format.is_some() => {
            fail!("no header names its offset and its length"; "give --columns")
        }
        (None, None) => by_shape(sample, diagnostics),
    }
}

fn by_names(named: &Named, args: &Args, sample: &Sample) -> Result<(Format, Columns)> {
    let columns = named.columns(sample);
    let format = published::with_layout(&columns, sample);
    let (given, zeros) = (args.units(), sample.zeros(&columns));
    for (role, (column, unit), given) in [
        ("offset", named.offset, given.offset),
        ("length", named.length, given.length),
    ] {
        // A name such as `size` does not give the unit. Assume bytes only if most values are
        // multiples of 512, and otherwise ask the user.
        if unit.or(given).is_none() && format != Format::Msr && !are_bytes(sample, column, zeros) {
            let name = quote(sample.header[column].as_bytes());
            fail!("the unit of its column \"{name}\" is unclear";
                "give --{role}-unit 512 for sectors, or --{role}-unit 1 for bytes");
        }
    }
    Ok((format, columns))
}

fn are_bytes(sample: &Sample, column: usize, zeros: Zeros) -> bool {
    let read = |text: &str| number_with(zeros, Some(text.as_bytes()), 1, "").ok();
    let numbers: Vec<_> = sample.column(column).filter_map(read).collect();
    let odd = numbers.iter().filter(|number| *number % SECTOR != 0);
    2 * odd.count() < numbers.len().max(1)
}

fn by_shape(sample: &Sample, diagnostics: &mut Diagnostics) -> Result<(Format, Columns)> {
    let (format, columns) = published::by_shape(sample)?;
    if header::contradicts(&sample.header, &columns) {
        fail!("its rows look like the format {format}, but its header says otherwise";
            "give --columns; the header has: {}", sample.header_in_words());
    }
    if !sample.header.is_empty() {
        diagnostics.remark(format!(
            "its header is not understood, so the columns are taken as in the format {format}"
        ));
    }
    Ok((format, columns))
}
