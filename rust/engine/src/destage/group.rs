// SPDX-License-Identifier: GPL-2.0

//! Writing a few runs as one transfer, so that small ones share the cost of waking the destager.

use super::Run;
use crate::error::IoResult;
use crate::fencing::fenced_write;
use crate::page::{Flags, GuardMode};
use crate::platform::{transfer, Direction, Disk, Origin, Platform};
use crate::store::{Claim, Stat, Store};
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
    pub(super) async fn write<P: Platform>(mut self, store: &Store<P>) -> IoResult {
        let mut result = Ok(());
        while self.0.iter().any(Option::is_some) {
            result = result.and(self.write_some(store).await);
        }
        result
    }

    /// Takes and writes the first run, and the others that nobody is using. To wait for a second
    /// range while holding one could deadlock.
    async fn write_some<P: Platform>(&mut self, store: &Store<P>) -> IoResult {
        let extents = self
            .0
            .map(|run| run.map(|run| Extent::of_pages(run.pages())));
        let range = |extent| store.ranges.range(extent, Sharing::Update);
        let ranges = pin!(extents.map(|extent| extent.map(range)));
        let mut ranges = RangeGuard::each(ranges);
        let mut claims = [const { None }; MAX_RUNS];
        let mut first = true;
        for index in 0..MAX_RUNS {
            let Some(range) = ranges.get_mut(index).and_then(Option::take) else {
                continue;
            };
            let locked = match core::mem::take(&mut first) {
                true => Some(range.lock().await),
                false => range.try_lock(),
            };
            if let (Some(locked), Some(run), Some(claim)) =
                (locked, self.0.get_mut(index), claims.get_mut(index))
            {
                (*run, *claim) = (None, Some(Claim::new(store, locked, GuardMode::Hold)));
            }
        }
        store.check_fence()?;

        let mut written = 0;
        let result = fenced_write!(
            store,
            transfer::<P>(
                &store.disk,
                Direction::Write { fua: false },
                Origin::Cache,
                |sink| {
                    written = 0;
                    for claim in claims.iter_mut().flatten() {
                        for page in claim.pages().filter_map(|(_, page)| page) {
                            let state = page.state();
                            written += u64::from(!state.dirty().is_empty());
                            page.pieces(state.dirty()).for_each(&mut *sink);
                        }
                    }
                }
            )
        );
        store.note_result(result)?;
        store.count(&Section::enter(), Stat::Destaged, written);
        let unflushed = match store.disk.has_volatile_cache() {
            true => Flags::UNFLUSHED,
            false => Flags::NONE,
        };
        for claim in claims.iter_mut().filter_map(Option::take) {
            claim.release(|_, _, state| match state.dirty().is_empty() {
                true => state,
                false => state.cleaned(Mask::ALL).with(unflushed),
            });
        }
        Ok(())
    }
}
