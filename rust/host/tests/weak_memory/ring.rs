// SPDX-License-Identifier: GPL-2.0

//! Checks that records pass through the ring buffer intact and in order, even when a slot is reused.

use crate::{explore, platform::Loom, race};
use rcache_engine::sync::Ring;
use std::{cell::RefCell, sync::Arc};

struct Fixture {
    ring: Ring<Loom, 2>,
    pushed: RefCell<Vec<[u64; 2]>>,
    taken: RefCell<Vec<[u64; 2]>>,
}

impl Fixture {
    fn produce(&self) {
        for record in [[1, 2], [3, 4], [5, 6]] {
            if self.ring.push(record).is_some() {
                self.pushed.borrow_mut().push(record);
            }
        }
    }

    fn consume(&self) {
        for _ in 0..2 {
            self.ring.drain(|record| {
                self.taken.borrow_mut().push(record);
                true
            });
        }
    }
}

#[test]
#[allow(clippy::arc_with_non_send_sync)] // All of loom's threads run on one OS thread.
fn records_arrive_whole() {
    explore(|| {
        let it = Arc::new(Fixture {
            ring: Ring::new(1).unwrap(),
            pushed: RefCell::default(),
            taken: RefCell::default(),
        });
        race(&it, Fixture::consume, Fixture::produce);
        it.consume();
        assert_eq!(it.taken, it.pushed);
    });
}
