// SPDX-License-Identifier: GPL-2.0

//! The formats of traces, and how to tell them apart.

mod biosnoop;
mod blkparse;
mod blktrace;
mod field;
mod iolog;
mod lines;
mod oracle;
mod rwbs;
mod table;
mod tracepoint;

use std::fmt;
use std::path::Path;

use anyhow::{ensure, Result};
use clap::ValueEnum;

use super::input::Input;
use super::notes::Notes;
use lines::{Head, Lines, Parser};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// The binary output of blktrace
    Blktrace,
    /// The default text output of blkparse
    Blkparse,
    /// Block events from perf script
    #[value(alias = "perf-script")]
    Perf,
    /// Block events from tracefs or trace-cmd report
    #[value(alias = "trace-cmd")]
    Ftrace,
    /// The output of BCC's biosnoop
    Biosnoop,
    /// An iolog of fio, version 2 or 3
    #[value(alias = "iolog")]
    Fio,
    /// Microsoft Research Cambridge: time,host,disk,Read or Write,offset,size,response
    Msr,
    /// The .lis files of the ARC paper: first sector, sectors, and two more numbers
    #[value(alias = "lis")]
    Arc,
    /// CloudPhysics: version,time,op,size,lbn
    Cloudphysics,
    /// BIOtracer: sector, sectors, bytes, flags and four times
    Biotracer,
    /// Storage Performance Council: unit,sector,bytes,R or W,time
    Spc,
    /// Alibaba's block traces: device,R or W,offset,bytes,time
    Alibaba,
    /// Tencent's block traces: time,sector,sectors,0 for a read or 1,volume
    Tencent,
    /// DiskSim: time, device, sector, sectors, 1 for a read or 0
    Disksim,
    /// The binary oracleGeneral of libCacheSim
    #[value(alias = "oraclegeneral")]
    OracleGeneral,
    /// Any other delimited text; needs a header or --columns
    #[value(alias = "csv")]
    Delimited,
}

impl Format {
    /// Whether a tool's own syntax marks the offset and the length, so that neither their places
    /// nor their units can be mistaken.
    pub fn is_self_describing(self) -> bool {
        use Format::*;
        matches!(self, Blktrace | Blkparse | Perf | Ftrace | Biosnoop | Fio)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// How the trace is written.
#[derive(clap::Args)]
#[command(next_help_heading = "Trace format")]
pub struct Layout {
    /// [default: told from the first lines]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// Ignore the first N lines
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    skip: usize,
    #[command(flatten)]
    table: table::Args,
}

/// The bytes that an offset and a length count in, as far as the user has said.
#[derive(Clone, Copy)]
pub struct Units {
    pub offset: Option<u64>,
    pub length: Option<u64>,
}

impl Layout {
    pub fn units(&self) -> Units {
        self.table.units()
    }

    /// The format that the options ask for.
    fn format(&self) -> Result<Option<Format>> {
        if !self.table.has_columns() {
            return Ok(self.format);
        }
        let format = self.format.unwrap_or(Format::Delimited);
        ensure!(
            format == Format::Delimited,
            "--columns does not go with --format {format}"
        );
        Ok(Some(format))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    Read,
    Write,
    Discard,
}

/// A request, in bytes.
pub struct Row<'a> {
    /// Any text that tells the devices or files of a trace apart.
    pub device: &'a [u8],
    pub action: Action,
    pub offset: u64,
    pub length: u64,
}

pub enum Step<'a> {
    Request(Row<'a>),
    /// A header, an event that moves no data, or something that was skipped with a note.
    Other,
    End,
}

pub trait Reader {
    /// Reads a line or a record, and keeps its number in `notes`.
    fn next(&mut self, notes: &mut Notes) -> Result<Step<'_>>;

    /// Which columns or events it uses, in words that follow "Read as".
    fn describe(&self) -> String;
}

const CUT_SHORT: &str = "skipped, as it is cut short";
const EVENTS_LOST: &str = "the tracer has lost events here";

/// Opens a trace in the format that `layout` gives, or else in the one that its start shows.
pub fn open(path: &Path, layout: &Layout, notes: &mut Notes) -> Result<(Format, Box<dyn Reader>)> {
    let input = Input::open(path)?;
    let binary = || match &input.head {
        head if blktrace::starts(head) => Some(Format::Blktrace),
        // A CPU may have had no events.
        head if head.is_empty() && !blktrace::siblings(path).is_empty() => Some(Format::Blktrace),
        head if oracle::starts(head) => Some(Format::OracleGeneral),
        _ => None,
    };
    let (format, reader): (_, Box<dyn Reader>) = match layout.format()?.or_else(binary) {
        Some(format @ Format::Blktrace) => (
            format,
            Box::new(blktrace::Blktrace::open(path, input, notes)?),
        ),
        Some(format @ Format::OracleGeneral) => (
            format,
            Box::new(oracle::Oracle::open(input, layout.units().offset, notes)?),
        ),
        format => {
            let (source, text) = lines::decode(input)?;
            let head = Head::new(&text, layout.skip);
            let (format, parser) = parser(format, layout, &head, notes)?;
            (format, Box::new(Lines::new(source, layout.skip, parser)))
        }
    };
    ensure!(
        !(format.is_self_describing() && layout.table.changes_meaning()),
        "it is in the format {format}, which has its own units and operations"
    );
    Ok((format, reader))
}

fn parser(
    format: Option<Format>,
    layout: &Layout,
    head: &Head<'_>,
    notes: &mut Notes,
) -> Result<(Format, Box<dyn Parser>)> {
    ensure!(!head.rows.is_empty(), "it has no requests");
    let format = format.or_else(|| tool_that_wrote(head));
    Ok(match format {
        Some(it @ Format::Blkparse) => (it, Box::new(blkparse::Blkparse::new(&head.rows))),
        Some(it @ (Format::Perf | Format::Ftrace)) => {
            (it, Box::new(tracepoint::Tracepoints::new(&head.rows)))
        }
        Some(it @ Format::Biosnoop) => (it, Box::new(biosnoop::Biosnoop)),
        Some(it @ Format::Fio) => (it, Box::new(iolog::Iolog::default())),
        _ => {
            let (format, table) = table::open(format, &layout.table, head, notes)?;
            (format, Box::new(table))
        }
    })
}

fn tool_that_wrote(head: &Head<'_>) -> Option<Format> {
    let has = |test: fn(&str) -> bool| head.rows.iter().take(100).any(|line| test(line));
    if iolog::version(head.rows.first()?.as_bytes()).is_some() {
        Some(Format::Fio)
    } else if has(blkparse::is_event) {
        Some(Format::Blkparse)
    } else if has(biosnoop::is_header) {
        Some(Format::Biosnoop)
    } else {
        tracepoint::tool(head)
    }
}
