// SPDX-License-Identifier: GPL-2.0

//! Writing a few runs as one transfer, so that small ones share the cost of waking the destager.

use super::Run;
use crate::device::{Claim, Device, Rules, Stat};
use crate::error::{IoError, IoResult};
use crate::mirror::fenced_write;
use crate::page::{Flags, Grip};
use crate::platform::{transfer, Direction, Disk, Platform};
use crate::sync::{RangeGuard, Section, Sharing};
use crate::units::{Extent, Mask};
use core::pin::pin;

/// The most runs in a group.
pub(super) const MAX_RUNS: usize = 8;
/// A group takes no further run once it has this many pages.
const ENOUGH_PAGES: u64 = 64;

/// Runs that do not overlap, in order.
pub(super) struct Group([Option<Run>; MAX_RUNS]);

impl Group {
    /// Takes up to `most` from `runs`, unless there are none.
    pub(super) fn gather(runs: &mut impl Iterator<Item = Run>, most: usize) -> Option<Self> {
        let (mut group, mut pages) = ([None; MAX_RUNS], 0);
        for (place, run) in group.iter_mut().take(most).zip(runs) {
            *place = Some(run);
            pages += run.len();
            if pages >= ENOUGH_PAGES {
                break;
            }
        }
        (pages != 0).then_some(Self(group))
    }

    /// Writes the dirty sectors. Hits go on reading them meanwhile.
    pub(super) async fn write<P: Platform>(mut self, device: &Device<P>) -> IoResult {
        let mut result = Ok(());
        while self.0.iter().any(Option::is_some) {
            result = result.and(self.write_some(device).await);
        }
        result
    }

    /// Takes and writes the first run, and the others that nobody is using. To wait for a second
    /// range while holding one could deadlock.
    async fn write_some<P: Platform>(&mut self, device: &Device<P>) -> IoResult {
        let extents = self
            .0
            .map(|run| run.map(|run| Extent::of_pages(run.pages())));
        let range = |extent| device.ranges.range(extent, Sharing::Shared);
        let ranges = pin!(extents.map(|extent| extent.map(range)));
        let mut claims = [const { None }; MAX_RUNS];
        let mut first = true;
        for index in 0..MAX_RUNS {
            let Some(range) = RangeGuard::nth(ranges.as_ref(), index) else {
                continue;
            };
            if core::mem::take(&mut first) {
                range.lock().await;
            } else if !range.try_lock() {
                continue;
            }
            if let (Some(run), Some(claim)) = (self.0.get_mut(index), claims.get_mut(index)) {
                let extent = run.take().map(|run| Extent::of_pages(run.pages()));
                *claim = extent.map(|extent| Claim::new(device, extent, Grip::Hold));
            }
        }
        if device.gate.rules().has(Rules::FENCED) {
            return Err(IoError::Conflict);
        }

        let mut written = 0;
        let result = fenced_write!(
            device,
            transfer::<P>(&device.disk, Direction::Write { fua: false }, |sink| {
                written = 0;
                for claim in claims.iter_mut().flatten() {
                    for page in claim.pages().filter_map(|(_, page)| page) {
                        let dirty = page.state().dirty();
                        written += u64::from(!dirty.is_empty());
                        page.pieces(dirty).for_each(&mut *sink);
                    }
                }
            })
        );
        device.checked(result)?;
        device.count(&Section::enter(), Stat::Destaged, written);
        let settling = match device.disk.has_volatile_cache() {
            true => Flags::SETTLING,
            false => Flags::NONE,
        };
        for claim in claims.iter_mut().filter_map(Option::take) {
            claim.release(|_, _, state| match state.dirty().is_empty() {
                true => state,
                false => state.cleaned(Mask::ALL).with(settling),
            });
        }
        Ok(())
    }
}
