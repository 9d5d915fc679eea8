// SPDX-License-Identifier: GPL-2.0

//! Repeats a measurement, and discards the rounds that other activity on the machine has disturbed.
//!
//! In a round every target runs once with each number of threads. Ratios are taken within a round, so
//! a change in the machine's speed between rounds cancels out.

use crate::load::{Load, Rate, Target};
use crate::setting;
use std::time::Duration;

/// A round is discarded if its threads lose more than this fraction of their time to other processes or the hypervisor.
const MOST_FOREIGN: f64 = 0.05;
/// A round is discarded if N threads are more than N times this factor faster than one thread. Slightly superlinear
/// scaling is plausible, because each core adds its own CPU cache. More than that means that the single-threaded run
/// was slowed by something that does not show as lost CPU time.
const MOST_SCALING: f64 = 1.15;
/// The measurement gives up after this multiple of the wanted number of rounds.
const MOST_ROUNDS_FACTOR: u64 = 4;

/// The rates of one round, indexed first by target and then by position in the list of thread counts.
pub type Round = Vec<Vec<Rate>>;

/// The lower quartile, the median and the upper quartile of a set of values.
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
        while (kept.len() as u64) < wanted
            && kept.len() as u64 + discarded < MOST_ROUNDS_FACTOR * wanted
        {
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
        // If fewer than half of the wanted rounds were kept, the machine is too busy to trust them. Discard them too.
        if (kept.len() as u64) < wanted.div_ceil(2) {
            discarded += std::mem::take(&mut kept).len() as u64;
        }
        Self { kept, discarded }
    }

    /// The quartiles of the values that `pick` extracts from the kept rounds. `None` if no round was kept, or if `pick`
    /// returns no value.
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
