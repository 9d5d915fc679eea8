// SPDX-License-Identifier: GPL-2.0

//! The kernel's block events, as `perf script`, tracefs and `trace-cmd report` print them.
//!
//! What comes before the event's name depends on the tool and its options, and a process's name
//! may have blanks. So the name is searched for:
//!
//! ```text
//! dd 951 [001] 17.165050: block:block_rq_issue: 8,0 R 4096 () 2048 + 8 [dd]
//! dd-951 [001] ..... 17.165050: block_bio_queue: 8,0 R 2048 + 8 [dd]
//! dd-951 [001] ..... 17.165050: 8,0 Q R 2048 + 8 [dd]
//! ```
//!
//! The last is from the `blk` tracer, which has the letters of blkparse for names.

use anyhow::{Context, Result};

use super::field::words;
use super::kind::Format;
use super::lines::{Head, Parser};
use super::reader::{Row, EVENTS_LOST};
use super::rwbs::{self, is_device};
use crate::simulate::diagnostics::Diagnostics;

/// The events that one request passes through. To count each request once, only the first event in
/// this list that occurs in the trace is used.
const EVENTS: [&str; 11] = [
    "block_bio_queue",
    "Q",
    "block_rq_issue",
    "D",
    "block_rq_insert",
    "I",
    "block_io_start",
    "block_rq_complete",
    "C",
    "block_io_done",
    "block_bio_complete",
];

enum Line<'a, W> {
    /// A block event: its name, its device and the remaining words of the line.
    Block(&'a [u8], &'a [u8], W),
    OtherEvent,
    NoEvent,
}

fn split(line: &[u8]) -> Line<'_, impl Iterator<Item = &[u8]>> {
    let (mut words, mut found) = (words(line), Line::NoEvent);
    while let Some(word) = words.next() {
        let Some(label) = word.strip_suffix(b":") else {
            continue;
        };
        let name = label.strip_prefix(b"block:").unwrap_or(label);
        if name.starts_with(b"block_") {
            return Line::Block(name, words.next().unwrap_or_default(), words);
        }
        if !label.first().is_some_and(u8::is_ascii_digit) {
            continue;
        }
        // A word that starts with a digit and ends in a colon is the timestamp. In the `blk`
        // tracer's format, the device and the event's letter follow it.
        found = Line::OtherEvent;
        let mut rest = words.clone();
        if let Some((device, name)) = rest.next().filter(|it| is_device(it)).zip(rest.next()) {
            return Line::Block(name, device, rest);
        }
    }
    found
}

/// Returns the index in [`EVENTS`] of the event on `line`.
fn rank(line: &[u8]) -> Option<usize> {
    let Line::Block(name, ..) = split(line) else {
        return None;
    };
    EVENTS.iter().position(|event| event.as_bytes() == name)
}

/// Returns `Perf` or `Ftrace` if `head` looks like the output of that tool.
pub fn tool(head: &Head<'_>) -> Option<Format> {
    let from_tracefs = head.comments.iter().any(|it| it.starts_with("# tracer:"));
    match head.rows.iter().find(|it| rank(it.as_bytes()).is_some()) {
        Some(line) if line.contains("block:block_") => Some(Format::Perf),
        event => (event.is_some() || from_tracefs).then_some(Format::Ftrace),
    }
}

/// Parses an event whose fields are printed raw, as in `dev=8388608 sector=2048 nr_sector=8
/// rwbs=R`. perf and trace-cmd print that form when asked to, and when they cannot parse the
/// kernel's format string for the event.
fn raw_request<'a>(line: &'a [u8], diagnostics: &mut Diagnostics) -> Result<Option<Row<'a>>> {
    let field = |key: &str| {
        let value = words(line).find_map(|word| word.strip_prefix(key.as_bytes()));
        value.with_context(|| format!("the event has neither MAJOR,MINOR nor {key}"))
    };
    let device = field("dev=")?;
    let words = [
        field("rwbs=")?,
        field("sector=")?,
        b"+",
        field("nr_sector=")?,
    ];
    rwbs::request(device, words.into_iter(), diagnostics)
}

pub struct Tracepoints {
    /// The index in [`EVENTS`] of the event that is counted as a request. If the start of the trace
    /// has none of those events, the first that appears later is used.
    counted: Option<usize>,
}

impl Tracepoints {
    pub fn new(head: &[&str]) -> Self {
        Self {
            counted: head.iter().filter_map(|line| rank(line.as_bytes())).min(),
        }
    }
}

impl Parser for Tracepoints {
    fn parse<'a>(
        &'a mut self,
        line: &'a [u8],
        diagnostics: &mut Diagnostics,
    ) -> Result<Option<Row<'a>>> {
        self.counted = self.counted.or_else(|| rank(line));
        let counted = self.counted.map(|rank| EVENTS[rank].as_bytes());
        let reports_loss =
            || words(line).any(|word| matches!(word, b"[LOST" | b"DROPPED]" | b"PERF_RECORD_LOST"));
        // Lines that are skipped without a warning: stack traces, and the header that trace-cmd
        // prints before the events.
        let is_known_aside = || {
            let starts: [&[u8]; 5] = [b"\t", b" => ", b"cpus=", b"CPU ", b"version ="];
            starts.iter().any(|start| line.starts_with(start))
        };
        match split(line) {
            Line::Block(name, device, rest) if Some(name) == counted => {
                return match is_device(device) {
                    true => rwbs::request(device, rest, diagnostics),
                    false => raw_request(line, diagnostics),
                };
            }
            Line::Block(..) => {}
            _ if reports_loss() => diagnostics.count(EVENTS_LOST),
            Line::NoEvent if !is_known_aside() => diagnostics.count("skipped, as it is no event"),
            Line::NoEvent | Line::OtherEvent => {}
        }
        Ok(None)
    }

    fn is_cut(&mut self, line: &[u8]) -> bool {
        rank(line).is_some() && rwbs::is_cut(line)
    }

    fn describe(&self) -> String {
        format!("{} events", self.counted.map_or("no", |rank| EVENTS[rank]))
    }
}
