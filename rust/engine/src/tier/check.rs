// SPDX-License-Identifier: GPL-2.0

//! Comparing the pages of a saved index with the disk, in the background and in order of position.
//!
//! Nothing says whether the disk was written while a member was away, so such a page is not served before it
//! has been compared. Meanwhile it is in the index, where any write finds and forgets it. The data itself is
//! compared, since all pages that end with their own CRC have the same checksum.

use super::read::Wanted;
use super::slots::{DeviceSet, SlotId};
use super::{Shared, Tier, CHUNK};
use crate::error::Result;
use crate::mem::{Arc, Vec};
use crate::page::Buffer;
use crate::platform::{transfer, Direction, Disk, Level, Origin, Platform};
use crate::task::yield_now;
use crate::units::{PageNo, PAGE_SECTORS, SECOND};

/// The most page numbers that are sorted at once: 16 MiB of them.
const MOST_SORTED: u64 = 1 << 21;
/// The pages that are compared at once.
const BATCH: usize = 128;

impl<P: Platform> Tier<P> {
    /// The pages that have yet to be compared.
    pub(crate) fn unchecked(&self) -> u64 {
        self.with(|shared| Some(shared.index.unchecked(DeviceSet::ALL)))
            .unwrap_or(0)
    }

    /// Starts the thread anew, for a member that has joined.
    pub(super) async fn start_check(this: &Arc<P, Self>) -> Result {
        this.checker.stop().await;
        let tier = this.clone();
        let thread = || async move { tier.check_all().await };
        (this.checker).start(format_args!("rcache{}-check", this.store.id), thread)
    }

    async fn check_all(&self) {
        let (mut same, began) = (0, self.unchecked());
        while !self.checker.is_stopping() && self.unchecked() != 0 {
            let pages = self.first_unchecked().await.unwrap_or_default();
            let mut is_stuck = pages.is_empty();
            for batch in pages
                .chunks(BATCH)
                .take_while(|_| !self.checker.is_stopping())
            {
                let Ok(count) = self.check(batch).await else {
                    is_stuck = true;
                    break;
                };
                same += count;
            }
            // A member is out of service, or memory is short.
            if is_stuck {
                self.checker
                    .idle(Some(P::now().saturating_add(SECOND)))
                    .await;
            }
        }
        if !self.checker.is_stopping() {
            self.store.log(
                Level::Notice,
                format_args!("the tier is checked: {same} of {began} saved pages are current"),
            );
        }
    }

    /// The lowest page numbers that members in service have unchecked, in order.
    async fn first_unchecked(&self) -> Result<Vec<P, u64>> {
        let (count, devices) = (self
            .with(|shared| Some((shared.index.unchecked(shared.healthy), shared.healthy))))
        .unwrap_or_default();
        let room = count.min(MOST_SORTED) as usize + 2 * CHUNK;
        let (mut pages, mut below) = (Vec::with_capacity(room)?, u64::MAX);
        for device in devices.iter().filter(|_| count != 0) {
            let reach = self.with(|shared| Some(shared.index.device(device)?.reach()));
            for start in (0..reach.unwrap_or(0)).step_by(CHUNK) {
                let mut found = [u64::MAX; CHUNK / 4];
                for part in (start..start + CHUNK as u64).step_by(found.len()) {
                    self.update(|shared| {
                        for (index, found) in (part..).zip(&mut found) {
                            let page = shared.index.unchecked_in(SlotId::new(device, index));
                            *found = page.map_or(u64::MAX, |page| page.0);
                        }
                    });
                    (found.into_iter().filter(|page| *page < below))
                        .try_for_each(|page| pages.push(page))?;
                }
                if pages.len() + CHUNK > room {
                    below = *pages.select_nth_unstable(room / 2).1;
                    pages.truncate(room / 2);
                }
                yield_now().await;
            }
        }
        pages.sort_unstable();
        Ok(pages)
    }

    /// Takes those of `pages` into service that are the same on the disk, and forgets the others. Returns how
    /// many are the same.
    async fn check(&self, pages: &[u64]) -> Result<u64> {
        let (disk, restores) = (&self.store.disk, self.with(|shared| Some(shared.restores)));
        let inside = pages
            .iter()
            .copied()
            .filter(|page| *page < disk.sectors() / PAGE_SECTORS);
        let (mut ours, mut wanted) = (
            Buffer::<P>::new(inside)?,
            Vec::<P, _>::with_capacity(pages.len())?,
        );
        let read = transfer::<P>(disk, Direction::Read, Origin::Background, |sink| {
            ours.pieces(u64::MAX, sink)
        });
        let is_read = self.store.note_result(read.await).is_ok();
        for page in pages.iter().copied().map(PageNo) {
            // A page that has been entered anew may have been written since the disk was read.
            let begin = |shared: &mut Shared<P>| {
                (Some(shared.restores) == restores)
                    .then(|| shared.index.begin_check(page, shared.healthy))?
            };
            if let Some((slot, checksum)) = self.with(begin) {
                let data = None;
                wanted.push(Wanted {
                    page,
                    slot,
                    checksum,
                    data,
                })?;
            }
        }
        if is_read {
            self.read_all(&mut wanted).await;
        }
        let mut same = 0;
        for Wanted {
            page,
            slot,
            checksum,
            data,
        } in wanted.iter()
        {
            let place = ours
                .0
                .binary_search_by_key(&page.0, |frame| frame.label())
                .ok();
            let pair = data.as_ref().zip(place.and_then(|place| ours.0.get(place)));
            let is_same = pair.is_some_and(|(theirs, ours)| theirs.data() == ours.data());
            self.update(|shared| shared.index.end_write(*slot, is_same.then_some(*checksum)));
            same += u64::from(is_same);
        }
        Ok(same)
    }
}
