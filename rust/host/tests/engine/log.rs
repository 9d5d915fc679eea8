// SPDX-License-Identifier: GPL-2.0

//! Tests the code that scans and replays the mirror's log, on damaged logs and on a stored log of format version 1.

use crate::seeds::{self, pick};
use rcache_engine::format::log::{Action, Record, Superblock};
use rcache_engine::format::scan::{Scanner, Summary};
use rcache_engine::platform::{Clear, Op};
use rcache_engine::units::{Extent, PAGE_SIZE, SECTOR_SIZE};
use rcache_engine::{Kind, Result};
use rcache_host::control::{self, Cache};
use rcache_host::sim::{self, chance, up_to, Drive, Node, Sector, Sim, SimDisk, Spec};
use rcache_host::{crc32c, serve, Request};

const BACKING_SECTORS: u64 = 256;
/// `RING` is the sector of the mirror device at which the log's ring starts. `LOG_SECTORS` is the size of the smallest
/// allowed mirror device.
const RING: usize = 2048;
const LOG_SECTORS: u64 = 9 * 2048;
const RING_SECTORS: u64 = LOG_SECTORS - RING as u64;
const SUPERBLOCKS: [usize; 2] = [0, 8];

/// A write: its start sector, its end sector (exclusive), and the first byte of its data pattern. A zero byte means
/// write-zeroes.
type Change = (u64, u64, u8);

fn data(&(start, end, first): &Change) -> Vec<u8> {
    let byte = |index: usize| {
        if first == 0 {
            0
        } else {
            first.wrapping_add((index % 251) as u8)
        }
    };
    (0..(end - start) as usize * SECTOR_SIZE)
        .map(byte)
        .collect()
}

/// What the backing drive holds after `changes`.
fn outcome(changes: &[Change]) -> Vec<Sector> {
    let mut disk = vec![Sector::Filled(7); BACKING_SECTORS as usize];
    for change in changes {
        let sectors = data(change);
        for (at, bytes) in (change.0 as usize..).zip(sectors.chunks(SECTOR_SIZE)) {
            disk[at] = Sector::of(bytes);
        }
    }
    disk
}

async fn apply(cache: &Cache<Sim>, change: &Change) {
    let (extent, fua, how) = (Extent::between(change.0, change.1), false, Clear::Zero);
    let request = match change.2 {
        0 => Request::new(Op::Clear { how, fua }, extent),
        _ => Request::with_data(Op::Write { fua }, extent, data(change)),
    };
    serve(cache, &request).await.unwrap();
}

#[derive(Clone, Copy)]
struct Drives {
    backing: Drive,
    log: Drive,
}

impl Drives {
    fn new() -> Self {
        let [backing, log] = [BACKING_SECTORS, LOG_SECTORS].map(|sectors| {
            Drive::new(Spec {
                volatile: false,
                ..Spec::of(sectors)
            })
        });
        Self { backing, log }
    }

    async fn create(self, recover: &str) -> Result<Cache<Sim>> {
        let log = self.log.path();
        let options = format!("size=1M mode=writeback mirror={log} recover={recover}");
        control::create(SimDisk::open(&self.backing.path())?, &options).await
    }

    /// Logs `changes` one at a time, and then crashes the machine. Before that, filler writes are logged and destaged,
    /// to advance the log's tail to `tail`, which must be a multiple of a page. Returns the contents of the mirror
    /// device from just before `changes`.
    async fn record(self, tail: u64, changes: Vec<Change>) -> Vec<Sector> {
        let node = Node::boot(0);
        let owner = async move {
            let cache = self.create("0").await.unwrap();
            let mut position = 0;
            while position < tail {
                // In the part of the ring that `changes` will reuse, the previous lap gets a record in every page.
                let is_reused = (position + RING_SECTORS).abs_diff(tail) < 1024;
                let sectors = if is_reused { 8 } else { BACKING_SECTORS }.min(tail - position);
                let byte = pick(&[if is_reused { 0 } else { 0xf0 }, 0xf0]);
                // One sector is left for the record's header, so that the record fills whole pages. A write-zeroes
                // record has no data, and is padded to a page.
                apply(&cache, &(0, sectors - 1, byte)).await;
                position += sectors;
            }
            cache.suspend().await.unwrap();
            cache.resume();
            let earlier = self.log.medium(|medium| medium.current().to_vec());
            for change in &changes {
                apply(&cache, change).await;
            }
            earlier
        };
        let earlier = node.spawn(owner).join().await;
        node.crash();
        assert_eq!(self.superblock().unwrap().tail, tail);
        earlier
    }

