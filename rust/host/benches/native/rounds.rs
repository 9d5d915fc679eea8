// SPDX-License-Identifier: GPL-2.0

//! Repeats a measurement, and leaves out the rounds that something else has disturbed.
//!
//! In a round every target runs once with each number of threads. Ratios are taken within a round, so
//! a change in the machine's speed between rounds cancels out.

use crate::load::{Load, Rate, Target};
use crate::setting;
use std::time::Duration;

/// The share of a thread's time that may go to other processes or to the host.
const MOST_FOREIGN: f64 = 0.05;
/// A rate may grow by this much more than its threads do, from their cores' own caches. Beyond that,
/// the run with one thread was slowed by something that does not show as lost time.
const MOST_SCALING: f64 = 1.15;
/// It gives up after so many times the rounds that are wanted.
const TIMEOUT: u64 = 4;

/// The rates of each target, with each number of threads.
pub type Round = Vec<Vec<Rate>>;

/// The median of some values, and the quartiles around it.
#[derive(Clone, Copy)]
pub struct Spread {
    pub low: f64,
    pub median: f64,
    pub high: f64,
}

pub struct Rounds {
    kept: Vec<Round>,
    pub discarded: u64,
}

fn is_disturbed(rates: &[Rate], threads: &[usize]) -> bool {
    rates.iter().zip(threads).any(|(rate, threads)| {
        let threads = *threads as f64;
        rate.foreign > MOST_FOREIGN
            || rate.per_second > MOST_SCALING * threads * rates[0].per_second
    })
}

impl Rounds {
    pub fn measure(load: Load, targets: &[&dyn Target], threads: &[usize]) -> Self {
        let duration = Duration::from_millis(setting("ROUND_MS", 50));
        let (wanted, mut kept, mut discarded) = (setting("ROUNDS", 21), Vec::new(), 0);
        while (kept.len() as u64) < wanted && kept.len() as u64 + discarded < TIMEOUT * wanted {
            let run = |target: &&dyn Target| {
                Vec::from_iter(
                    threads
                        .iter()
                        .map(|count| target.run(load, *count, duration)),
                )
            };
            let round: Round = targets.iter().map(run).collect();
            match round.iter().any(|rates| is_disturbed(rates, threads)) {
                true => discarded += 1,
                false => kept.push(round),
            }
        }
        // A few survivors of a busy machine are no sample.
        if (kept.len() as u64) < wanted.div_ceil(2) {
            discarded += std::mem::take(&mut kept).len() as u64;
        }
        Self { kept, discarded }
    }

    /// The spread of what `pick` takes from each round, unless all were discarded or it takes nothing.
    pub fn spread(&self, pick: impl Fn(&Round) -> Option<f64>) -> Option<Spread> {
        let mut values: Vec<f64> = self.kept.iter().filter_map(pick).collect();
        values.sort_by(f64::total_cmp);
        let quarter = |n: usize| values.get(values.len() * n / 4).copied();
        Some(Spread {
            low: quarter(1)?,
            median: quarter(2)?,
            high: quarter(3)?,
        })
    }
}
