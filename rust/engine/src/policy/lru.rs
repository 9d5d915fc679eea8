// SPDX-License-Identifier: GPL-2.0

//! Least recently used.

use super::{first_of, Pages, Policy};
use crate::access::Access;
use crate::page::Queue;
use crate::units::PageKey;

pub(crate) struct Lru;

impl Policy for Lru {
    fn place(&mut self, _: &impl Pages, _: PageKey) -> Queue {
        Queue::Main
    }

    fn observe(&mut self, pages: &mut impl Pages, access: &Access) {
        // New pages are the newest anyway.
        if u32::from(access.missed) != access.pages {
            pages.requeue_all(access.keys(), Queue::Main);
        }
    }

    fn victim<S: Pages>(&mut self, pages: &mut S) -> Option<S::Page> {
        first_of(pages, [Queue::Transient, Queue::Small, Queue::Main]).map(|(page, _)| page)
    }
}
