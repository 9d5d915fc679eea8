//! Compares the run through rcache with the reference run through dm-linear.

use std::time::Duration;

use super::exceptions::{wait_for_an_idle_disk, wait_for_dirty_data};
use super::run::Report;
use super::script::{Script, Step};

/// A request may take this many times the job's worst latency in the reference run, plus [`SLACK`].
const LATENCY_FACTOR: u32 = 4;
/// A job may take this many times its duration in the reference run, plus [`SLACK`].
const TIME_FACTOR: u32 = 2;
const SLACK: Duration = Duration::from_millis(100);

/// A way in which rcache did worse than dm-linear.
pub struct Finding {
    /// `data`, `error` or `slow`
    pub kind: &'static str,
    pub text: String,
}

pub fn compare(
    script: &Script,
    reference: &Report,
    own: &Report,
    checks_speed: bool,
) -> Option<Finding> {
    let finding = |kind, text| Some(Finding { kind, text });
    if let Some(text) = &own.wrong_data {
        return finding("data", text.clone());
    }
    let jobs = || {
        own.fates
            .iter()
            .filter_map(|(index, fate)| match &script.0[*index] {
                (line, Step::Job(job)) => {
                    Some((index, line, job, fate, reference.fates.get(index)?))
                }
                _ => None,
            })
    };
    for (_, line, _, fate, usual) in jobs() {
        if let Some((kind, error)) = fate.errors.iter().find(|(kind, error)| {
            usual.latencies.contains_key(kind) && usual.errors.get(kind) != Some(error)
        }) {
            return finding("error", format!("{kind:?} of \"{line}\": {error}"));
        }
    }
    let is_timed = checks_speed && script.steps().any(|step| matches!(step, Step::Timed));
    let busy = jobs()
        .filter(|job| !job.2.idle)
        .map(|job| job.3.time)
        .max()
        .unwrap_or_default();
    for (_, line, job, fate, usual) in jobs().filter(|job| is_timed && !own.held.contains(job.0)) {
        let slack = SLACK + wait_for_an_idle_disk(job, busy);
        let worst = usual.latencies.values().max().copied().unwrap_or_default();
        for (kind, latency) in &fate.latencies {
            if *latency
                > worst * LATENCY_FACTOR + slack + wait_for_dirty_data(script, job, Some(*kind))
            {
                return finding(
                    "slow",
                    format!(
                        "{kind:?} of \"{line}\" takes up to {latency:.0?}, against {worst:.0?}"
                    ),
                );
            }
        }
        if fate.time > usual.time * TIME_FACTOR + slack + wait_for_dirty_data(script, job, None) {
            return finding(
                "slow",
                format!(
                    "\"{line}\" takes {:.0?}, against {:.0?}",
                    fate.time, usual.time
                ),
            );
        }
    }
    None
}
