// SPDX-License-Identifier: GPL-2.0

//! Decides where writes to the backing device may be split.
//!
//! RAID 5 and 6 need a read-modify-write cycle to write part of a stripe. So rcache accepts requests as long as a full
//! stripe, and the destager splits long runs of dirty pages only at stripe boundaries.

use crate::block::Stripe;
use crate::units::{MAX_STRIPE_SECTORS, MAX_TRANSFER_SECTORS, PAGE_SECTORS};
use core::ops::Range;

/// Divides a disk into *spans*. A span is the smallest whole number of stripes that is at least one transfer (1 MiB)
/// long.
#[derive(Clone, Copy)]
pub(crate) struct Spans {
    pages: u64,
    /// How many pages of the first span lie before sector 0, for a disk (such as a partition) that starts in the middle
    /// of a stripe.
    offset: u64,
    /// For a parity RAID, whose stripe cache is limited: the stripe length in sectors, and the number of pages that the
    /// stripe cache can hold.
    collects: Option<(u64, u64)>,
}

impl Spans {
    pub(super) fn of(stripe: Option<Stripe>) -> Self {
        let is_usable = |stripe: &Stripe| {
            (1..=MAX_STRIPE_SECTORS).contains(&stripe.sectors)
                && (stripe.sectors | stripe.offset) % PAGE_SECTORS == 0
        };
        let Stripe {
            sectors,
            offset,
            depth,
        } = stripe.filter(is_usable).unwrap_or(Stripe {
            sectors: PAGE_SECTORS,
            offset: 0,
            depth: None,
        });
        Self {
            pages: MAX_TRANSFER_SECTORS.next_multiple_of(sectors) / PAGE_SECTORS,
            offset: offset % sectors / PAGE_SECTORS,
            collects: depth.map(|depth| (sectors, depth.saturating_mul(sectors / PAGE_SECTORS))),
        }
    }

    /// The length of a span in pages.
    pub(crate) fn pages(self) -> u64 {
        self.pages
    }

    /// Whether another span may be submitted while `in_flight` pages are being written, without overflowing the RAID's
    /// stripe cache. Always true while less than half a span is in flight.
    pub(crate) fn has_room(self, in_flight: u64) -> bool {
        in_flight < self.pages / 2
            || (self.collects).is_none_or(|(_, most)| in_flight + self.pages <= most)
    }

    /// Whether the disk is a parity RAID and a write of `sectors` is at least one stripe long, so that nothing is
    /// gained by waiting to merge it with adjacent writes.
    #[inline]
    pub(crate) fn fills_stripe(self, sectors: u64) -> bool {
        self.collects.is_some_and(|(stripe, _)| sectors >= stripe)
    }

    /// The page numbers of the span that contains `page`.
    pub(crate) fn around(self, page: u64) -> Range<u64> {
        let before = (page + self.offset) % self.pages;
        page.saturating_sub(before)..page + (self.pages - before)
    }
}
