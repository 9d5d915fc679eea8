// SPDX-License-Identifier: GPL-2.0

//! Where writes to the backing device may be cut.
//!
//! RAID 5 and 6 have to read before they can write a part of a stripe. So a request may be as long as a
//! stripe, and the destager cuts long runs only between stripes.

use crate::block::Stripe;
use crate::units::{MAX_STRIPE_SECTORS, MAX_TRANSFER_SECTORS, PAGE_SECTORS};
use core::ops::Range;

/// Divides a disk into spans of whole stripes, each at least one transfer long.
#[derive(Clone, Copy)]
pub(crate) struct Spans {
    pages: u64,
    /// The pages of the first span that lie before the start of the disk.
    offset: u64,
    /// The sectors of a stripe, and the pages that the disk can collect at once, if that is limited.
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

    /// The pages of one span.
    pub(crate) fn pages(self) -> u64 {
        self.pages
    }

    /// Whether the disk has room to collect another span while `in_flight` pages are being written.
    pub(crate) fn has_room(self, in_flight: u64) -> bool {
        in_flight < self.pages / 2
            || (self.collects).is_none_or(|(_, most)| in_flight + self.pages <= most)
    }

    /// Whether a write of so many `sectors` can gain nothing from waiting for its neighbours.
    #[inline]
    pub(crate) fn fills_stripe(self, sectors: u64) -> bool {
        self.collects.is_some_and(|(stripe, _)| sectors >= stripe)
    }

    /// The span that has `page`.
    pub(crate) fn around(self, page: u64) -> Range<u64> {
        let before = (page + self.offset) % self.pages;
        page.saturating_sub(before)..page + (self.pages - before)
    }
}
