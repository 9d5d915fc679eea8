// SPDX-License-Identifier: GPL-2.0

//! `rcachectl top`

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure, Result};
use console::Term;
use serde::Serialize;

use crate::base::host;
use crate::base::output::{self, percent};
use crate::base::size::human;
use crate::cache::status::Snapshot;
use crate::cache::Cache;

const HEADER: &str =
    "NAME\tREAD/S\tWRITE/S\tBYTES/S\tHIT\tCACHED\tDIRTY\tPREFETCH\tTIER\tMIRROR\tSTATE\tDRAIN";

/// Watch the caches' traffic and health
///
/// Each figure covers the last interval. HIT is the share of read pages found in RAM, PREFETCH the
/// share of prefetched pages that were used, and TIER the number of healthy tier devices and the
/// tier's hit ratio. DRAIN is about how long writing the dirty data would take. Ctrl-C ends the
/// command.
#[derive(clap::Args)]
pub struct Args {
    /// [default: all]
    #[arg(value_name = "CACHE")]
    caches: Vec<String>,
    /// Seconds between updates
    #[arg(short = 'd', long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    interval: Duration,
    /// Stop after this many updates
    #[arg(short = 'n', long)]
    count: Option<u64>,
    /// Print one line of JSON for each update
    #[arg(long)]
    json: bool,
}

fn seconds(text: &str) -> Result<Duration> {
    let interval = Duration::try_from_secs_f64(text.parse()?)?;
    ensure!(
        interval >= Duration::from_millis(10),
        "the shortest interval is 0.01"
    );
    Ok(interval)
}

struct Sample {
    at: Instant,
    reads: u64,
    writes: u64,
    sectors: u64,
    cache: Snapshot,
}

#[derive(Serialize)]
struct Rates<'a> {
    name: &'a str,
    read_iops: f64,
    write_iops: f64,
    bytes_per_second: f64,
    read_hit_ratio: Option<f64>,
    cached_bytes: u64,
    dirty_bytes: u64,
    drain_time_ms: u64,
    prefetch_accuracy: Option<f64>,
    tier_members: usize,
    tier_members_ok: usize,
    tier_hit_ratio: Option<f64>,
    mirror_state: &'a str,
    state: &'a str,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let terminal = Term::stdout();
        let mut before = self.sample()?;
        for _ in 0..self.count.unwrap_or(u64::MAX) {
            thread::sleep(self.interval);
            let now = self.sample()?;
            let rates = now
                .iter()
                .filter_map(|(id, now)| Some(now.since(before.get(id)?)));
            if self.json {
                println!("{}", serde_json::to_string(&rates.collect::<Vec<_>>())?);
            } else {
                if terminal.is_term() && self.count != Some(1) {
                    terminal.clear_screen()?;
                }
                output::table(
                    [HEADER.into()]
                        .into_iter()
                        .chain(rates.map(|rates| rates.row())),
                )?;
            }
            before = now;
        }
        Ok(())
    }

    fn sample(&self) -> Result<BTreeMap<u32, Sample>> {
        // Skip a cache that cannot be read, because it may have just been removed.
        let sample = |cache: &Cache| Some((cache.id, Sample::take(cache).ok()?));
        Ok(Cache::select(&self.caches)?
            .iter()
            .filter_map(sample)
            .collect())
    }
}

impl Sample {
    fn take(cache: &Cache) -> Result<Self> {
        let (text, at) = (host::read(cache.block.attribute("stat"))?, Instant::now());
        let fields = text
            .split_whitespace()
            .map(str::parse)
            .collect::<Result<Vec<u64>, _>>()?;
        let [reads, _, sectors_read, _, writes, _, sectors_written, ..] = fields[..] else {
            bail!("{cache} has no I/O statistics");
        };
        let sectors = sectors_read + sectors_written;
        Ok(Self {
            at,
            reads,
            writes,
            sectors,
            cache: Snapshot::take(cache)?,
        })
    }

    fn since(&self, earlier: &Self) -> Rates<'_> {
        let seconds = (self.at - earlier.at).as_secs_f64();
        let rate = |now: u64, then| now.saturating_sub(then) as f64 / seconds;
        let (cache, grown) = (&self.cache, self.cache.stats.since(&earlier.cache.stats));
        Rates {
            name: &cache.name,
            read_iops: rate(self.reads, earlier.reads),
            write_iops: rate(self.writes, earlier.writes),
            bytes_per_second: rate(self.sectors, earlier.sectors) * 512.0,
            read_hit_ratio: grown.hit_ratio("read"),
            cached_bytes: cache.stats.bytes("cached_pages"),
            dirty_bytes: cache.stats.bytes("dirty_pages"),
            drain_time_ms: cache.stats.get("drain_time_ms"),
            prefetch_accuracy: grown.prefetch_accuracy(),
            tier_members: cache.tiers.len(),
            tier_members_ok: cache.healthy_tiers(),
            tier_hit_ratio: grown.hit_ratio("tier"),
            mirror_state: cache.mirror.as_ref().map_or("none", |mirror| &mirror.state),
            state: &cache.state,
        }
    }
}

impl Rates<'_> {
    fn row(&self) -> String {
        let tier = match self.tier_members {
            0 => "none".into(),
            all => format!(
                "{}/{all} {}",
                self.tier_members_ok,
                percent(self.tier_hit_ratio)
            ),
        };
        [
            self.name.into(),
            format!("{:.0}", self.read_iops),
            format!("{:.0}", self.write_iops),
            human(self.bytes_per_second as u64),
            percent(self.read_hit_ratio),
            human(self.cached_bytes),
            human(self.dirty_bytes),
            percent(self.prefetch_accuracy),
            tier,
            self.mirror_state.into(),
            self.state.into(),
            output::seconds(self.drain_time_ms),
        ]
        .join("\t")
    }
}
