// SPDX-License-Identifier: GPL-2.0

//! The results as a table.

use anyhow::Result;

use super::{replay::Outcome, trace::Summary};
use crate::output::{self, percent, ratio};
use crate::size::{human, PAGE};

pub fn table(name: &str, trace: &Summary, outcomes: &[Outcome]) -> Result<()> {
    let Some(first) = outcomes.first() else {
        return Ok(());
    };
    let devices = match trace.devices {
        1 => String::new(),
        count => format!(" to {count} devices, which share the cache"),
    };
    println!(
        "{name} ({}): {} requests{devices}; pages of {} read and {} written\n",
        trace.format,
        trace.requests,
        human(first.pages_read * PAGE),
        human(first.pages_written * PAGE),
    );
    let header = "SIZE\tPAGES\tPOLICY\tPREFETCH\tMISSES\tREAD HITS\tDISK READS\tPREFETCHED\tUSED";
    let rows = outcomes.iter().map(|outcome| {
        let cells = [
            human(outcome.size),
            outcome.pages.to_string(),
            outcome.policy.clone(),
            outcome.prefetch.clone(),
            percent(outcome.miss_ratio),
            percent(outcome.read_hit_ratio),
            human(outcome.disk_pages_read * PAGE),
            human(outcome.prefetched * PAGE),
            percent(ratio(outcome.prefetch_used, outcome.prefetched)),
        ];
        cells.join("\t")
    });
    output::table([header.to_owned()].into_iter().chain(rows))
}