    /// Resets the backing drive to its contents before the changes, and creates a cache with `recover=<how>`. Returns
    /// the result, and the drive's contents afterwards.
    async fn recover(self, how: &'static str) -> (Result, Vec<Sector>) {
        self.backing.medium(|medium| {
            (outcome(&[]).into_iter().enumerate()).for_each(|(at, sector)| medium.set(at, sector));
        });
        let node = Node::boot(0);
        let result = node.spawn(async move { self.create(how).await.map(drop) });
        let result = result.join().await;
        node.crash();
        (
            result,
            self.backing.medium(|medium| medium.current().to_vec()),
        )
    }

    fn sector(self, at: usize) -> [u8; SECTOR_SIZE] {
        let mut bytes = [0; SECTOR_SIZE];
        self.log
            .medium(|medium| medium.current()[at].copy_to(&mut bytes));
        bytes
    }

    fn set_sector(self, at: usize, bytes: &[u8]) {
        self.log.medium(|medium| medium.set(at, Sector::of(bytes)));
    }

    fn superblock(self) -> Option<Superblock> {
        let copies = SUPERBLOCKS.map(|at| self.sector(at));
        Superblock::newest(copies.iter().map(|copy| &copy[..]), crc32c).ok()
    }

    /// Reads the log as `rcachectl mirror inspect` does.
    fn scan(self) -> Option<Summary> {
        let superblock = self.superblock()?;
        let mut scanner = Scanner::new(&superblock, crc32c);
        while let Some(position) = scanner.wanted() {
            let at = Some(superblock.sector_of(position)).filter(|at| *at < LOG_SECTORS)?;
            scanner.feed(&mut &self.sector(at as usize)[..]);
        }
        Some(scanner.summary())
    }

    /// The records from the tail to the end of the log, including padding records.
    fn records(self) -> Vec<Record> {
        let positions = self.superblock().unwrap().tail..self.scan().unwrap().end;
        let record = |position| Record::decode(&self.sector(place(position)), crc32c);
        positions.filter_map(record).collect()
    }
}

/// The sector of the mirror device that holds the log position `position`.
fn place(position: u64) -> usize {
    RING + (position % RING_SECTORS) as usize
}

/// A random position for the log's tail: at the start of a new ring, just before the ring wraps, or in a later lap. In
/// the last two cases, valid records from the previous lap follow the end of the log.
fn any_tail() -> u64 {
    let laps = pick(&[1, 1, 1, 1, 1, 2]) * RING_SECTORS;
    match fastrand::u32(..10) {
        0 => laps - 8 * fastrand::u64(1..16),
        1 => laps + 8 * fastrand::u64(..64),
        _ => 0,
    }
}

fn any_changes() -> Vec<Change> {
    let change = |index: u8| {
        let start = fastrand::u64(..BACKING_SECTORS);
        let end = BACKING_SECTORS.min(start + 1 + up_to(40));
        (start, end, if chance(0.15) { 0 } else { index })
    };
    (1..fastrand::u8(2..30)).map(change).collect()
}

/// Corrupts sector `at` of the mirror device, in one of the ways that a drive or a network might.
fn damage(drives: Drives, at: usize, end: u64, lap_before: &[Sector]) {
    let mut bytes = drives.sector(at);
    match fastrand::u32(..5) {
        0 => bytes[up_to(511) as usize] ^= 1 << fastrand::u8(..8),
        1 => bytes[fastrand::usize(..SECTOR_SIZE)..].fill(pick(&[0, 0xff])),
        2 => bytes = drives.sector(place(end - 1 - up_to(end - 1))),
        // A lost write: the sector still has its contents from the previous lap.
        3 => lap_before[at].copy_to(&mut bytes),
        _ => bytes.fill_with(|| fastrand::u8(..)),
    }
    drives.set_sector(at, &bytes);
}

