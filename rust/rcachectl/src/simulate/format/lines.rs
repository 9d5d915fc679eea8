// SPDX-License-Identifier: GPL-2.0

//! Reads a text trace line by line. Deals with encodings, line ends, comments and a truncated last
//! line, and leaves the rest to a [`Parser`].

use std::io::{self, BufRead, Read};

use anyhow::{ensure, Context, Result};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::reader::{Reader, Row, Step, CUT_SHORT};
use crate::base::error::fail;
use crate::simulate::diagnostics::Diagnostics;
use crate::simulate::input::{buffered, Input, Source, UNREADABLE};

/// The limit on a line's length. No real trace comes near it, and it bounds the memory used for a
/// file without line ends.
const MAX_LINE: u64 = 64 << 10;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub trait Parser {
    /// Parses a line that is neither empty nor a comment. Returns `None` for a header, or an event
    /// that moves no data.
    fn parse<'a>(
        &'a mut self,
        line: &'a [u8],
        diagnostics: &mut Diagnostics,
    ) -> Result<Option<Row<'a>>>;

    /// Whether `line`, a last line without a line end, lacks a field that complete lines have. Such
    /// a line might still parse, but with a truncated number.
    fn is_cut(&mut self, _line: &[u8]) -> bool {
        false
    }

    /// Describes which columns or events the parser uses. The report prints this after "Read as".
    fn describe(&self) -> String;
}

/// Returns a reader that yields the input as UTF-8 with a `\n` in each line end, and the start of
/// that text for detecting the format.
pub fn decode(input: Input) -> Result<(Source, String)> {
    // Input that starts with the byte-order mark of UTF-16 is transcoded. All other bytes pass unchanged.
    let decoder = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .build(input.source);
    let Input { head, mut source } = Input::plain(buffered(decoder))?;
    refuse_binary(&head)?;
    let trimmed = head.trim_ascii();
    let mut text = String::from_utf8_lossy(&head).replace('\u{feff}', "");
    if !trimmed.contains(&b'\n') && trimmed.contains(&b'\r') {
        source = buffered(ReturnsAsNewlines(source));
        text = text.replace('\r', "\n");
    }
    Ok((source, text))
}

/// Fails if `head` is not text, which shows by a NUL byte. For files that are often mistaken for a
/// trace, such as `perf.data`, the error says how to convert them.
fn refuse_binary(head: &[u8]) -> Result<()> {
    let (what, step) = match head {
        _ if !head.contains(&0) => return Ok(()),
        _ if head.starts_with(b"PERFILE2") => {
            ("a recording of perf", "pipe it through perf script")
        }
        _ if head.starts_with(b"\x17\x08Dtracing") => (
            "a recording of trace-cmd",
            "pipe it through trace-cmd report",
        ),
        _ if head.starts_with(b"PK\x03\x04") => (
            "a zip archive or a spreadsheet",
            "unpack it, or save it as CSV",
        ),
        _ if head.get(257..262) == Some(b"ustar") => {
            ("a tar archive", "pipe one of its files in with tar -xOf")
        }
        _ => (
            "neither text nor a known binary format: it has NUL bytes, as UTF-16 without a \
             byte-order mark does",
            "save text as UTF-8; give one trace, plain or compressed with gzip, bzip2, xz or zstd",
        ),
    };
    fail!("it is {what}"; "{step}")
}

/// A reader that turns each `\r` into `\n`, for text whose lines end in a carriage return alone.
struct ReturnsAsNewlines(Source);

impl Read for ReturnsAsNewlines {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        for byte in buffer[..count].iter_mut().filter(|byte| **byte == b'\r') {
            *byte = b'\n';
        }
        Ok(count)
    }
}

/// The first lines of a trace, from which its format is detected.
pub struct Head<'a> {
    /// The comments above the first row.
    pub comments: Vec<&'a str>,
    /// The lines that are neither comments nor empty.
    pub rows: Vec<&'a str>,
}

