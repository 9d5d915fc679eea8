// SPDX-License-Identifier: GPL-2.0

//! Making room on a member in compressed RAM.
//!
//! It has more slots than memory, since nobody knows how well pages will compress. A write fails when
//! the memory is used up, and only a discard gives some back. So each failure frees the next stretch
//! of slots, going round. They are refilled in that order, so the oldest pages go first.

use super::{slots::SlotId, Shared, Tier, CHUNK};
use crate::auxiliary::{AuxDisk, Command};
use crate::format::HEADER_PAGES;
use crate::platform::Platform;
use crate::units::Extent;
use core::ops::Range;

/// The part of the slots that one failure frees, and the most.
const PART: u64 = 32;
const MOST: u64 = 16384;

impl<P: Platform> Shared<P> {
    /// Frees the next few slots of `device`, and returns them. It stops at one that is being moved.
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
    /// Gives back some memory of a healthy `device`. The caller keeps other writes away from it
    /// meanwhile, so a freed slot is discarded before it gets new data.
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
