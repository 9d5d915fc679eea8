// SPDX-License-Identifier: GPL-2.0

//! Uses loom to check the memory orderings of the radix tree, the page state, the hazard pointers and the ring buffer.
//!
//! Unlike shuttle, loom lets a load return any value that the memory model allows, as an arm64 CPU may. loom also fails
//! a test on a data race: two conflicting accesses to a [`Data`] with no happens-before order.
//! `scripts/weaken-orderings` weakens the engine's orderings one at a time, to show that these tests can fail.

mod page;
mod platform;
mod ring;
mod tree;

use loom::{cell::UnsafeCell, thread};
use std::{cell::Cell, sync::Arc};

thread_local! {
    /// Whether [`race`] swaps its two functions. All of loom's threads run on one OS thread, and share this variable.
    static IS_SWAPPED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `test` under every schedule with up to three preemptions, or as many as `LOOM_MAX_PREEMPTIONS` allows.
///
/// loom finds few schedules in which the second thread runs ahead of a load by the first thread. So the test is
/// explored twice, with the two functions of [`race`] in either order.
fn explore(test: fn()) {
    for is_swapped in [false, true] {
        IS_SWAPPED.set(is_swapped);
        let mut model = loom::model::Builder::new();
        model.preemption_bound.get_or_insert(3);
        model.max_branches = 20_000;
        model.check(test);
    }
}

/// Runs `first` and `second` concurrently on different CPUs, and waits for both.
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

/// Represents non-atomic memory, such as a page's data. loom checks every access to it for races.
struct Data(UnsafeCell<u64>);

// SAFETY: loom runs one thread at a time, and fails before a racing access happens.
unsafe impl Sync for Data {}

impl Data {
    fn new(value: u64) -> Self {
        Self(UnsafeCell::new(value))
    }

    fn get(&self) -> u64 {
        // SAFETY: loom runs one thread at a time, and fails before a racing access happens.
        self.0.with(|value| unsafe { *value })
    }

    fn set(&self, new: u64) {
        // SAFETY: loom runs one thread at a time, and fails before a racing access happens.
        self.0.with_mut(|value| unsafe { *value = new });
    }
}
