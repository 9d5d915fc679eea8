// SPDX-License-Identifier: GPL-2.0

//! Runs a test once for each random seed in a range.

use std::{env, ops::Range, thread};

/// When dropped during a panic, prints the command that repeats the test with the failing seed.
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

/// The seeds in the environment variable `SEEDS`, if it is set. Its value is one seed, or `FIRST..END`.
fn chosen() -> Option<Range<u64>> {
    let text = env::var("SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is N or FIRST..END");
    Some(match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

/// Calls `test` with each seed in `0..count`, or with the seeds in the environment variable `SEEDS`.
pub fn each(count: u64, mut test: impl FnMut(u64)) {
    for seed in chosen().unwrap_or(0..count) {
        let _reporter = Reporter(seed);
        fastrand::seed(seed);
        test(seed);
    }
}

/// A random element of `choices`.
pub fn pick<T: Clone>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())].clone()
}