async fn replay_damaged() {
    let (drives, changes) = (Drives::new(), any_changes());
    let tail = any_tail();
    let lap_before = drives.record(tail, changes.clone()).await;
    let (end, records) = (drives.scan().unwrap().end, drives.records());
    // Each change was logged in a separate write, whose header proves that the earlier writes had completed. So damage
    // to any record before the last change must be detected.
    let is_change = |record: &&Record| record.action != Action::Pad;
    assert_eq!(records.iter().filter(is_change).count(), changes.len());
    let last_change = records.iter().rfind(is_change).unwrap().position;
    let mut later_proof = true;
    for _ in 0..pick(&[0, 1, 1, 1, 2, 10]) {
        let position = match fastrand::u32(..10) {
            0 => None,
            1..5 => Some(pick(&records).position),
            _ => Some(fastrand::u64(tail..end)),
        };
        later_proof &= position.is_some_and(|position| position < last_change);
        let at = position.map_or(pick(&SUPERBLOCKS), place);
        damage(drives, at, end, &lap_before);
    }

    let (summary, how) = (drives.scan(), pick(&["1", "force"]));
    let (result, disk) = drives.recover(how).await;
    let whole = summary.map_or(0, |summary| (summary.writes + summary.clears) as usize);
    let damaged = summary.is_some_and(|summary| summary.damaged);
    assert!(
        whole == changes.len() || damaged || !later_proof,
        "damage went unnoticed"
    );
    match result {
        Ok(()) => assert!(!damaged || how == "force", "a damaged log was accepted"),
        Err(_) => assert!(summary.is_none() || damaged && how == "1", "{result:?}"),
    }
    let replayed = if result.is_ok() { whole } else { 0 };
    assert!(
        disk == outcome(&changes[..replayed]),
        "wrong data was replayed"
    );
}

#[test]
fn a_damaged_log_replays_its_whole_records_or_nothing() {
    seeds::each(400, |seed| sim::run(seed, replay_damaged()));
}

/// Overwrites one field of the headers in the sectors `places` with a random value, and recomputes their checksums.
fn forge(drives: Drives, places: &[usize]) {
    let (field, value) = (8 + 4 * fastrand::usize(..13), 1u64 << fastrand::u32(..64));
    let value = pick(&[
        0,
        value,
        value - 1,
        value.wrapping_neg(),
        up_to(LOG_SECTORS),
    ]);
    for at in places {
        let mut bytes = drives.sector(*at);
        bytes[field..field + 8].copy_from_slice(&value.to_le_bytes());
        let (body, checksum) = bytes.split_at_mut(SECTOR_SIZE - 4);
        checksum.copy_from_slice(&(!crc32c(!0, body)).to_le_bytes());
        drives.set_sector(*at, &bytes);
    }
}

/// Replays a log with forged headers. The main checks are implicit: the simulated drives panic on I/O beyond their
/// ends, and the engine panics on arithmetic overflow.
async fn replay_forged() {
    let drives = Drives::new();
    drives.record(any_tail(), any_changes()).await;
    let headers = Vec::from_iter(drives.records().iter().map(|it| place(it.position)));
    for _ in 0..fastrand::u32(1..4) {
        forge(drives, pick(&[&SUPERBLOCKS[..], &[pick(&headers)]]));
    }
    drives.scan();
    if let (Err(error), _) = drives.recover(pick(&["1", "force"])).await {
        assert!(
            matches!(error.kind, Kind::Unclean | Kind::WrongMedium | Kind::Stale),
            "{error}"
        );
    }
}

#[test]
fn a_log_with_absurd_fields_is_refused_or_stays_within_bounds() {
    seeds::each(300, |seed| sim::run(seed, replay_forged()));
}

/// A log of format version 1: the first two pages of a mirror device, followed by the start of its ring. Never change
/// this file, because it proves that existing logs can still be replayed.
const VERSION_1: &[u8] = include_bytes!("../fixtures/log-v1.bin");
const VERSION_1_CHANGES: [Change; 5] =
    [(0, 8, 1), (5, 7, 2), (249, 256, 3), (6, 20, 0), (19, 28, 4)];

#[test]
fn a_log_of_version_1_replays() {
    sim::run(0, async {
        let drives = Drives::new();
        let places = (0..2 * PAGE_SIZE / SECTOR_SIZE).chain(RING..);
        (places.zip(VERSION_1.chunks(SECTOR_SIZE))).for_each(|(at, it)| drives.set_sector(at, it));
        let (refused, _) = drives.recover("0").await;
        assert_eq!(refused.map_err(|error| error.kind), Err(Kind::Unclean));
        let (result, disk) = drives.recover("1").await;
        assert_eq!(result, Ok(()));
        assert!(disk == outcome(&VERSION_1_CHANGES));
    });
}
