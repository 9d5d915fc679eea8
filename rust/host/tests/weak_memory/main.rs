// SPDX-License-Identifier: GPL-2.0

//! The orderings of the tree, the page state, the hazard pointers and the ring, checked by loom.
//!
//! Unlike shuttle, loom lets a load return any value that the memory model allows, as an arm64 may.
//! It also fails on two accesses to a [`Data`] that nothing orders. `make test-loom` runs these.

mod page;
mod platform;
mod ring;
mod tree;

use loom::{cell::UnsafeCell, thread};
use std::sync::Arc;

/// Explores `test` with up to three preemptions, or as many as `LOOM_MAX_PREEMPTIONS` says.
fn explore(test: fn()) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(3);
    model.max_branches = 20_000;
    model.check(test);
}

/// Runs `first` on this CPU and `second` on the other, and waits for both.
fn race<T: 'static>(shared: &Arc<T>, first: fn(&T), second: fn(&T)) {
    let theirs = shared.clone();
    let other = thread::spawn(move || {
        platform::move_to_second_cpu();
        second(&theirs);
    });
    first(shared);
    other.join().unwrap();
}

/// Stands for memory that is not atomic, such as a page's data.
struct Data(UnsafeCell<u64>);

// SAFETY: loom runs one thread at a time, and fails before a racing access happens.
unsafe impl Sync for Data {}

impl Data {
    fn new(value: u64) -> Self {
        Self(UnsafeCell::new(value))
    }

    fn get(&self) -> u64 {
        // SAFETY: As for `Sync`.
        self.0.with(|value| unsafe { *value })
    }

    fn set(&self, new: u64) {
        // SAFETY: As for `Sync`.
        self.0.with_mut(|value| unsafe { *value = new });
    }
}
