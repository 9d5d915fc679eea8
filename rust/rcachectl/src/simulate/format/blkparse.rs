// SPDX-License-Identifier: GPL-2.0

//! The default output of blkparse: `MAJOR,MINOR CPU SEQUENCE TIME PID EVENT RWBS SECTOR + SECTORS`.

use anyhow::{bail, Context, Result};

use super::{number, quote, words, Action, Parser, Row};

/// A request passes through these events in order, and counts at the first that the trace has.
const EVENTS: [&[u8]; 4] = [b"Q", b"D", b"I", b"C"];

pub struct Blkparse {
    event: &'static [u8],
    /// The statistics at the end have begun.
    in_summary: bool,
}

fn is_device(word: &[u8]) -> bool {
    let is_number = |part: &[u8]| !part.is_empty() && part.iter().all(u8::is_ascii_digit);
    word.split(|byte| *byte == b',')
        .map(is_number)
        .eq([true, true])
}

fn event_of(line: &str) -> Option<&[u8]> {
    let mut words = words(line.as_bytes());
    words.next().filter(|word| is_device(word))?;
    words.nth(4)
}

pub fn is_event(line: &str) -> bool {
    event_of(line).is_some()
}

impl Blkparse {
    pub fn new(head: &[&str]) -> Self {
        let occurs = |event: &&[u8]| head.iter().any(|line| event_of(line) == Some(event));
        Self {
            event: EVENTS.into_iter().find(occurs).unwrap_or(EVENTS[0]),
            in_summary: false,
        }
    }
}

impl Parser for Blkparse {
    fn parse<'a>(&'a mut self, line: &'a [u8]) -> Result<Option<Row<'a>>> {
        let mut words = words(line);
        let device = words.next().unwrap_or_default();
        if !is_device(device) {
            self.in_summary |= device.starts_with(b"CPU") || device == b"Total";
            if self.in_summary || line.starts_with(b"Input file ") {
                return Ok(None);
            }
            bail!("\"{}\" is no event of blkparse", quote(line));
        }
        self.in_summary = false;
        if words.nth(4).context("the event is cut short")? != self.event {
            return Ok(None);
        }
        let rwbs = words.next().context("the event is cut short")?;
        let action = match rwbs.iter().find(|flag| b"RWDN".contains(flag)) {
            Some(b'R') => Action::Read,
            Some(b'W') => Action::Write,
            Some(b'D') => Action::Discard,
            Some(_) => return Ok(None),
            None if rwbs.starts_with(b"F") => return Ok(None),
            None => bail!("the operation \"{}\" is unknown", quote(rwbs)),
        };
        let (sector, plus) = (words.next(), words.next());
        // Flushes and passed-through commands go on to the process or the command's bytes.
        let ends = |word: Option<&[u8]>| matches!(word, Some([b'[' | b'(', ..]));
        if ends(sector) || ends(plus) {
            return Ok(None);
        }
        Ok(Some(Row {
            device,
            action,
            offset: number(sector, 512, "sector")?,
            length: number(words.next().filter(|_| plus == Some(b"+")), 512, "length")?,
        }))
    }
}