impl<'a> Head<'a> {
    pub fn new(text: &'a str, skip: usize) -> Self {
        let lines = text
            .lines()
            .skip(skip)
            .map(|line| &line[..trim_end(line.as_bytes()).len()]);
        let above = lines.clone().take_while(|line| is_filler(line.as_bytes()));
        let mut rows: Vec<_> = lines.filter(|line| !is_filler(line.as_bytes())).collect();
        // Drop a last row without a line end, because it may be truncated. Keep it if there are
        // only one or two rows to detect the format from.
        if !text.ends_with('\n') && rows.len() > 2 {
            rows.pop();
        }
        Self {
            comments: above.filter(|line| line.contains('#')).collect(),
            rows,
        }
    }
}

pub struct Lines {
    source: Source,
    line: Vec<u8>,
    skip: u64,
    parser: Box<dyn Parser>,
}

impl Lines {
    pub fn new(source: Source, skip: usize, parser: Box<dyn Parser>) -> Self {
        Self {
            source,
            line: Vec::new(),
            skip: skip as u64,
            parser,
        }
    }
}

impl Reader for Lines {
    fn next(&mut self, diagnostics: &mut Diagnostics) -> Result<Step<'_>> {
        self.line.clear();
        diagnostics.at += 1;
        let mut limited = self.source.as_mut().take(MAX_LINE);
        let length = limited.read_until(b'\n', &mut self.line);
        let length = length.context(UNREADABLE)? as u64;
        ensure!(length < MAX_LINE, "the line is longer than 64 KiB");
        if length == 0 {
            return Ok(Step::End);
        }
        // In concatenated files, a byte-order mark can start any line.
        let line = self.line.strip_prefix(BYTE_ORDER_MARK);
        let line = trim_end(line.unwrap_or(&self.line));
        if diagnostics.at <= self.skip || is_filler(line) {
            return Ok(Step::Other);
        }
        // A last line without a line end may be truncated, as by an interrupted tracer or
        // `head -c`.
        let lacks_end = !self.line.ends_with(b"\n");
        if lacks_end && self.parser.is_cut(line) {
            diagnostics.count(CUT_SHORT);
            return Ok(Step::Other);
        }
        match self.parser.parse(line, diagnostics) {
            Err(error) if lacks_end => {
                diagnostics.remark(format!("{}: {CUT_SHORT}: {error}", diagnostics.place()));
                Ok(Step::Other)
            }
            row => Ok(row?.map_or(Step::Other, Step::Request)),
        }
    }

    fn describe(&self) -> String {
        self.parser.describe()
    }
}

/// Strips the line end and trailing spaces. Trailing tabs stay, because a tab may delimit an empty
/// last field.
fn trim_end(mut line: &[u8]) -> &[u8] {
    while let [rest @ .., b' ' | b'\r' | b'\n'] = line {
        line = rest;
    }
    line
}

/// Whether the first `#` in `line` begins a spreadsheet's error value, such as `#N/A` or `#REF!`.
/// Such a line is a request, and not a comment.
fn starts_with_error_cell(line: &[u8]) -> bool {
    let mut rest = line.iter().skip_while(|byte| **byte != b'#').skip(1);
    let after_name = rest.find(|byte| !byte.is_ascii_uppercase());
    after_name.is_some_and(|byte| b"/?!".contains(byte)) && !line.starts_with(b"#!")
}

/// Whether `line` holds no data: it is a comment, a row of empty fields, or a spreadsheet's `sep=`
/// line.
fn is_filler(line: &[u8]) -> bool {
    let is_padding = |byte: &u8| byte.is_ascii_whitespace() || b",;\"\x1a".contains(byte);
    match line.iter().find(|byte| !is_padding(byte)) {
        None => true,
        Some(b'#') => !starts_with_error_cell(line),
        Some(_) => line.starts_with(b"sep="),
    }
}
