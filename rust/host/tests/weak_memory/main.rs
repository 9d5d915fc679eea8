// SPDX-License-Identifier: GPL-2.0

//! The orderings of the tree, the page state, the hazard pointers and the ring, checked by loom.
//!
//! Unlike shuttle, loom lets a load return any value that the memory model allows, as an arm64 may.
//! It also fails on two accesses to a [`Data`] that nothing orders. `scripts/weaken-orderings` shows
//! that they can fail.

mod page;
mod platform;
mod ring;
mod tree;

use loom::{cell::UnsafeCell, thread};
use std::{cell::Cell, sync::Arc};

thread_local! {
    /// Whether [`race`] starts its second party first. All of loom's threads share this.
    static IS_SWAPPED: Cell<bool> = const { Cell::new(false) };
}

/// Explores `test` with up to three preemptions, or as many as `LOOM_MAX_PREEMPTIONS` says.
///
/// loom finds few schedules in which the second thread overtakes a load of the first, so each party
/// goes first once.
fn explore(test: fn()) {
    for is_swapped in [false, true] {
        IS_SWAPPED.set(is_swapped);
        let mut model = loom::model::Builder::new();
        model.preemption_bound.get_or_insert(3);
        model.max_branches = 20_000;
        model.check(test);
    }
}

/// Runs the two on different CPUs, and waits for both.
fn race<T: 'static>(shared: &Arc<T>, mut first: fn(&T), mut second: fn(&T)) {
    if IS_SWAPPED.get() {
        std::mem::swap(&mut first, &mut second);
    }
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
