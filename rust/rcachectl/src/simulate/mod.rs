// SPDX-License-Identifier: GPL-2.0

//! `rcachectl simulate`: reads a block trace once, and replays it through the same engine that the
//! kernel module runs.

mod diagnostics;
mod format;
mod input;
mod plot;
mod replay;
mod report;
mod summary;
mod trace;

use std::path::PathBuf;

use anyhow::{ensure, Context, Result};

use crate::base::error::fail;
use crate::base::host;
use crate::base::size::{Size, PAGE};
use crate::base::spelling::choose;
use crate::cache::settings::{Setting, POLICIES, PREFETCHERS};
use replay::Scenario;

/// The simulator's approximate memory use for each cached page. It stores only metadata.
const BYTES_PER_PAGE: u64 = 100;

/// Replay a block trace, and tell what a cache would have hit
///
/// It runs the module's engine without moving data, and needs neither the module nor root. Give
/// several sizes, policies or prefetchers, with commas between, to compare them in one pass.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rcachectl simulate sda.blkparse --size 1G
  rcachectl simulate disk.csv.xz --size 256M,1G,4G --policy lru,adaptive --svg curve.svg
  rcachectl simulate io.tsv --pages 50000 --columns offset=lba,length=bytes,op=type --offset-unit 512")]
pub struct Args {
    /// Plain, gzip, bzip2, xz or zstd; - is standard input
    trace: PathBuf,
    /// Simulate the module with this much RAM, and its default settings
    #[arg(long, value_delimiter = ',', required_unless_present = "pages")]
    #[arg(value_parser = |text: &str| text.parse::<Size>()?.bytes())]
    size: Vec<u64>,
    /// Simulate the policy alone, on this many 4 KiB pages: every stream is kept, and no prefetch by default
    #[arg(long, value_delimiter = ',', conflicts_with = "size", value_parser = clap::value_parser!(u64).range(1..1 << 40))]
    pages: Vec<u64>,
    /// adaptive, s3fifo, lru or hotspot [default: adaptive]
    #[arg(long, value_delimiter = ',', value_parser = |text: &str| choose(text, POLICIES))]
    policy: Vec<&'static str>,
    /// off, sequential, markov or both [default: both with --size, off with --pages]
    #[arg(long, value_delimiter = ',', value_parser = |text: &str| choose(text, PREFETCHERS))]
    prefetch: Vec<&'static str>,
    /// Any other setting of `rcachectl set`; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Setting>,
    /// Print JSON: an object, or an array of them for a sweep
    #[arg(long)]
    json: bool,
    /// Also plot the miss ratios
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    layout: format::Layout,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let scenarios = self.scenarios()?;
        let name = input::name(&self.trace);
        let mut trace = trace::Trace::open(&self.trace, &self.layout)?;
        let outcomes = replay::run(&scenarios, || trace.next_batch())?;
        let summary = trace.finish()?;
        if let Some(path) = &self.svg {
            std::fs::write(path, plot::svg(&name, &outcomes))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        match self.json {
            true => report::json(&summary, &outcomes),
            false => report::table(&name, &summary, &outcomes),
        }
    }

    fn scenarios(&self) -> Result<Vec<Scenario>> {
        for Setting { key, .. } in &self.set {
            ensure!(
                !["size", "policy", "prefetch"].contains(key),
                "give {key} as --{key}"
            );
        }
        let policy_alone = self.size.is_empty();
        let sizes = self.size.iter().map(|bytes| bytes / PAGE);
        let mut sizes: Vec<_> = sizes.chain(self.pages.iter().copied()).collect();
        sizes.sort_unstable();
        sizes.dedup();
        // If the user gave no value, run one scenario with `default`. `None` there means the
        // engine's own default.
        let choices = |given: &[&'static str], default| match given {
            [] => vec![default],
            _ => given.iter().copied().map(Some).collect(),
        };
        let mut scenarios = Vec::new();
        for pages in sizes {
            for policy in choices(&self.policy, None) {
                for prefetch in choices(&self.prefetch, policy_alone.then_some("off")) {
                    scenarios.push(Scenario {
                        pages,
                        policy_alone,
                        policy,
                        prefetch,
                        settings: self.set.clone(),
                    });
                }
            }
        }
        // Refuse only if full caches would need more than 16 times the machine's RAM. A trace may
        // touch far fewer pages than a cache can hold.
        let pages = scenarios.iter().map(|scenario| scenario.pages);
        let needed = pages
            .fold(0, u64::saturating_add)
            .saturating_mul(BYTES_PER_PAGE);
        if host::memory("MemTotal").is_ok_and(|total| needed / 16 > total) {
            fail!("this machine has too little memory to simulate caches that large";
                "ask for fewer or smaller ones");
        }
        Ok(scenarios)
    }
}
