// SPDX-License-Identifier: GPL-2.0

//! What a mirror's log holds, as the engine's own reader finds it.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use rcache_engine::format::log::{BadSuperblock, Sector, Superblock, VERSION};
use rcache_engine::format::scan::{Scanner, Step, Summary};
use rcache_engine::platform::Identity;
use rcache_host::crc32c;
use serde::Serialize;

use crate::base::error::fail;
use crate::base::size::{MIB, PAGE, SECTOR};
use crate::base::{host, syscalls};
use crate::system::block::Block;

/// Where the records begin, after the headers.
pub const RING_OFFSET: u64 = MIB;

/// The field names are the keys of `mirror inspect --json`.
#[derive(Serialize)]
pub struct Log {
    pub version: u32,
    /// In hexadecimal.
    pub generation: String,
    pub backing_identity: String,
    pub backing_bytes: u64,
    /// The owner detached with everything on the backing device.
    pub closed: bool,
    /// The owner held a persistent reservation.
    pub reserved: bool,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub writes: u64,
    pub write_bytes: u64,
    /// Discards and write-zeroes.
    pub clears: u64,
    /// Acknowledged records after these are lost.
    pub damaged: bool,
    pub needs_recovery: bool,
}

impl Log {
    /// Reads a device or an image of one. It may hold no log.
    pub fn read(path: &Path) -> Result<Option<Self>> {
        let Some((file, superblock)) = open(path)? else {
            return Ok(None);
        };
        let summary =
            scan(file, &superblock, |_| false, |_, _| {}).with_context(|| unreadable(path))?;
        let identity = String::from_utf8_lossy(&superblock.identity);
        Ok(Some(Self {
            version: VERSION,
            generation: format!("{:016x}", superblock.generation),
            backing_identity: identity.trim_end_matches('\0').escape_debug().to_string(),
            backing_bytes: superblock.backing_sectors.saturating_mul(SECTOR),
            closed: superblock.closed,
            reserved: superblock.reserved,
            capacity_bytes: superblock.ring_sectors * SECTOR,
            used_bytes: (summary.end - superblock.tail) * SECTOR,
            writes: summary.writes,
            write_bytes: summary.write_sectors * SECTOR,
            clears: summary.clears,
            damaged: summary.damaged,
            needs_recovery: summary.needs_recovery(),
        }))
    }
}

/// As much of a log as it takes to choose between two. Reading it stops at the first write.
#[derive(Clone, Debug)]
pub struct LogState {
    pub generation: u64,
    pub disk: Identity,
    pub closed: bool,
    /// Its owner's machine has hibernated, and will go on with it.
    pub is_asleep: bool,
    /// It is open, under a reservation.
    pub is_reserved: bool,
    /// It holds something that its disk may lack.
    pub has_writes: bool,
}

impl LogState {
    pub fn read(path: &Path) -> Result<Option<Self>> {
        let Some((file, superblock)) = open(path)? else {
            return Ok(None);
        };
        let summary = scan(file, &superblock, Summary::needs_recovery, |_, _| {});
        Ok(Some(Self {
            generation: superblock.generation,
            disk: superblock.identity,
            closed: superblock.closed,
            is_asleep: superblock.hibernating && !superblock.closed,
            is_reserved: superblock.reserved && !superblock.closed,
            has_writes: summary.with_context(|| unreadable(path))?.needs_recovery(),
        }))
    }

    /// Reads nothing but the superblocks.
    pub fn generation(path: &Path) -> Result<Option<u64>> {
        Ok(open(path)?.map(|(_, superblock)| superblock.generation))
    }

    #[cfg(test)]
    pub fn closed(generation: u64) -> Self {
        Self {
            generation,
            disk: [0; size_of::<Identity>()],
            closed: true,
            is_asleep: false,
            is_reserved: false,
            has_writes: false,
        }
    }
}

/// Whether a device has only zeroes before the ring, as one that never held a log has.
pub fn is_blank(path: &Path) -> Result<bool> {
    let mut head = Vec::new();
    File::open(host::path(path))
        .and_then(|file| file.take(RING_OFFSET).read_to_end(&mut head))
        .map_err(|error| host::failure("read", path, &error))?;
    Ok(head.iter().all(|byte| *byte == 0))
}

/// Blanks a log that is known to be older than its disk, so that nobody can replay it.
pub fn erase_stale(device: &Block) -> Result<()> {
    let node = device.node();
    let erase = || {
        // This fails if a cache of this machine has the device.
        let file = File::options()
            .write(true)
            .custom_flags(libc::O_EXCL)
            .open(&node)?;
        // The first page of the ring goes too, as it may hold an old notice.
        file.write_all_at(&vec![0; (RING_OFFSET + PAGE) as usize], 0)?;
        file.sync_all()
    };
    erase().map_err(|error| host::failure("erase the stale log on", &node, &error))?;
    println!("Erased the stale log on {device}.");
    Ok(())
}

fn unreadable(path: &Path) -> String {
    format!("cannot read all of {}", path.display())
}

fn open(path: &Path) -> Result<Option<(File, Superblock)>> {
    let name = path.display();
    let file = File::open(host::path(path)).map_err(|e| host::failure("open", path, &e))?;
    // The owner writes past the page cache.
    syscalls::forget_cached(&file);
    let mut head = Vec::new();
    let read = (&file)
        .take(Superblock::COPIES * PAGE)
        .read_to_end(&mut head);
    read.map_err(|error| host::failure("read", path, &error))?;
    match Superblock::newest(head.chunks(PAGE as usize), crc32c) {
        Ok(superblock) => Ok(Some((file, superblock))),
        Err(BadSuperblock::NoLog) => Ok(None),
        Err(BadSuperblock::Damaged) => {
            fail!("both superblocks of the log on {name} are damaged";
            "its writes cannot be replayed; check the file system on its disk")
        }
        Err(BadSuperblock::Version(version)) => {
            fail!("the log on {name} has version {version}";
            "this rcachectl reads version {VERSION}; use a newer one")
        }
    }
}

/// Passes each sector that the log at `path` writes to `each`, oldest first, with its number on the disk.
pub fn for_each_sector(path: &Path, each: impl FnMut(u64, &Sector)) -> Result<()> {
    match open(path)? {
        Some((file, superblock)) => scan(file, &superblock, |_| false, each).map(drop),
        None => Ok(()),
    }
}

/// Follows the log to its end, or until it has seen `enough`.
fn scan(
    file: File,
    superblock: &Superblock,
    enough: fn(&Summary) -> bool,
    mut each: impl FnMut(u64, &Sector),
) -> Result<Summary> {
    let mut target = 0;
    let mut reader = BufReader::with_capacity(MIB as usize, file);
    let mut scanner = Scanner::new(superblock, crc32c);
    let (mut sector, mut next) = ([0; SECTOR as usize], None);
    while let Some(position) = scanner.wanted().filter(|_| !enough(&scanner.summary())) {
        let at = superblock.sector_of(position);
        if next != Some(at) {
            reader.seek(SeekFrom::Start(at * SECTOR))?;
        }
        reader.read_exact(&mut sector)?;
        next = Some(at + 1);
        match scanner.feed(&mut &sector[..]) {
            Step::Header(record) => target = record.extent.start(),
            Step::Data(_) => {
                each(target, &sector);
                target += 1;
            }
            Step::Nothing => {}
        }
    }
    Ok(scanner.summary())
}
