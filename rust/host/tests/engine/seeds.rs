// SPDX-License-Identifier: GPL-2.0

//! Runs a test once for each of its seeds.

use std::{env, ops::Range, thread};

/// Names the seed while a failure unwinds.
struct Reporter(u64);

impl Drop for Reporter {
    fn drop(&mut self) {
        if thread::panicking() {
            let (seed, thread) = (self.0, thread::current());
            let test = thread.name().unwrap_or_default();
            eprintln!("to repeat: SEEDS={seed} TRACE=1 cargo test -p rcache-host {test}");
        }
    }
}

/// `SEEDS` is one seed, or `FIRST..END`.
fn chosen() -> Option<Range<u64>> {
    let text = env::var("SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is N or FIRST..END");
    Some(match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

/// Calls `test` with the first `count` seeds, or with those that the environment names.
pub fn each(count: u64, mut test: impl FnMut(u64)) {
    for seed in chosen().unwrap_or(0..count) {
        let _reporter = Reporter(seed);
        fastrand::seed(seed);
        test(seed);
    }
}

/// One of `choices`.
pub fn pick<T: Clone>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())].clone()
}
