// SPDX-License-Identifier: GPL-2.0

//! Detects that a file system was mounted directly from a disk after the disk's cache had crashed.
//! Replaying the cache's log would then overwrite newer data.
//!
//! Mounting changes a file system's superblock. The superblock on the disk was written through the
//! cache if the log has an identical copy, or if it is older than everything that the log has for
//! that file system. A newer superblock is the sign of a later mount.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use anyhow::Result;

use crate::base::error::Failure;
use crate::base::size::SECTOR;
use crate::base::{host, syscalls};
use crate::stored::mirror_log::{self, LogState};
use crate::system::block::Block;
use crate::system::volumes::{self, Bytes};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Ext4,
    Xfs,
    Btrfs,
}

impl Kind {
    const ALL: [Self; 3] = [Self::Ext4, Self::Xfs, Self::Btrfs];

    fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "XFS",
            Self::Btrfs => "btrfs",
        }
    }

    /// The sector at which the superblock begins, counted from the start of the file system.
    fn sector(self) -> u64 {
        match self {
            Self::Ext4 => 2,
            Self::Xfs => 0,
            Self::Btrfs => 128,
        }
    }

    /// Returns the file system's UUID if `sector` is the start of a superblock of this kind.
    fn uuid(self, sector: &Bytes) -> Option<&[u8]> {
        let (offset, magic, uuid): (_, &[u8], _) = match self {
            Self::Ext4 => (0x38, b"\x53\xef", 0x68),
            Self::Xfs => (0, b"XFSB", 32),
            Self::Btrfs => (64, b"_BHRfS_M", 32),
        };
        sector.has(offset, magic).then(|| sector.at(uuid, 16))
    }
}

/// A file system found on the disk, and the evidence that the log holds about it.
struct FileSystem {
    kind: Kind,
    superblock: Bytes,
    /// For ext4: whether the log has any write inside this file system.
    is_written: bool,
    /// The oldest copy of this file system's superblock in the log.
    first_logged: Option<Bytes>,
    /// Whether any copy of the superblock in the log is identical to the superblock on the disk.
    is_logged: bool,
    /// For XFS: the log sequence number (LSN) of the oldest XFS journal record in the mirror's log.
    first_record: Option<u64>,
    /// For btrfs: whether some sector holds one tree node on the disk and a different node in the
    /// log, both from the transaction that the disk's superblock names.
    has_diverged: bool,
}

impl FileSystem {
    fn find(disk: &File, start: u64) -> Option<Self> {
        Kind::ALL.into_iter().find_map(|kind| {
            let offset = start.checked_add(kind.sector())?.checked_mul(SECTOR)?;
            let superblock = Bytes::read(disk, offset, SECTOR);
            kind.uuid(&superblock)?;
            Some(Self {
                kind,
                superblock,
                is_written: false,
                first_logged: None,
                is_logged: false,
                first_record: None,
                has_diverged: false,
            })
        })
    }

    fn ext4_sectors(&self) -> u64 {
        let own = &self.superblock;
        let blocks = own.number(4, 4) | own.number(0x150, 4) << 32;
        blocks.saturating_mul(2 << own.number(0x18, 4).min(6))
    }

    fn note_superblock(&mut self, logged: Bytes) {
        self.is_logged |= logged.0 == self.superblock.0;
        self.first_logged.get_or_insert(logged);
    }

    /// Examines `header`, a sector in the mirror's log that starts an XFS journal record. Remembers
    /// the LSN of the first such record that belongs to this file system.
    fn note_record(&mut self, header: &Bytes) {
        // Ignore empty records. On each mount, XFS fills the journal ahead of its head with empty
        // records of the previous cycle.
        let is_filler = header.number(12, 4) == 0;
        if self.kind == Kind::Xfs
            && !is_filler
            && self.kind.uuid(&self.superblock) == Some(header.at(304, 16))
        {
            self.first_record
                .get_or_insert(header.number(16, 8).swap_bytes());
        }
    }

    /// Whether `sector` begins a btrfs tree node of the transaction that the disk's superblock
    /// names. btrfs writes such a node only once, so two different versions mean that the
    /// transaction number was used twice. Comparing superblocks would miss this: they hold only the
    /// nodes' addresses, which two similar transactions can share.
    fn is_latest_node(&self, sector: &[u8]) -> bool {
        let has = |at: usize, own: &[u8]| sector.get(at..at + own.len()) == Some(own);
        let own = &self.superblock;
        self.kind == Kind::Btrfs && has(32, own.at(32, 16)) && has(80, own.at(72, 8))
    }

