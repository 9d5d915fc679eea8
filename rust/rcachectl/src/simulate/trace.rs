// SPDX-License-Identifier: GPL-2.0

//! A trace as batches of requests to one disk.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{ensure, Context, Result};
use rcache_engine::units::{Extent, MAX_SECTORS, SECTOR_SIZE};

use super::format::{self, Action, Format, Layout, Parser, Row};
use super::input::{self, Lines};

const BATCH: usize = 4096;
/// The devices of a trace lie this far apart on the simulated disk: 8 PiB.
const DEVICE_SECTORS: u64 = 1 << 44;
/// The block layer counts a request's bytes in 32 bits.
const MAX_TRANSFER_BYTES: u64 = u32::MAX as u64;

#[derive(Clone, Copy)]
pub struct Request {
    pub action: Action,
    pub extent: Extent,
}

pub struct Summary {
    pub format: Format,
    pub requests: u64,
    pub devices: usize,
}

/// Numbers the devices of a trace in the order of their appearance.
#[derive(Default)]
struct Devices {
    numbers: HashMap<Vec<u8>, u64>,
    last: Option<(Vec<u8>, u64)>,
}

impl Devices {
    fn number(&mut self, name: &[u8]) -> Result<u64> {
        if let Some((_, number)) = self.last.as_ref().filter(|(last, _)| last == name) {
            return Ok(*number);
        }
        let next = self.numbers.len() as u64;
        let number = *self.numbers.entry(name.into()).or_insert(next);
        let most = MAX_SECTORS / DEVICE_SECTORS;
        ensure!(number < most, "the trace has more than {most} devices");
        self.last = Some((name.into(), number));
        Ok(number)
    }

    fn locate(&mut self, row: Row<'_>) -> Result<Request> {
        ensure!(
            row.length <= MAX_TRANSFER_BYTES || row.action == Action::Discard,
            "a length of {} bytes is more than a request can have",
            row.length
        );
        let sector = SECTOR_SIZE as u64;
        let end = row.offset.saturating_add(row.length).div_ceil(sector);
        ensure!(end <= DEVICE_SECTORS, "the request ends beyond 8 PiB");
        let base = self.number(row.device)? * DEVICE_SECTORS;
        Ok(Request {
            action: row.action,
            extent: Extent::between(base + row.offset / sector, base + end),
        })
    }
}

pub struct Trace {
    name: String,
    lines: Lines,
    format: Format,
    parser: Box<dyn Parser>,
    devices: Devices,
    requests: u64,
}

impl Trace {
    pub fn open(path: &Path, layout: &Layout) -> Result<Self> {
        let name = input::name(path);
        let open = || -> Result<_> {
            let (mut lines, head) = Lines::open(path)?;
            while lines.number < layout.skip as u64 && lines.next()?.is_some() {}
            let head = head.lines().skip(layout.skip);
            let head: Vec<_> = head.filter(|line| !is_filler(line.as_bytes())).collect();
            Ok((lines, format::parser(layout, &head)?))
        };
        let (lines, (format, parser)) = open().with_context(|| name.clone())?;
        Ok(Self {
            name,
            lines,
            format,
            parser,
            devices: Devices::default(),
            requests: 0,
        })
    }

    /// The next requests; none at the end.
    pub fn next_batch(&mut self) -> Result<Vec<Request>> {
        let batch = self.read_batch();
        batch.with_context(|| format!("{}, line {}", self.name, self.lines.number))
    }

    fn read_batch(&mut self) -> Result<Vec<Request>> {
        let mut batch = Vec::with_capacity(BATCH);
        while batch.len() < BATCH {
            let Some(line) = self.lines.next()? else {
                break;
            };
            if is_filler(line) {
                continue;
            }
            let row = self.parser.parse(line.trim_ascii_end())?;
            if let Some(row) = row.filter(|row| row.length != 0) {
                batch.push(self.devices.locate(row)?);
            }
        }
        self.requests += batch.len() as u64;
        Ok(batch)
    }

    pub fn finish(self) -> Result<Summary> {
        ensure!(self.requests != 0, "{} has no requests", self.name);
        Ok(Summary {
            format: self.format,
            requests: self.requests,
            devices: self.devices.numbers.len(),
        })
    }
}

/// Whether the `#` is that of a spreadsheet's `#N/A` or `#REF!`. Such a row is still a request.
fn starts_with_error_cell(line: &[u8]) -> bool {
    let mut rest = line.iter().skip_while(|byte| **byte != b'#').skip(1);
    let after_name = rest.find(|byte| !byte.is_ascii_uppercase());
    after_name.is_some_and(|byte| b"/?!".contains(byte)) && !line.starts_with(b"#!")
}

/// Whether `line` is a comment, an empty row, or a spreadsheet's note of its delimiter.
fn is_filler(line: &[u8]) -> bool {
    let is_padding = |byte: &u8| byte.is_ascii_whitespace() || b",;\"\x1a".contains(byte);
    match line.iter().find(|byte| !is_padding(byte)) {
        None => true,
        Some(b'#') => !starts_with_error_cell(line),
        Some(_) => line.starts_with(b"sep="),
    }
}
