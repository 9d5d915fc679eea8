// SPDX-License-Identifier: GPL-2.0

//! Prints the results as a table, or as JSON.

use anyhow::Result;
use serde::Serialize;

use super::replay::Outcome;
use super::summary::Summary;
use crate::base::output::{self, percent, ratio};
use crate::base::size::{human, PAGE};

/// Prints one JSON object if there is one outcome, and otherwise an array of such objects.
pub fn json(trace: &Summary, outcomes: &[Outcome]) -> Result<()> {
    #[derive(Serialize)]
    struct Object<'a> {
        #[serde(flatten)]
        outcome: &'a Outcome,
        trace: &'a Summary,
    }
    let objects = outcomes.iter().map(|outcome| Object { outcome, trace });
    match &objects.collect::<Vec<_>>()[..] {
        [object] => output::json(object),
        objects => output::json(&objects),
    }
}

pub fn table(name: &str, trace: &Summary, outcomes: &[Outcome]) -> Result<()> {
    let Some(first) = outcomes.first() else {
        return Ok(());
    };
    println!(
        "{name} {trace}\nPages of {} read and {} written\n",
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
