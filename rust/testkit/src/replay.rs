//! Replays a dm-log-writes log, which lists writes in the order in which they became durable.
//!
//! Each prefix of the log is a state in which a power cut could have left the disk. A dm-log-writes mark records how
//! many events the journal had at that point, and therefore which writes the disk must hold.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use anyhow::{ensure, Context, Result};

use crate::journal::Event;
use crate::model::{Model, Promise};
use crate::sector::{self, word, Content, Version};

const MAGIC: u64 = 0x006a_7366_7773_6872;
const FLUSH: u64 = 1 << 0;
const FUA: u64 = 1 << 1;
const DISCARD: u64 = 1 << 2;
const MARK: u64 = 1 << 3;
/// The size of a `struct log_write_entry`: four 64-bit words. The text of a mark follows the entry.
const ENTRY_BYTES: usize = 32;

#[derive(Clone, Copy, Default)]
struct Stored {
    content: Content,
    by_fua: bool,
}

impl Stored {
    /// Stores `new`, unless it is a plain write that is older than the FUA write already stored. dm-log-writes logs a
    /// plain write only at the next flush, so it can appear after a FUA write that really overwrote it. No real disk
    /// reorders writes that way.
    fn replace(&mut self, new: Self, last_zeroing: Version) {
        let late = match (self.content, new.content) {
            (Content::Written(kept), Content::Written(version)) => version <= kept,
            (Content::Written(kept), Content::Zeroes) => last_zeroing < kept,
            _ => false,
        };
        if !(late && self.by_fua && !new.by_fua) {
            *self = new;
        }
    }
}

fn read_sector(log: &mut impl Read) -> Result<[u8; sector::SIZE]> {
    let mut bytes = [0; sector::SIZE];
    log.read_exact(&mut bytes).context("reading the log")?;
    Ok(bytes)
}

/// Checks the disk against `journal` at every flush, FUA and mark in `log`. Returns the number of these crash points.
pub fn run(log: &Path, journal: &[Event]) -> Result<u64> {
    let mut log = BufReader::with_capacity(1 << 20, File::open(log)?);
    let header = read_sector(&mut log)?;
    ensure!(
        (word(&header, 0), word(&header, 1), word(&header, 3) as u32) == (MAGIC, 1, 512),
        "not a version 1 log of 512-byte sectors"
    );
    let mut model = Model::from_events(Promise::Flushed, &[]);
    let mut disk = BTreeMap::<u64, Stored>::new();
    // The sectors whose contents or expectations have changed since the last crash point.
    let mut changed = Vec::new();
    let mut crash_points = 0;
    let mut flushed_up_to = 0;

    for index in 0..word(&header, 2) {
        let entry = read_sector(&mut log)?;
        let [start, count, flags, text_bytes] = [0, 1, 2, 3].map(|field| word(&entry, field));
        for sector in start..start + count {
            let content = match flags & DISCARD {
                0 => sector::decode(sector, &read_sector(&mut log)?),
                _ => Content::Zeroes,
            };
            let by_fua = flags & FUA != 0;
            disk.entry(sector)
                .or_default()
                .replace(Stored { content, by_fua }, model.last_zeroing(sector));
        }
        changed.push(start..start + count);

        if flags & MARK != 0 {
            let text = String::from_utf8_lossy(&entry[ENTRY_BYTES..][..text_bytes as usize]);
            // Skip marks that are not numbers. dm-log-writes adds such a mark itself when its device is removed.
            let Ok(events) = text.parse() else { continue };
            let news = journal.get(model.events()..events);
            for event in news.context("the log's marks do not fit the journal")? {
                model.apply(event);
                let promised = match *event {
                    Event::Durable(..) => std::slice::from_ref(event),
                    Event::Flushed(end) if end > flushed_up_to => {
                        &journal[std::mem::replace(&mut flushed_up_to, end)..end]
                    }
                    _ => &[],
                };
                changed.extend(promised.iter().filter_map(Event::sectors));
            }
        }
        if flags & (FLUSH | FUA | MARK) != 0 {
            for sector in changed.drain(..).flatten() {
                let stored = disk.get(&sector).copied().unwrap_or_default();
                model.check(sector, stored.content).with_context(|| {
                    let events = model.events();
                    format!("crash after log entry {index} and journal line {events}")
                })?;
            }
            crash_points += 1;
        }
    }
    let mut unmarked = journal[model.events()..].iter();
    ensure!(
        unmarked.all(|event| matches!(event, Event::Completed(..))),
        "the log ends before the journal does"
    );
    ensure!(model.demands_data(), "the journal promises nothing");
    Ok(crash_points)
}
