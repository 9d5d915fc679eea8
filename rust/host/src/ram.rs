// SPDX-License-Identifier: GPL-2.0

//! A disk that never fails and answers at once.

use crate::request::{memory_of, Request};
use rcache_engine::platform::{Clear, Direction, Disk, Identity, Origin, Platform, Sink};
use rcache_engine::reservation::{Command, Path, Paths, PrHolder, PrKeys, Type};
use rcache_engine::units::{Extent, SECTOR_SIZE};
use rcache_engine::{IoError, IoResult};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fmt, ops::Range, sync::Mutex};

/// A disk in memory, or one that only pretends.
pub struct RamDisk {
    sectors: u64,
    data: Option<Mutex<Vec<u8>>>,
    /// Statistics, which order nothing.
    reads: AtomicU64,
    sectors_read: AtomicU64,
    sectors_written: AtomicU64,
}

fn bytes(extent: Extent) -> Range<usize> {
    extent.start() as usize * SECTOR_SIZE..extent.end() as usize * SECTOR_SIZE
}

impl RamDisk {
    /// A disk of any size that moves no data.
    pub fn null(sectors: u64) -> Self {
        Self {
            sectors,
            data: None,
            reads: AtomicU64::new(0),
            sectors_read: AtomicU64::new(0),
            sectors_written: AtomicU64::new(0),
        }
    }

    /// A disk that holds `data`.
    pub fn holding(data: Vec<u8>) -> Self {
        let null = Self::null((data.len() / SECTOR_SIZE) as u64);
        let data = Some(Mutex::new(data));
        Self { data, ..null }
    }

    /// A copy of what it holds.
    pub fn contents(&self) -> Vec<u8> {
        let data = self.data.as_ref();
        data.map_or(Vec::new(), |data| data.lock().unwrap().clone())
    }

    /// The read commands that it has had. Pieces that follow each other make one.
    pub fn reads(&self) -> u64 {
        self.reads.load(Relaxed)
    }

    /// The sectors that have been read, on a guess or not.
    pub fn sectors_read(&self) -> u64 {
        self.sectors_read.load(Relaxed)
    }

    /// The sectors that have been written.
    pub fn sectors_written(&self) -> u64 {
        self.sectors_written.load(Relaxed)
    }
}

impl<P: Platform<Request = Request>> Disk<P> for RamDisk {
    fn name(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        out.write_str("/dev/ram")
    }

    fn is_at(&self, _: &str) -> bool {
        false
    }

    #[inline]
    fn sectors(&self) -> u64 {
        self.sectors
    }

    #[inline]
    fn is_read_only(&self) -> bool {
        false
    }

    /// One that holds data says so, because that is the longer way through the destager.
    #[inline]
    fn has_volatile_cache(&self) -> bool {
        self.data.is_some()
    }

    fn identity(&self) -> Identity {
        [0; size_of::<Identity>()]
    }

    #[inline]
    async fn transfer<'a>(
        &'a self,
        direction: Direction,
        _: Origin<'a, P>,
        pieces: impl FnOnce(Sink<'_, 'a, P>) + Send + 'a,
    ) -> IoResult {
        let (writes, mut sectors) = (direction.is_write(), 0);
        let mut end = None;
        pieces(&mut |piece| {
            sectors += piece.extent.sectors();
            if !writes && end.replace(piece.extent.end()) != Some(piece.extent.start()) {
                self.reads.fetch_add(1, Relaxed);
            }
            if let Some(data) = &self.data {
                let (own, memory) = (&mut data.lock().unwrap(), memory_of(&piece));
                let own = &mut own[bytes(piece.extent)];
                match writes {
                    // SAFETY: Nobody changes the memory of a write while it is transferred.
                    true => own.copy_from_slice(unsafe { &*memory }),
                    // SAFETY: Nobody else uses the memory of a read.
                    false => unsafe { &mut *memory }.copy_from_slice(own),
                }
            }
        });
        match writes {
            true => self.sectors_written.fetch_add(sectors, Relaxed),
            false => self.sectors_read.fetch_add(sectors, Relaxed),
        };
        #[cfg(feature = "shuttle")]
        crate::model_check::interrupt::<P>().await;
        Ok(())
    }

    async fn flush(&self) -> IoResult {
        Ok(())
    }

    async fn clear<'a>(&'a self, _: Clear, _: Origin<'a, P>, extent: Extent) -> IoResult {
        if let Some(data) = &self.data {
            data.lock().unwrap()[bytes(extent)].fill(0);
        }
        Ok(())
    }

    async fn paths(&self) -> IoResult<(Paths, Type)> {
        Err(IoError::Unsupported)
    }

    async fn registered_keys(&self, _: Path) -> IoResult<PrKeys> {
        Err(IoError::Unsupported)
    }

    async fn reservation_holder(&self, _: Path) -> IoResult<Option<PrHolder>> {
        Err(IoError::Unsupported)
    }

    async fn reserve(&self, _: Path, _: Command) -> IoResult {
        Err(IoError::Unsupported)
    }
}