    fn was_mounted(&self) -> bool {
        if self.has_diverged {
            return true;
        }
        let own = &self.superblock;
        // If the logged superblock has another UUID, the log holds a mkfs. It then gives no
        // evidence about the old file system on the disk.
        let is_replaced = |logged: &Bytes| self.kind.uuid(logged) != self.kind.uuid(own);
        if self.is_logged || self.first_logged.as_ref().is_some_and(is_replaced) {
            return false;
        }
        let xfs_record = |superblock: &Bytes| superblock.number(240, 8).swap_bytes();
        match (self.kind, &self.first_logged) {
            (Kind::Ext4, Some(first)) => is_later_ext4(own, first),
            // The log writes inside this file system, so it was mounted when the cache crashed. If
            // the disk shows it as cleanly unmounted, it has been mounted since.
            (Kind::Ext4, None) => self.is_written && is_unmounted_ext4(own),
            (Kind::Xfs, first) => {
                let is_after_first = first
                    .as_ref()
                    .is_some_and(|first| xfs_record(own) > xfs_record(first));
                is_after_first
                    || self
                        .first_record
                        .is_some_and(|record| xfs_record(own) >= record)
            }
            (Kind::Btrfs, first) => first.as_ref().is_some_and(|first| {
                own.number(72, 8) > first.number(72, 8)
                    || own.number(72, 8) == first.number(72, 8)
                        && own.number(80, 8) != first.number(80, 8)
            }),
        }
    }
}

fn is_later_ext4(own: &Bytes, first: &Bytes) -> bool {
    let compare = |offset, bytes| own.number(offset, bytes).cmp(&first.number(offset, bytes));
    let (mount_time, mounts, check_time, written) = (
        compare(0x2c, 4),
        compare(0x34, 2),
        compare(0x40, 4),
        compare(0x178, 8),
    );
    // e2fsck resets the mount count, so compare mount counts only if the time of the last check is
    // equal.
    written.is_gt()
        || check_time.is_gt()
        || check_time.is_eq() && (mounts.is_gt() || mounts.is_eq() && mount_time.is_ne())
}

fn is_unmounted_ext4(superblock: &Bytes) -> bool {
    let (is_valid, needs_recovery) = (
        superblock.number(0x3a, 2) & 1 != 0,
        superblock.number(0x60, 4) & 4 != 0,
    );
    is_valid && !needs_recovery && superblock.number(0x34, 2) != 0
}

/// Fails with `ESTALE` if an ext4, XFS or btrfs file system on `disk` has been mounted since the
/// log on the device `log` was written.
pub fn refuse_replay(disk: &Block, log: &Path) -> Result<()> {
    // Pass if the log has nothing to replay or cannot be read. The module refuses an unreadable
    // log, with a better message.
    if !LogState::read(log).is_ok_and(|head| head.is_some_and(|head| head.has_writes)) {
        return Ok(());
    }
    let node = disk.node();
    let file =
        File::open(host::path(&node)).map_err(|error| host::failure("open", &node, &error))?;
    syscalls::forget_cached(&file);
    let block =
        host::read_number(disk.disk().attribute("queue/logical_block_size")).unwrap_or(SECTOR);
    let starts = volumes::starts(&file, block / SECTOR).into_iter();
    let mut volumes: BTreeMap<_, _> = starts
        .map(|start| (start, FileSystem::find(&file, start)))
        .collect();
    mirror_log::for_each_sector(log, |number, data| {
        if let Some((start, Some(found))) = volumes.range_mut(..=number).next_back() {
            found.is_written |= number - start < found.ext4_sectors();
            if number - start == found.kind.sector() {
                found.note_superblock(Bytes(data.to_vec()));
            }
        }
        for found in volumes
            .values_mut()
            .flatten()
            .filter(|it| it.is_latest_node(data))
        {
            let own = Bytes::read(&file, number * SECTOR, SECTOR).0;
            found.has_diverged |= found.is_latest_node(&own) && own != data;
        }
        // This is the magic number of an XFS journal record. Offer the record to every file system,
        // because on LVM the journal may lie in a different segment from the superblock.
        if data.starts_with(b"\xfe\xed\xba\xbe") {
            let header = Bytes(data.to_vec());
            volumes
                .values_mut()
                .flatten()
                .for_each(|found| found.note_record(&header));
        }
    })?;
    let mut file_systems = volumes
        .iter()
        .filter_map(|(start, found)| Some((start, found.as_ref()?)));
    let Some((start, found)) = file_systems.find(|(_, found)| found.was_mounted()) else {
        return Ok(());
    };
    let (kind, log) = (found.kind.name(), log.display());
    let cause = format!("the {kind} file system at sector {start} of {disk} has been mounted since the log on {log} was written");
    let hint = format!(
        "to keep the disk as it is, and lose the log's writes: rcachectl takeover {disk} --size 1M --log {log} --peer-is-down \
        --discard-log, and remove that cache. To replay the log over the newer data, give --force instead of --discard-log. \
        Check the file system either way"
    );
    Err(Failure::os(cause, Some(libc::ESTALE)).hint(hint).into())
}
