// SPDX-License-Identifier: GPL-2.0

//! Reads the binary output of blktrace: `struct blk_io_trace` and `blk_io_trace2` of the kernel's
//! `blktrace_api.h`, in either byte order.
//!
//! Each CPU records its own events. blktrace writes one file for each CPU, or interleaves the CPUs'
//! buffers on one pipe. This reader sorts the events by time again.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::BufRead;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::reader::{Action, Reader, Row, Step, CUT_SHORT};
use super::rwbs;
use crate::base::host;
use crate::base::size::SECTOR;
use crate::simulate::diagnostics::Diagnostics;
use crate::simulate::input::{buffered, fill, Input, Source};

/// The events that one request passes through, each as blkparse's letter and the kernel's action
/// number. To count each request once, only the first event in this list that occurs in the trace
/// is used.
const EVENTS: [(char, u8); 4] = [('Q', 1), ('D', 7), ('I', 12), ('C', 8)];
/// How many requests are buffered for sorting by time. This is many times what blktrace's default
/// buffers hold for one CPU.
const WINDOW: usize = 1 << 18;

// The `BLK_TC_*` category flags, which are stored in a record's `action` field from bit 16 upwards.
const READ: u64 = 1 << 0;
const WRITE: u64 = 1 << 1;
const PASSED_THROUGH: u64 = 1 << 9;
const MESSAGE: u64 = 1 << 10;
const DISCARD: u64 = 1 << 13;

/// Reads the magic number at the start of `bytes`. Returns the size of the record, and whether it
/// is big-endian.
fn layout(bytes: &[u8]) -> Option<(usize, bool)> {
    let (version, is_big_endian) = match *bytes {
        [version, b't', b'a', b'e', ..] => (version, false),
        [b'e', b'a', b't', version, ..] => (version, true),
        _ => return None,
    };
    match version {
        7 => Some((48, is_big_endian)),
        8 => Some((64, is_big_endian)),
        _ => None,
    }
}

pub fn starts(head: &[u8]) -> bool {
    layout(head).is_some()
}

/// One blktrace event. The derived ordering sorts by `time`, and then by `number`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Record {
    time: u64,
    /// The record's position in the order of reading, counted across all files.
    number: u64,
    sector: u64,
    bytes: u64,
    device: [u8; 8],
    event: u8,
    categories: u64,
}

impl Record {
    /// Reads the next record, and skips the payload that follows it. Returns `None` at the end of
    /// the input.
    fn read(source: &mut dyn BufRead, diagnostics: &mut Diagnostics) -> Result<Option<Self>> {
        let mut raw = [0; 64];
        diagnostics.at += 1;
        let mut filled = fill(source, &mut raw[..4])?;
        let (size, is_big_endian) = match filled {
            0 => return Ok(None),
            4 => layout(&raw).context("it is no record of blktrace, version 7 or 8")?,
            _ => (raw.len(), false),
        };
        filled += fill(source, &mut raw[4..size])?;
        let field = |at: usize, width: usize| {
            let append = |value: u64, byte: &u8| (value << 8) | u64::from(*byte);
            match is_big_endian {
                true => raw[at..at + width].iter().fold(0, append),
                false => raw[at..at + width].iter().rev().fold(0, append),
            }
        };
        let (action, device, payload) = match size {
            48 => (field(28, 4), field(36, 4), field(46, 2) as usize),
            _ => (field(32, 8), field(40, 4), field(50, 2) as usize),
        };
        if filled < size || fill(source, &mut vec![0; payload])? < payload {
            diagnostics.count(CUT_SHORT);
            return Ok(None);
        }
        Ok(Some(Self {
            time: field(8, 8),
            number: diagnostics.at,
            sector: field(16, 8),
            bytes: field(24, 4),
            device: device.to_le_bytes(),
            event: action as u8,
            categories: action >> 16,
        }))
    }

    /// Whether the record is an `event` of a request that covers sectors, and not a passthrough
    /// command or a message.
    fn is(&self, event: u8) -> bool {
        self.event == event && self.bytes != 0 && self.categories & (PASSED_THROUGH | MESSAGE) == 0
    }

