// SPDX-License-Identifier: GPL-2.0

//! What a drive holds: stable media behind a volatile cache.

use super::chance;
use rcache_engine::units::SECTOR_SIZE;
use std::{fmt, sync::Arc};

/// The contents of a sector.
#[derive(Clone, PartialEq, Eq)]
pub enum Sector {
    /// One little-endian word, repeated. Tests write these, because they are cheap to keep.
    Filled(u64),
    /// Anything else.
    Bytes(Arc<[u8; SECTOR_SIZE]>),
}

impl Sector {
    /// The sector with these bytes.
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

    /// Writes its bytes.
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

/// A write that is only in the cache.
struct Cached {
    serial: u64,
    at: usize,
    sector: Sector,
    by_destager: bool,
    /// A power cut keeps it if, and only if, it keeps the write before it.
    bound: bool,
}

/// The sectors of a drive.
pub struct Medium {
    current: Vec<Sector>,
    /// Each with the serial number of its write. Empty if there is no volatile cache.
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

    /// Each sector with all that it may hold after a power cut.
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

    /// Makes the writes that came after `serial` one atomic write.
    pub(super) fn bind_writes_after(&mut self, serial: u64) {
        let later = self.cache.iter_mut().rev();
        (later.take_while(|write| write.serial > serial + 1)).for_each(|write| write.bound = true);
    }

    /// The number of the last write.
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

    /// Drops cached writes of the destager, the one writer that can still repeat them.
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

    /// Keeps some of the cached writes, in no particular order, and loses the rest.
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
