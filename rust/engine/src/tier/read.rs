// SPDX-License-Identifier: GPL-2.0

//! Taking pages back from the tier. Whatever goes wrong, they are simply still missing.

use super::{checksum, index::SlotId, Condition, Tier};
use crate::device::{Claim, Device, Stat};
use crate::page::{Flags, Tally};
use crate::platform::{Direction, Platform};
use crate::remote::{Buffer, Fault, Remote, HEADER_PAGES};
use crate::sync::Section;
use crate::units::{Mask, Nanos, PageNo};
use crate::{mem::Vec, task::yield_now};

/// A page that has been taken out of the index.
#[derive(Clone, Copy)]
struct Taken {
    slot: SlotId,
    checksum: u32,
    page: PageNo,
}

impl<P: Platform> Tier<P> {
    /// Supplies what it can of a request's claimed pages, if its stream is short enough. Either way
    /// it has none of the held pages afterwards.
    pub(crate) async fn promote(&self, device: &Device<P>, claim: &mut Claim<'_, P>, stream: u64) {
        if self.is_random(stream) {
            let missing = claim
                .pages()
                .filter(|(_, page)| page.as_ref().is_none_or(|page| !page.missing().is_empty()));
            let missing = missing.count() as u64;
            // The request that follows is the page's first, not a sign of reuse.
            let hits = self.fetch(device, claim, Flags::UNASKED).await;
            let section = Section::enter();
            device.count(&section, Stat::TierHits, hits);
            device.count(&section, Stat::TierMisses, missing.saturating_sub(hits));
        } else {
            self.invalidate(claim.extent());
        }
    }

    /// As [`Tier::promote`], for a load in the background.
    pub(crate) async fn preload(&self, device: &Device<P>, claim: &mut Claim<'_, P>, flags: Flags) {
        if self.is_random(claim.extent().sectors()) {
            self.fetch(device, claim, flags | Flags::RANDOM).await;
        } else {
            self.invalidate(claim.extent());
        }
    }

    async fn fetch(&self, device: &Device<P>, claim: &mut Claim<'_, P>, flags: Flags) -> u64 {
        let extent = claim.extent();
        if self.with(|shared| {
            extent
                .pages()
                .any(|page| shared.index.contains(PageNo(page)))
        }) != Some(true)
        {
            return 0;
        }
        // What follows allocates.
        yield_now().await;
        let Ok(mut taken) = Vec::<P, Taken>::with_capacity(extent.page_count() as usize) else {
            self.invalidate(extent);
            return 0;
        };
        for (page, _) in claim.pages().filter(|(_, held)| held.is_some()) {
            if let Some((slot, checksum)) = self.with(|shared| shared.index.take(page)).flatten() {
                // There is room for every page.
                let _ = taken.push(Taken {
                    slot,
                    checksum,
                    page,
                });
            }
        }
        taken.sort_unstable_by_key(|taken| taken.slot);
        let (deadline, mut hits) = (P::now().saturating_add(self.deadline()), 0);
        let mut rest = &*taken;
        while let Some(member) = rest.first().map(|first| first.slot.member()) {
            let count = rest.partition_point(|taken| taken.slot.member() == member);
            let (group, later) = rest.split_at_checked(count).unwrap_or_default();
            if let Some(buffer) = self.read(device, member, group, deadline).await {
                hits += self.accept(device, claim, group, &buffer, flags);
            }
            self.with(|shared| {
                group
                    .iter()
                    .for_each(|taken| _ = shared.index.release(taken.slot))
            });
            rest = later;
        }
        hits
    }

    async fn read(
        &self,
        device: &Device<P>,
        member: usize,
        group: &[Taken],
        deadline: Nanos,
    ) -> Option<Buffer<P>> {
        let remote = self
            .healthy_remote(member)
            .filter(|_| P::now() < deadline)?;
        let buffer =
            Buffer::new(group.iter().map(|taken| HEADER_PAGES + taken.slot.index())).ok()?;
        let result = Remote::transfer(&remote, Direction::Read, buffer, deadline).await;
        if let Err(Fault::Io(error)) = result {
            self.fail(
                device,
                member,
                Condition::Failed,
                format_args!("a read failed ({error:?})"),
            );
        }
        result.ok()
    }

    /// Copies the pages of `buffer` that are what was written, and returns how many.
    fn accept(
        &self,
        device: &Device<P>,
        claim: &mut Claim<'_, P>,
        group: &[Taken],
        buffer: &Buffer<P>,
        flags: Flags,
    ) -> u64 {
        let (mut tally, mut hits) = (Tally::default(), 0);
        for (taken, frame) in group.iter().zip(buffer.0.iter()) {
            let member = taken.slot.member();
            if checksum(frame) != taken.checksum {
                self.fail(
                    device,
                    member,
                    Condition::Corrupt,
                    format_args!("it returned wrong data"),
                );
            } else if let Some(mut page) = claim
                .page(taken.page)
                .filter(|page| page.missing() == Mask::ALL)
            {
                page.data_mut(Mask::ALL).copy_from_slice(frame.data());
                page.update(&mut tally, |state| state.filled(Mask::ALL).with(flags));
                self.with(|shared| shared.member(member).map(|member| member.hits += 1));
                hits += 1;
            }
        }
        device.count_pages(&Section::enter(), tally);
        hits
    }
}
