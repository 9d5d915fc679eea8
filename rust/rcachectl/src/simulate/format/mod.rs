// SPDX-License-Identifier: GPL-2.0

//! The formats of traces, and how to tell them apart.

mod blkparse;
mod columns;
mod delimited;
mod iolog;

use std::fmt;

use anyhow::{anyhow, bail, Context, Result};
use clap::ValueEnum;

use crate::error::fail;
use columns::Columns;
use delimited::{Delimited, Splitter};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// The default text output of blkparse
    Blkparse,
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
    /// Any other delimited text; needs --columns
    #[value(alias = "csv")]
    Delimited,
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
    pub skip: usize,
    #[command(flatten)]
    columns: columns::Args,
}

#[derive(Clone, Copy, PartialEq)]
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

pub trait Parser {
    /// Reads a line that is not empty. Headers and events that move no data give `None`.
    fn parse<'a>(&'a mut self, line: &'a [u8]) -> Result<Option<Row<'a>>>;
}

/// The parser for a trace whose first lines, without comments and empty ones, are `head`.
pub fn parser(layout: &Layout, head: &[&str]) -> Result<(Format, Box<dyn Parser>)> {
    let first = head.first().context("it has no requests")?;
    let mut splitter = Splitter::new(layout.columns.delimiter, first);
    let format = match (layout.format, layout.columns.is_given()) {
        (None | Some(Format::Delimited), true) => Format::Delimited,
        (Some(format), true) => bail!("--columns does not go with --format {format}"),
        (Some(format), false) => format,
        (None, false) => detect(head, &mut splitter)?,
    };
    let columns = match format {
        Format::Blkparse => return Ok((format, Box::new(blkparse::Blkparse::new(head)))),
        Format::Fio => return Ok((format, Box::new(iolog::Iolog::default()))),
        Format::Msr => Columns::msr(),
        Format::Arc => Columns::arc(),
        Format::Cloudphysics => Columns::cloudphysics(&splitter.words(first)),
        Format::Biotracer => Columns::biotracer(),
        Format::Delimited => layout.columns.resolve(&splitter.words(first))?,
    };
    Ok((format, Box::new(Delimited::new(splitter, columns))))
}

fn detect(head: &[&str], splitter: &mut Splitter) -> Result<Format> {
    if iolog::version(head[0].as_bytes()).is_some() {
        return Ok(Format::Fio);
    }
    if head.iter().take(100).any(|line| blkparse::is_event(line)) {
        return Ok(Format::Blkparse);
    }
    // The first row may be a header.
    for line in head.iter().take(2) {
        let words = splitter.words(line);
        let whole = |words: &[String]| words.iter().all(|word| word.parse::<u64>().is_ok());
        let has = |name: &str| words.iter().any(|word| word.eq_ignore_ascii_case(name));
        let is_op = |word: &str| ["read", "write"].contains(&&*word.to_lowercase());
        return Ok(match &words[..] {
            _ if ["op", "size", "lbn"].into_iter().all(has) && *line == head[0] => {
                Format::Cloudphysics
            }
            [_, _, _, op, _, _, _] if is_op(op) => Format::Msr,
            [_, _, _, _]
                if whole(&words) && line.split_whitespace().count() == 4 && *line == head[0] =>
            {
                Format::Arc
            }
            [_, sectors, bytes, _, _, _, _, _]
                if whole(&words[..4])
                    && sectors
                        .parse::<u32>()
                        .is_ok_and(|n| (u64::from(n) * 512).to_string() == *bytes) =>
            {
                Format::Biotracer
            }
            _ => continue,
        });
    }
    fail!("the format of \"{}\" is unknown", quote(head[0].as_bytes());
        "give --format or --columns; --skip N passes over a title")
}

/// Part of a line, fit for a message.
fn quote(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text.trim_ascii());
    let printable = text.chars().map(|c| if c.is_control() { ' ' } else { c });
    printable.take(80).collect()
}

/// The whole number `field`, decimal or with `0x`, times `unit`.
#[inline]
fn number(field: Option<&[u8]>, unit: u64, what: &str) -> Result<u64> {
    let plain = field
        .filter(|field| (1..19).contains(&field.len()))
        .and_then(|digits| {
            let append = |value: u64, digit: &u8| {
                digit
                    .is_ascii_digit()
                    .then(|| value.wrapping_mul(10).wrapping_add(u64::from(digit & 15)))
            };
            digits.iter().try_fold(0, append)?.checked_mul(unit)
        });
    plain.map_or_else(|| unusual_number(field, unit, what), Ok)
}

#[cold]
fn unusual_number(field: Option<&[u8]>, unit: u64, what: &str) -> Result<u64> {
    let field = field.filter(|field| !field.is_empty());
    let field = field.with_context(|| format!("the {what} is missing"))?;
    let (digits, radix) = match field {
        [b'0', b'x' | b'X', digits @ ..] if !digits.is_empty() => (digits, 16),
        // Data frames write whole numbers so.
        [digits @ .., b'.', b'0'] if !digits.is_empty() => (digits, 10),
        digits => (digits, 10),
    };
    let refuse = |why| anyhow!("the {what} \"{}\" is {why}", quote(field));
    let mut value = Some(0u64);
    for byte in digits {
        let digit = char::from(*byte).to_digit(radix);
        let digit = digit.ok_or_else(|| refuse("not a whole number"))?;
        value = value.and_then(|value| value.checked_mul(radix.into())?.checked_add(digit.into()));
    }
    value
        .and_then(|value| value.checked_mul(unit))
        .ok_or_else(|| refuse("too large"))
}

/// The parts of `line` between blanks.
fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}
