// SPDX-License-Identifier: GPL-2.0

//! Frees memory on a tier device that is compressed RAM (zram).
//!
//! Such a device has more slots than memory, because the compression ratio is not known in advance. A write fails when
//! the memory is used up, and only a discard frees memory. So each failed write discards the next range of slots,
//! wrapping around at the end. The slots are refilled in the same order, so the oldest pages are dropped first.

use super::{slots::SlotId, Shared, Tier, CHUNK};
use crate::auxiliary::{AuxDisk, Command};
use crate::format::HEADER_PAGES;
use crate::platform::Platform;
use crate::units::Extent;
use core::ops::Range;

/// One failed write frees 1/`PART` of the slots that have ever been used, but at most `MOST` slots.
const PART: u64 = 32;
const MOST: u64 = 16384;

impl<P: Platform> Shared<P> {
    /// Frees up to `most` consecutive slots of `device`, starting at its `hand`, and returns their range. Stops at a
    /// slot that a transfer owns, and skips that slot on the next call.
    fn free_run(&mut self, device: usize, most: u64) -> Option<Range<u64>> {
        let reach = self.index.device(device)?.reach();
        let start = self.device(device)?.hand.checked_rem(reach)?;
        let (limit, mut end) = (reach.min(start + most.min(CHUNK as u64)), start);
        while end < limit && !self.index.is_moving(SlotId::new(device, end)) {
            self.index.forget_slot(SlotId::new(device, end));
            end += 1;
        }
        self.device(device)?.hand = end + u64::from(end < limit);
        Some(start..end)
    }
}

impl<P: Platform> Tier<P> {
    /// Frees memory on a healthy `device` by discarding slots. The caller keeps other writes away from the device
    /// meanwhile, so that a freed slot is discarded before it gets new data.
    pub(super) async fn make_room(&self, device: usize) -> Option<()> {
        let (aux, reach) = self.with(|shared| {
            let reach = shared.index.device(device)?.reach();
            let is_healthy = shared.healthy.contains(device);
            Some((
                shared.device(device).filter(|_| is_healthy)?.aux.clone(),
                reach,
            ))
        })?;
        let mut left = reach.div_ceil(PART).min(MOST);
        while left != 0 {
            let run = self.with(|shared| shared.free_run(device, left))?;
            left = left.saturating_sub((run.end - run.start).max(1));
            let extent = Extent::of_pages(HEADER_PAGES + run.start..HEADER_PAGES + run.end);
            if AuxDisk::command(&aux, Command::Discard(extent), self.timeout())
                .await
                .is_err()
            {
                self.fail(device, super::Condition::Failed, "a discard failed");
                return None;
            }
        }
        Some(())
    }
}
