// SPDX-License-Identifier: GPL-2.0

//! The numbers in `stats/`.

use super::Device;
use crate::{mem::Arc, platform::Platform, store::Stat, units::MILLISECOND};

impl<P: Platform> Device<P> {
    /// The value of `stat`. Its cost follows the number of CPUs, not the cache's size.
    pub fn stat(&self, stat: Stat) -> u64 {
        match stat {
            Stat::MetadataBytes => self.footprint() as u64,
            Stat::DrainTime => self.destager.drain_time().div_ceil(MILLISECOND),
            Stat::MirrorUsedBytes => self.mirror.used_bytes(),
            Stat::MirrorWrites => self.mirror.traffic().transfers,
            Stat::MirrorRecords => self.mirror.traffic().records,
            _ => self.store.counted(stat),
        }
    }

    fn footprint(&self) -> usize {
        Arc::<P, Self>::allocation()
            + self.request_footprint
            + self.store.footprint()
            + self.destager.footprint()
            + self.fetcher.footprint()
            + self.tier.footprint()
            + self.mirror.footprint()
            + self.pool.footprint()
    }
}
