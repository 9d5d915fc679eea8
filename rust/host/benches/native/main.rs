// SPDX-License-Identifier: GPL-2.0

//! The engine on this machine's own cores, where contention and cache misses show.
//!
//! `cargo bench -p rcache-host [-- [--json] [TEXT]]` runs the cases whose names contain `TEXT`. The
//! machine must be otherwise idle. `ROUNDS` and `ROUND_MS` in the environment set how often and how
//! long each case runs.

mod load;
mod manager;
mod prototype;

use load::{Load, Rate, Target};
use rcache_engine::platform::Op;
use serde_json::json;
use std::{env, thread, time::Duration};

const READ: Op = Op::Read;
const WRITE: Op = Op::Write { fua: false };
/// The pages that hits spread over: 64 MiB.
const SET: u64 = 1 << 14;
/// Misses spread over 1 TiB.
const DISK: u64 = 1 << 28;

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

fn is_wanted(case: &str) -> bool {
    let text = env::args().skip(1).find(|word| !word.starts_with("--"));
    text.is_none_or(|text| case.contains(&text))
}

fn loads() -> Vec<(&'static str, Load)> {
    let load = |op, pages, copies| Load { op, pages, copies };
    vec![
        ("read hits", load(READ, SET, true)),
        ("write hits", load(WRITE, SET, true)),
        ("write misses", load(WRITE, DISK, true)),
        ("read hits, one hot page", load(READ, 1, true)),
        ("write hits, one hot page", load(WRITE, 1, true)),
        ("read hits, no copy", load(READ, SET, false)),
        ("write hits, no copy", load(WRITE, SET, false)),
    ]
}

/// The median rate of each target with each number of threads. They take turns, so that a change in
/// the machine's speed affects all alike.
fn measure(load: Load, targets: &[&dyn Target], threads: &[usize]) -> Vec<Vec<Rate>> {
    let duration = Duration::from_millis(setting("ROUND_MS", 50));
    let mut samples = vec![vec![Vec::new(); threads.len()]; targets.len()];
    for _ in 0..setting("ROUNDS", 25) {
        for (target, samples) in targets.iter().zip(&mut samples) {
            for (threads, samples) in threads.iter().zip(samples) {
                samples.push(target.run(load, *threads, duration));
            }
        }
    }
    let median = |mut rates: Vec<Rate>| {
        rates.sort_by(|a, b| a.per_second.total_cmp(&b.per_second));
        rates[rates.len() / 2]
    };
    let medians = |samples: Vec<_>| samples.into_iter().map(median).collect();
    samples.into_iter().map(medians).collect()
}

fn main() {
    let as_json = env::args().any(|argument| argument == "--json");
    let say = |line: String| (!as_json).then(|| println!("{line}"));
    let cores = thread::available_parallelism()
        .map_or(2, usize::from)
        .max(2);
    let threads = Vec::from_iter((0..=cores.ilog2()).map(|power| 1 << power));

    let mut requests = Vec::new();
    let columns =
        "threads  M/s engine  scaling  busy cores  hits  M/s prototype  engine/prototype  bare copy scaling";
    say(format!("{:24}  {columns}", "4 KiB requests"));
    for (name, load) in loads().into_iter().filter(|(name, _)| is_wanted(name)) {
        let (engine, prototype) = (load::Engine::new(load), prototype::Prototype::new(SET));
        let targets: &[&dyn Target] = &[&engine, &prototype, &load::BareCopy::new()];
        let count = match load {
            // The baselines have no disk to miss to.
            Load { pages: DISK, .. } => 1,
            Load {
                op: READ,
                copies: true,
                ..
            } => 3,
            _ => 2,
        };
        let rates = measure(load, &targets[..count], &threads);
        for (index, (threads, rate)) in threads.iter().zip(&rates[0]).enumerate() {
            let scaling = rate.per_second / rates[0][0].per_second;
            let baseline = rates.get(1).map(|rates| rates[index].per_second);
            let lead = baseline.map(|baseline| rate.per_second / baseline);
            let ceiling = rates
                .get(2)
                .map(|rates| rates[index].per_second / rates[0].per_second);
            let cell = |value: Option<f64>| value.map_or("-".into(), |it| format!("{it:.2}"));
            say(format!(
                "{name:24}  {threads:7}  {:10.2}  {scaling:7.2}  {:10.2}  {:3.0}%  {:>13}  {:>16}  {:>17}",
                rate.per_second / 1e6,
                rate.busy_cores,
                rate.hit_ratio * 100.0,
                cell(baseline.map(|baseline| baseline / 1e6)),
                cell(lead),
                cell(ceiling),
            ));
            requests.push(json!({
                "load": name,
                "threads": threads,
                "per_second": rate.per_second,
                "scaling": scaling,
                "busy_cores": rate.busy_cores,
                "hit_ratio": rate.hit_ratio,
                "prototype_per_second": baseline,
                "over_prototype": lead,
                "bare_copy_scaling": ceiling,
            }));
        }
    }

    let mut background = Vec::new();
    say(format!(
        "\n{:24}  policy   ns per event",
        "Background threads"
    ));
    for (event, policy, nanos) in manager::costs() {
        say(format!("{event:24}  {policy:7}  {nanos:12.1}"));
        background.push(json!({ "event": event, "policy": policy, "nanoseconds": nanos }));
    }
    if as_json {
        let results = json!({ "cores": cores, "requests": requests, "background": background });
        println!("{results:#}");
    }
}
