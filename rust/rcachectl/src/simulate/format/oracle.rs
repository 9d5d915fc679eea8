// SPDX-License-Identifier: GPL-2.0

//! Reads libCacheSim's binary oracleGeneral format. Each record has a time, an object's id, the
//! object's size, and the number of the next request for that object.
//!
//! In a block trace the id is an offset, in whatever unit the original trace used. The format has
//! no operation, so every request counts as a read.

use anyhow::Result;

use super::reader::{Action, Reader, Row, Step, CUT_SHORT};
use crate::base::error::fail;
use crate::base::size::{human, PAGE, SECTOR};
use crate::simulate::diagnostics::Diagnostics;
use crate::simulate::input::{fill, Input, Source};

const RECORD_BYTES: usize = 24;
/// Ids of 2^53 and above are taken for hashes of object names. No disk offset is that large, and
/// nearly every 64-bit hash is.
const HASHES_FROM: u64 = 1 << 53;

struct Record {
    id: u64,
    size: u64,
    /// The number of the next request for the same object, or -1 or `i64::MAX` if there is none.
    next_use: i64,
}

impl Record {
    fn new(raw: &[u8]) -> Self {
        let append = |value: u64, byte: &u8| (value << 8) | u64::from(*byte);
        let little_endian = |bytes: &[u8]| bytes.iter().rev().fold(0, append);
        Self {
            id: little_endian(&raw[4..12]),
            size: little_endian(&raw[12..16]),
            next_use: little_endian(&raw[16..24]) as i64,
        }
    }
}

fn records(head: &[u8]) -> Vec<Record> {
    head.chunks_exact(RECORD_BYTES).map(Record::new).collect()
}

/// Whether `head` looks like this format. The format has no magic number, so check that every
/// record's `next_use` is plausible, which other data rarely passes.
pub fn starts(head: &[u8]) -> bool {
    let is_plausible = |it: &Record| matches!(it.next_use, -1 | 1..0xff_ffff_ffff | i64::MAX);
    let records = records(head);
    records.iter().any(|it| it.size != 0) && records.iter().all(is_plausible)
}

/// Infers the unit of the ids from sequential requests: finds whether bytes, sectors or pages most
/// often make a request begin where the previous request ended. The winner must fit 1% of the
/// records, and over 4 times as many as the runner-up.
fn unit_of_streams(records: &[Record]) -> Option<u64> {
    let continuations = |unit: u64| {
        let continues = |pair: &&[Record]| {
            let step = pair[1].id.saturating_sub(pair[0].id);
            step != 0 && step.checked_mul(unit) == Some(pair[0].size)
        };
        records.windows(2).filter(continues).count()
    };
    let mut votes = [1, SECTOR, PAGE].map(|unit| (continuations(unit), unit));
    votes.sort_unstable();
    let [_, (second, _), (first, unit)] = votes;
    (first > 4 * second && 100 * first >= records.len()).then_some(unit)
}

fn guess_unit(records: &[Record], diagnostics: &mut Diagnostics) -> u64 {
    let all = |test: fn(&Record) -> bool| records.iter().all(test);
    unit_of_streams(records).unwrap_or_else(|| {
        let unit = match () {
            _ if all(|it| it.id % SECTOR == 0) => 1,
            _ if all(|it| it.size == PAGE) => PAGE,
            _ => SECTOR,
        };
        diagnostics.remark(format!(
            "the unit of its ids is a guess, {}; give --offset-unit to be sure",
            human(unit)
        ));
        unit
    })
}

pub struct Oracle {
    source: Source,
    unit: u64,
}

impl Oracle {
    pub fn open(input: Input, unit: Option<u64>, diagnostics: &mut Diagnostics) -> Result<Self> {
        diagnostics.unit = "record";
        let records = records(&input.head);
        if records.iter().any(|record| record.id >= HASHES_FROM) {
            fail!("its ids are hashes of objects, not places on a disk"; "give a block trace");
        }
        Ok(Self {
            source: input.source,
            unit: unit.unwrap_or_else(|| guess_unit(&records, diagnostics)),
        })
    }
}

impl Reader for Oracle {
    fn next(&mut self, diagnostics: &mut Diagnostics) -> Result<Step<'_>> {
        let mut raw = [0; RECORD_BYTES];
        diagnostics.at += 1;
        match fill(&mut self.source, &mut raw)? {
            0 => return Ok(Step::End),
            RECORD_BYTES => {}
            _ => {
                diagnostics.count(CUT_SHORT);
                return Ok(Step::End);
            }
        }
        let record = Record::new(&raw);
        Ok(Step::Request(Row {
            device: b"",
            action: Action::Read,
            offset: record.id.saturating_mul(self.unit),
            length: record.size,
        }))
    }

    fn describe(&self) -> String {
        format!(
            "reads, with ids for offsets in units of {}",
            human(self.unit)
        )
    }
}