    fn action(&self) -> Option<Action> {
        // Test for a discard first, because a discard also has the write flag.
        let actions = [
            (DISCARD, Action::Discard),
            (WRITE, Action::Write),
            (READ, Action::Read),
        ];
        let found = actions.iter().find(|(bit, _)| self.categories & bit != 0);
        found.map(|(_, action)| *action)
    }
}

/// For a path such as `sda.blktrace.0`, returns the files of the other CPUs, such as
/// `sda.blktrace.1`. All the files may share a suffix such as `.gz`.
pub fn siblings(path: &Path) -> Vec<PathBuf> {
    fn without_cpu(name: &str) -> Option<(&str, &str)> {
        let (device, rest) = name.rsplit_once(".blktrace.")?;
        let suffix = rest.trim_start_matches(|c: char| c.is_ascii_digit());
        (suffix != rest).then_some((device, suffix))
    }
    let own = path.file_name().and_then(|name| name.to_str());
    let Some(pattern) = own.and_then(without_cpu) else {
        return Vec::new();
    };
    let names = host::names(path.with_file_name(".")).into_iter();
    names
        .filter(|name| without_cpu(name) == Some(pattern) && Some(name.as_str()) != own)
        .map(|name| path.with_file_name(name))
        .collect()
}

pub struct Blktrace {
    sources: Vec<Source>,
    /// Indexes of the sources from which to read before the next request is returned. Each entry
    /// stands for one request to move into `heap`.
    to_refill: Vec<usize>,
    /// The earliest requests of each source, with the source's index.
    heap: BinaryHeap<Reverse<(Record, Action, usize)>>,
    event: (char, u8),
    records_read: u64,
    /// The latest timestamp among the requests returned so far.
    time: u64,
    device: [u8; 8],
}

impl Blktrace {
    pub fn open(path: &Path, input: Input, diagnostics: &mut Diagnostics) -> Result<Self> {
        diagnostics.unit = "record";
        let mut inputs = vec![input];
        for path in siblings(path) {
            let open = || Input::unpack(buffered(File::open(&path)?));
            inputs.push(open().with_context(|| path.display().to_string())?);
        }
        let has = |input: &Input, event: u8| {
            let mut head = &input.head[..];
            std::iter::from_fn(|| Record::read(&mut head, &mut Diagnostics::new()).ok()?)
                .any(|record| record.is(event))
        };
        let occurs = |(_, event): &(char, u8)| inputs.iter().any(|input| has(input, *event));
        Ok(Self {
            event: EVENTS.into_iter().find(occurs).unwrap_or(EVENTS[0]),
            to_refill: (0..WINDOW).map(|turn| turn % inputs.len()).collect(),
            sources: inputs.into_iter().map(|input| input.source).collect(),
            heap: BinaryHeap::new(),
            records_read: 0,
            time: 0,
            device: [0; 8],
        })
    }

    /// Reads the next request from the source with this index, and pushes it on the heap. Does
    /// nothing if the source has ended.
    fn refill(&mut self, source: usize, diagnostics: &mut Diagnostics) -> Result<()> {
        diagnostics.at = self.records_read;
        while let Some(record) = Record::read(&mut self.sources[source], diagnostics)? {
            self.records_read = diagnostics.at;
            match record.action() {
                _ if !record.is(self.event.1) => {}
                None => diagnostics.count(rwbs::OTHER_OPERATION),
                Some(action) => {
                    self.heap.push(Reverse((record, action, source)));
                    break;
                }
            }
        }
        Ok(())
    }
}

impl Reader for Blktrace {
    fn next(&mut self, diagnostics: &mut Diagnostics) -> Result<Step<'_>> {
        while let Some(source) = self.to_refill.pop() {
            self.refill(source, diagnostics)?;
        }
        let Some(Reverse((record, action, source))) = self.heap.pop() else {
            return Ok(Step::End);
        };
        self.to_refill.push(source);
        diagnostics.at = record.number;
        if record.time < self.time {
            diagnostics.count("replayed out of order, as it comes long after its time");
        }
        (self.time, self.device) = (self.time.max(record.time), record.device);
        Ok(Step::Request(Row {
            device: &self.device,
            action,
            offset: record.sector.saturating_mul(SECTOR),
            length: record.bytes,
        }))
    }

    fn describe(&self) -> String {
        match self.sources.len() {
            1 => format!("{} events", self.event.0),
            files => format!("{} events, from the files of {files} CPUs", self.event.0),
        }
    }
}
