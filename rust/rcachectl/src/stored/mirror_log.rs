// SPDX-License-Identifier: GPL-2.0

//! Reads a mirror's log from user space, with the engine's own scanner.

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

/// The byte offset of the ring of records on a mirror device. The superblocks come before it.
pub const RING_OFFSET: u64 = MIB;

/// A summary of a whole log. The field names are the keys of `mirror inspect --json`.
#[derive(Serialize)]
pub struct Log {
    pub version: u32,
    /// The random number that identifies this log, in hexadecimal.
    pub generation: String,
    pub backing_identity: String,
    pub backing_bytes: u64,
    /// The cache wrote all its dirty data to the backing device, and then detached the mirror.
    pub closed: bool,
    /// The cache held a persistent reservation on the backing device while it wrote this log.
    pub reserved: bool,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub writes: u64,
    pub write_bytes: u64,
    /// The number of discard and write-zeroes records.
    pub clears: u64,
    /// The chain of records is broken, and acknowledged records beyond the break are lost. The
    /// counts cover only the records before the break.
    pub damaged: bool,
    pub needs_recovery: bool,
}

impl Log {
    /// Scans the whole log on a device or in an image file. Returns `None` if there is no log.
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

/// The facts about a log that decide whether to replay it. They are cheap to read, because the scan
/// stops at the first record that needs replaying.
#[derive(Clone, Debug)]
pub struct LogState {
    pub generation: u64,
    pub disk: Identity,
    pub closed: bool,
    /// The log is open, and the machine that writes it is hibernating. That machine continues the
    /// log when it resumes.
    pub is_asleep: bool,
    /// The log is open, and its cache held a persistent reservation on the disk.
    pub is_reserved: bool,
    /// The log has records that may not have reached the disk.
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

    /// Returns the generation of the log at `path`, or `None` if there is no log. Reads only the
    /// superblocks.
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

/// Whether the first MiB of a device is all zeroes, as on a device that has never held a log.
pub fn is_blank(path: &Path) -> Result<bool> {
    let mut head = Vec::new();
    File::open(host::path(path))
        .and_then(|file| file.take(RING_OFFSET).read_to_end(&mut head))
        .map_err(|error| host::failure("read", path, &error))?;
    Ok(head.iter().all(|byte| *byte == 0))
}

/// Overwrites the superblocks of a log with zeroes, so that nobody can replay the log. The caller
/// must know that the log is older than its disk.
pub fn erase_stale(device: &Block) -> Result<()> {
    let node = device.node();
    let erase = || {
        // `O_EXCL` makes the open fail if a cache on this machine is using the device.
        let file = File::options()
            .write(true)
            .custom_flags(libc::O_EXCL)
            .open(&node)?;
        // Also zero the first page of the ring, which may hold an outdated published history (see
        // `fabric/published.rs`).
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
    // A cache's writes to its log bypass this machine's page cache, so drop any pages left there by
    // an earlier read.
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

/// Calls `each` for every sector of write data in the log at `path`, oldest first. `each` gets the
/// sector's number on the backing device, and the data.
pub fn for_each_sector(path: &Path, each: impl FnMut(u64, &Sector)) -> Result<()> {
    match open(path)? {
        Some((file, superblock)) => scan(file, &superblock, |_| false, each).map(drop),
        None => Ok(()),
    }
}

/// Scans the log's records from the oldest, and calls `each` for every sector of write data. Stops
/// at the end of the log, or as soon as `enough` returns true for the summary so far.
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
