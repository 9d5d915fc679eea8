// SPDX-License-Identifier: GPL-2.0

//! The contents of a simulated drive: stable media behind a volatile write cache.

use super::chance;
use rcache_engine::units::SECTOR_SIZE;
use std::{fmt, sync::Arc};

/// The contents of a sector.
#[derive(Clone, PartialEq, Eq)]
pub enum Sector {
    /// One little-endian 64-bit word, repeated. Tests write such sectors because they take little memory to store.
    Filled(u64),
    /// Any other contents.
    Bytes(Arc<[u8; SECTOR_SIZE]>),
}

impl Sector {
    /// Makes a sector from its 512 bytes.
    #[inline]
    pub fn of(bytes: &[u8]) -> Self {
        let bytes: &[u8; SECTOR_SIZE] = bytes.try_into().expect("a whole sector");
        match bytes.split_first_chunk() {
            Some((word, rest)) if bytes.starts_with(rest) => {
                Self::Filled(u64::from_le_bytes(*word))
            }
            _ => Self::Bytes(Arc::new(*bytes)),
        }
    }

    /// Copies the sector's 512 bytes to `out`.
    #[inline]
    pub fn copy_to(&self, out: &mut [u8]) {
        match self {
            Self::Filled(word) => {
                let out: &mut [u8; SECTOR_SIZE] = out.try_into().expect("a whole sector");
                out.chunks_exact_mut(8)
                    .for_each(|chunk| chunk.copy_from_slice(&word.to_le_bytes()));
            }
            Self::Bytes(bytes) => out.copy_from_slice(&**bytes),
        }
    }
}

impl fmt::Debug for Sector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Filled(word) => write!(f, "{word:#x}"),
            Self::Bytes(bytes) => write!(f, "{:02x?}...", &bytes[..16]),
        }
    }
}

/// A write of one sector that is still only in the volatile write cache.
struct Cached {
    serial: u64,
    at: usize,
    sector: Sector,
    by_destager: bool,
    /// This entry and the previous entry belong to one atomic write, so a power cut keeps both or neither.
    bound: bool,
}

/// The sectors of a drive.
pub struct Medium {
    current: Vec<Sector>,
    /// Each sector's durable contents, with the serial number of the write that stored them. Empty if the drive has no
    /// volatile write cache.
    stable: Vec<(u64, Sector)>,
    cache: Vec<Cached>,
    serial: u64,
}

impl Medium {
    pub(super) fn new(sectors: u64, volatile: bool) -> Self {
        let stable = if volatile { sectors as usize } else { 0 };
        Self {
            current: vec![Sector::Filled(0); sectors as usize],
            stable: vec![(0, Sector::Filled(0)); stable],
            cache: Vec::new(),
            serial: 0,
        }
    }

    /// What a read of each sector returns.
    pub fn current(&self) -> &[Sector] {
        &self.current
    }

    /// Every value that a sector may hold after a power cut, as pairs of sector number and contents. A sector appears
    /// once for its durable contents, and once for each newer write in the write cache.
    pub fn survivors(&self) -> impl Iterator<Item = (usize, &Sector)> {
        let stable = (0..self.current.len()).map(|at| (at, self.stable(at)));
        let cached = self.cache.iter().filter(|write| self.is_newer(write));
        stable.chain(cached.map(|write| (write.at, &write.sector)))
    }

    fn stable(&self, at: usize) -> &Sector {
        self.stable.get(at).map_or(&self.current[at], |(_, it)| it)
    }

    fn is_newer(&self, write: &Cached) -> bool {
        write.serial > self.stable[write.at].0
    }

    /// Changes a sector durably.
    pub fn set(&mut self, at: usize, sector: Sector) {
        self.serial += 1;
        if let Some(stable) = self.stable.get_mut(at) {
            *stable = (self.serial, sector.clone());
        }
        self.current[at] = sector;
    }

    pub(super) fn write(&mut self, at: usize, sector: Sector, fua: bool, by_destager: bool) {
        if fua || self.stable.is_empty() {
            return self.set(at, sector);
        }
        self.serial += 1;
        self.current[at] = sector.clone();
        self.cache.push(Cached {
            serial: self.serial,
            at,
            sector,
            by_destager,
            bound: false,
        });
    }

    /// Makes the sector writes with serial numbers above `serial` one atomic write: a power cut keeps all or none.
    pub(super) fn bind_writes_after(&mut self, serial: u64) {
        let later = self.cache.iter_mut().rev();
        (later.take_while(|write| write.serial > serial + 1)).for_each(|write| write.bound = true);
    }

    /// The serial number of the last sector write.
    pub(super) fn serial(&self) -> u64 {
        self.serial
    }

    fn persist(&mut self, mut chosen: impl FnMut(&Cached) -> bool) {
        let stable = &mut self.stable;
        self.cache.retain(|write| {
            let chosen = chosen(write);
            if chosen && write.serial > stable[write.at].0 {
                stable[write.at] = (write.serial, write.sector.clone());
            }
            !chosen
        });
    }

    /// Makes the writes up to `serial` durable.
    pub(super) fn flush_up_to(&mut self, serial: u64) {
        self.persist(|write| write.serial <= serial);
    }

    /// Makes every write durable.
    pub fn flush(&mut self) {
        self.flush_up_to(self.serial);
    }

    /// Drops all cached writes.
    pub(super) fn lose_all(&mut self) {
        for write in std::mem::take(&mut self.cache) {
            self.current[write.at] = self.stable[write.at].1.clone();
        }
    }

    /// Drops the destager's writes from the write cache. The destager is the only writer that still has its data after
    /// a failed flush, and so can write it again.
    pub(super) fn lose_destaged(&mut self) {
        let mut cache = std::mem::take(&mut self.cache);
        for write in cache.iter().filter(|write| write.by_destager) {
            self.current[write.at] = self.stable[write.at].1.clone();
        }
        cache.retain(|write| !write.by_destager && self.is_newer(write));
        for write in &cache {
            self.current[write.at] = write.sector.clone();
        }
        self.cache = cache;
    }

    /// Simulates a power cut: a random subset of the cached writes becomes durable, regardless of their order, and the
    /// rest are lost.
    pub fn cut_power(&mut self) {
        let kept = [0.0, 0.5, 0.99][fastrand::usize(..3)];
        let mut keeps = false;
        self.persist(|write| {
            keeps = if write.bound { keeps } else { chance(kept) };
            keeps
        });
        self.lose_all();
    }

    /// Makes every sector zero.
    pub fn wipe(&mut self) {
        let fresh = Self::new(self.current.len() as u64, !self.stable.is_empty());
        let serial = self.serial;
        *self = Self { serial, ..fresh };
    }
}
