// SPDX-License-Identifier: GPL-2.0

//! Detects the format of a trace, and opens the matching reader.

mod biosnoop;
mod blkparse;
mod blktrace;
mod field;
mod iolog;
pub mod kind;
mod lines;
mod oracle;
pub mod reader;
mod rwbs;
mod table;
mod tracepoint;

use std::path::Path;

use anyhow::{ensure, Result};

use super::diagnostics::Diagnostics;
use super::input::Input;
use kind::Format;
use lines::{Head, Lines, Parser};
use reader::{Reader, Units};

/// The options that describe the trace's format.
#[derive(clap::Args)]
#[command(next_help_heading = "Trace format")]
pub struct Layout {
    /// The trace's format [default: detected from the first lines]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// Ignore the first N lines
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    skip: usize,
    #[command(flatten)]
    table: table::Args,
}

impl Layout {
    pub fn units(&self) -> Units {
        self.table.units()
    }

    /// The format that `--format` names, or `Delimited` if `--columns` is given. `None` leaves the
    /// format to be detected.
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

/// Opens a trace in the format that `layout` gives. If `layout` gives none, detects the format from
/// the start of the trace.
pub fn open(
    path: &Path,
    layout: &Layout,
    diagnostics: &mut Diagnostics,
) -> Result<(Format, Box<dyn Reader>)> {
    let input = Input::open(path)?;
    let binary = || match &input.head {
        head if blktrace::starts(head) => Some(Format::Blktrace),
        // blktrace writes an empty file for a CPU without events. Recognise such a file by the
        // other CPUs' files beside it.
        head if head.is_empty() && !blktrace::siblings(path).is_empty() => Some(Format::Blktrace),
        head if oracle::starts(head) => Some(Format::OracleGeneral),
        _ => None,
    };
    let (format, reader): (_, Box<dyn Reader>) = match layout.format()?.or_else(binary) {
        Some(format @ Format::Blktrace) => (
            format,
            Box::new(blktrace::Blktrace::open(path, input, diagnostics)?),
        ),
        Some(format @ Format::OracleGeneral) => (
            format,
            Box::new(oracle::Oracle::open(
                input,
                layout.units().offset,
                diagnostics,
            )?),
        ),
        format => {
            let (source, text) = lines::decode(input)?;
            let head = Head::new(&text, layout.skip);
            let (format, parser) = parser(format, layout, &head, diagnostics)?;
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
    diagnostics: &mut Diagnostics,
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
            let (format, table) = table::open(format, &layout.table, head, diagnostics)?;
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
