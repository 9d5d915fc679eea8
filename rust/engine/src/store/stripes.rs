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
}

impl Spans {
    pub(super) fn of(stripe: Option<Stripe>) -> Self {
        let is_usable = |stripe: &Stripe| {
            (1..=MAX_STRIPE_SECTORS).contains(&stripe.sectors)
                && (stripe.sectors | stripe.offset) % PAGE_SECTORS == 0
        };
        let Stripe { sectors, offset } = stripe.filter(is_usable).unwrap_or(Stripe {
            sectors: PAGE_SECTORS,
            offset: 0,
        });
        Self {
            pages: MAX_TRANSFER_SECTORS.next_multiple_of(sectors) / PAGE_SECTORS,
            offset: offset % sectors / PAGE_SECTORS,
        }
    }

    /// The pages of one span.
    pub(crate) fn pages(self) -> u64 {
        self.pages
    }

    /// The span that has `page`.
    pub(crate) fn around(self, page: u64) -> Range<u64> {
        let before = (page + self.offset) % self.pages;
        page.saturating_sub(before)..page + (self.pages - before)
    }
}
