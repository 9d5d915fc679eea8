// SPDX-License-Identifier: GPL-2.0

//! Turns a trace into batches of requests to one simulated disk.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{ensure, Context, Result};
use rcache_engine::units::{Extent, MAX_SECTORS};

use super::diagnostics::Diagnostics;
use super::format::kind::Format;
use super::format::reader::{Action, Reader, Row, Step, Units};
use super::format::{self, Layout};
use super::input;
use super::summary::{Counts, Summary};
use crate::base::error::warn;
use crate::base::size::{human, SECTOR};

const BATCH: usize = 4096;
/// The devices of a trace are placed side by side on the simulated disk. In the first half of that
/// disk, each device gets 8 PiB.
const LARGE_SECTORS: u64 = 1 << 44;
/// Once the first half of the simulated disk is used up, each further device gets 64 TiB, so that a
/// cloud trace with thousands of volumes fits.
const SMALL_SECTORS: u64 = 1 << 37;
const LARGE_DEVICES: u64 = MAX_SECTORS / 2 / LARGE_SECTORS;
const MAX_DEVICES: u64 = LARGE_DEVICES + MAX_SECTORS / 2 / SMALL_SECTORS;
/// The block layer counts a request's bytes in 32 bits.
const MAX_TRANSFER_BYTES: u64 = u32::MAX as u64;

#[derive(Clone, Copy)]
pub struct Request {
    pub action: Action,
    pub extent: Extent,
}

/// Numbers the devices of a trace in the order of their appearance.
#[derive(Default)]
struct Devices {
    numbers: HashMap<Vec<u8>, u64>,
    last_name: Vec<u8>,
    last_number: Option<u64>,
}

impl Devices {
    fn number(&mut self, name: &[u8]) -> Result<u64> {
        if let Some(number) = self.last_number.filter(|_| self.last_name == name) {
            return Ok(number);
        }
        let next = self.numbers.len() as u64;
        let number = self.numbers.get(name).copied().unwrap_or(next);
        if number == next {
            ensure!(
                next < MAX_DEVICES,
                "the trace has more than {MAX_DEVICES} devices"
            );
            self.numbers.insert(name.into(), next);
        }
        name.clone_into(&mut self.last_name);
        self.last_number = Some(number);
        Ok(number)
    }
}

/// Converts `row` to a request on the simulated disk. `device` is the number that [`Devices`] gave
/// to the row's device.
fn locate(row: &Row<'_>, device: u64) -> Result<Request> {
    ensure!(
        row.length <= MAX_TRANSFER_BYTES || row.action == Action::Discard,
        "a length of {} bytes is more than a request can have",
        row.length
    );
    let (base, sectors) = match device.checked_sub(LARGE_DEVICES) {
        None => (device * LARGE_SECTORS, LARGE_SECTORS),
        Some(small) => (MAX_SECTORS / 2 + small * SMALL_SECTORS, SMALL_SECTORS),
    };
    let end = row.offset.saturating_add(row.length).div_ceil(SECTOR);
    ensure!(
        end <= sectors,
        "the request ends beyond {}",
        human(sectors * SECTOR)
    );
    Ok(Request {
        action: row.action,
        extent: Extent::between(base + row.offset / SECTOR, base + end),
    })
}

pub struct Trace {
    name: String,
    format: Format,
    units: Units,
    reader: Box<dyn Reader>,
    has_ended: bool,
    devices: Devices,
    counts: Counts,
    diagnostics: Diagnostics,
}

impl Trace {
    pub fn open(path: &Path, layout: &Layout) -> Result<Self> {
        let (name, mut diagnostics) = (input::name(path), Diagnostics::new());
        let opened = format::open(path, layout, &mut diagnostics);
        let (format, reader) = opened.with_context(|| name.clone())?;
        Ok(Self {
            name,
            format,
            units: layout.units(),
            reader,
            has_ended: false,
            devices: Devices::default(),
            counts: Counts::default(),
            diagnostics,
        })
    }

    /// Returns the next batch of up to 4096 requests. The batch is empty at the end of the trace.
    pub fn next_batch(&mut self) -> Result<Vec<Request>> {
        let batch = self.read_batch();
        batch.with_context(|| format!("{}, {}", self.name, self.diagnostics.place()))
    }

    fn read_batch(&mut self) -> Result<Vec<Request>> {
        let mut batch = Vec::with_capacity(BATCH);
        while batch.len() < BATCH && !self.has_ended {
            match self.reader.next(&mut self.diagnostics)? {
                Step::Request(row) if row.length != 0 => {
                    let device = self.devices.number(row.device)?;
                    batch.push(locate(&row, device)?);
                    self.counts.count(&row, device as usize);
                }
                Step::Request(_) | Step::Other => {}
                Step::End => self.has_ended = true,
            }
        }
        Ok(batch)
    }

    /// Prints the warnings, and returns a summary of the trace. Fails if the trace had no requests.
    pub fn finish(self) -> Result<Summary> {
        let mut warnings = self.diagnostics.into_warnings();
        if !self.format.is_self_describing() {
            warnings.extend(self.counts.doubts(self.units).into_iter().map(Into::into));
        }
        for warning in &warnings {
            warn(format_args!("{}: {warning}", self.name));
        }
        ensure!(self.counts.requests() != 0, "{} has no requests", self.name);
        let read_as = self.reader.describe();
        Ok(self.counts.summarize(self.format, read_as, warnings))
    }
}
