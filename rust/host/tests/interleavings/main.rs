// SPDX-License-Identifier: GPL-2.0

//! Tests the radix tree and the page states under the shuttle model checker, which may switch threads at any atomic
//! access.
//!
//! Run the tests with `cargo test -p rcache-host --features shuttle --test interleavings`. `SCALE=N` in the environment
//! explores N times as many schedules, and uses N as the seed.

mod cache;
mod tree;

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{thread, Config, FailurePersistence, Runner};

/// Runs `test` under `schedules` random schedules, and under as many PCT schedules, which have only a few preemptions.
fn explore(schedules: usize, test: fn()) {
    let scale = std::env::var("SCALE").map_or(1, |scale| scale.parse().expect("a number"));
    let (seed, schedules) = (scale as u64, schedules * scale);
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    config.silence_warnings = true;
    // The seed is enough to reproduce a failure, so do not save the failing schedule.
    config.failure_persistence = FailurePersistence::None;
    let random = RandomScheduler::new_from_seed(seed, schedules);
    Runner::new(random, config.clone()).run(test);
    Runner::new(PctScheduler::new_from_seed(seed, 4, schedules), config).run(test);
}

type Job = Box<dyn FnOnce() + Send>;

/// Runs each job on a thread of its own, and waits for all.
fn race<const N: usize>(jobs: [Job; N]) {
    for thread in jobs.map(thread::spawn) {
        thread.join().unwrap();
    }
}
