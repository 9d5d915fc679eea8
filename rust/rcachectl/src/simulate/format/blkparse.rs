// SPDX-License-Identifier: GPL-2.0

//! The default output of blkparse: `MAJOR,MINOR CPU SEQUENCE TIME PID EVENT RWBS SECTOR + SECTORS`.

use anyhow::{bail, Context, Result};

use super::field::{quote, words};
use super::lines::Parser;
use super::reader::Row;
use super::rwbs::{self, is_device};
use crate::simulate::diagnostics::Diagnostics;

/// The events that one request passes through: queued, issued, inserted and completed. To count
/// each request once, only the first event in this list that occurs in the trace is used.
const EVENTS: [&[u8]; 4] = [b"Q", b"D", b"I", b"C"];

pub struct Blkparse {
    event: &'static [u8],
    /// Whether the parser has reached the statistics that blkparse prints after the events.
    in_summary: bool,
}

fn event_of(line: &[u8]) -> Option<&[u8]> {
    let mut words = words(line);
    words.next().filter(|word| is_device(word))?;
    words.nth(4)
}

pub fn is_event(line: &str) -> bool {
    event_of(line.as_bytes())
        .is_some_and(|event| event.len() <= 2 && event[0].is_ascii_alphabetic())
}

/// Whether `line` is a heading of blkparse's statistics: for a CPU, for a device, or for a process,
/// as in the `dd (951)` that `blkparse -s` prints.
fn starts_summary(line: &[u8]) -> bool {
    let starts = |word: &str| line.trim_ascii_start().starts_with(word.as_bytes());
    ["CPU", "Total", "==="].into_iter().any(starts) || line.trim_ascii_end().ends_with(b")")
}

impl Blkparse {
    pub fn new(head: &[&str]) -> Self {
        let occurs = |event: &&[u8]| {
            head.iter()
                .any(|line| event_of(line.as_bytes()) == Some(event))
        };
        Self {
            event: EVENTS.into_iter().find(occurs).unwrap_or(EVENTS[0]),
            in_summary: false,
        }
    }
}

impl Parser for Blkparse {
    fn parse<'a>(
        &'a mut self,
        line: &'a [u8],
        diagnostics: &mut Diagnostics,
    ) -> Result<Option<Row<'a>>> {
        let mut words = words(line);
        let device = words.next().unwrap_or_default();
        if !is_device(device) {
            self.in_summary |= starts_summary(line);
            if self.in_summary || line.starts_with(b"Input file ") {
                return Ok(None);
            }
            bail!("\"{}\" is no event of blkparse", quote(line));
        }
        self.in_summary = false;
        match words.nth(4).context("the event is cut short")? == self.event {
            true => rwbs::request(device, words, diagnostics),
            false => Ok(None),
        }
    }

    fn is_cut(&mut self, line: &[u8]) -> bool {
        event_of(line) == Some(self.event) && rwbs::is_cut(line)
    }

    fn describe(&self) -> String {
        format!("{} events", quote(self.event))
    }
}
