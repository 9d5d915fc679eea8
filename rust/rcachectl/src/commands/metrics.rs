// SPDX-License-Identifier: GPL-2.0

//! `rcachectl metrics`

use anyhow::Result;

use crate::cache::status::{Snapshot, TierStatus};
use crate::cache::Cache;

/// Each counter's file in `stats/`, its metric name and its help text.
const COUNTERS: &[(&str, &str, &str)] = &[
    (
        "read_hits",
        "read_hit_pages_total",
        "Pages that a read found in RAM",
    ),
    (
        "read_misses",
        "read_miss_pages_total",
        "Pages that a read did not find in RAM",
    ),
    (
        "write_hits",
        "write_hit_pages_total",
        "Pages that a write found in RAM",
    ),
    (
        "write_misses",
        "write_miss_pages_total",
        "Pages that a write did not find in RAM",
    ),
    (
        "bypassed",
        "bypassed_pages_total",
        "Missed pages that were not kept",
    ),
    (
        "evictions",
        "evicted_pages_total",
        "Pages pushed out of RAM",
    ),
    (
        "destaged",
        "destaged_pages_total",
        "Dirty pages written to the backing device",
    ),
    ("prefetched", "prefetched_pages_total", "Pages read ahead"),
    (
        "prefetch_used",
        "prefetch_used_pages_total",
        "Pages read ahead and then asked for",
    ),
    (
        "tier_hits",
        "tier_hit_pages_total",
        "Missed pages that the tier had",
    ),
    (
        "tier_misses",
        "tier_miss_pages_total",
        "Missed pages that the tier did not have",
    ),
    (
        "tier_errors",
        "tier_errors_total",
        "Tier transfers that failed, were late or were corrupt",
    ),
    (
        "mirror_writes",
        "mirror_writes_total",
        "Transfers to the mirror",
    ),
    (
        "mirror_records",
        "mirror_records_total",
        "Records written to the mirror",
    ),
    (
        "io_errors",
        "io_errors_total",
        "Failed transfers of the backing device",
    ),
];

/// A metric's name, its help text, and the function that reads its value.
type Metric<T> = (&'static str, &'static str, fn(&T) -> u64);

const GAUGES: &[Metric<Snapshot>] = &[
    ("healthy", "1 if the state is ok", |c| {
        u64::from(c.state == "ok")
    }),
    ("read_only", "1 if the cached device is read-only", |c| {
        u64::from(c.read_only)
    }),
    ("size_bytes", "RAM for the pool's cached data", |c| c.size),
    ("cached_bytes", "Data in RAM", |c| {
        c.stats.bytes("cached_pages")
    }),
    ("dirty_bytes", "Data not yet on the backing device", |c| {
        c.stats.bytes("dirty_pages")
    }),
    ("pinned_bytes", "Data that is never evicted", |c| {
        c.pinned_bytes
    }),
    ("metadata_bytes", "RAM other than cached data", |c| {
        c.stats.get("metadata_bytes")
    }),
    ("mirror_used_bytes", "Log not yet reclaimed", |c| {
        c.stats.get("mirror_used_bytes")
    }),
];

const TIER_DEVICES: &[Metric<TierStatus>] = &[
    ("tier_member_healthy", "1 if the member is in use", |t| {
        u64::from(t.state == "ok")
    }),
    (
        "tier_member_capacity_bytes",
        "Data that the member can hold",
        |t| t.capacity_bytes,
    ),
    (
        "tier_member_used_bytes",
        "Data that the member holds",
        |t| t.used_bytes,
    ),
    (
        "tier_member_hit_pages_total",
        "Pages read from the member",
        |t| t.hits,
    ),
    (
        "tier_member_written_bytes_total",
        "Data sent to the member",
        |t| t.written_bytes,
    ),
    (
        "tier_member_errors_total",
        "Failed transfers of the member",
        |t| t.errors,
    ),
];

/// Print every cache's counters in Prometheus's text format
///
/// A page is 4 KiB. The output suits node_exporter's textfile collector.
#[derive(clap::Args)]
pub struct Args {}

impl Args {
    pub fn run(self) -> Result<()> {
        let caches = Snapshot::take_all(&Cache::all())?;
        let device = |cache: &Snapshot| labels(&[("device", &cache.name)]);
        family(
            "info",
            "The cache's devices, settings and states",
            caches.iter().map(|c| (info(c), 1)),
        );
        for (name, help, value) in GAUGES {
            family(
                name,
                help,
                caches.iter().map(|cache| (device(cache), value(cache))),
            );
        }
        let drain_time = |cache: &Snapshot| cache.stats.get("drain_time_ms") as f64 / 1000.0;
        family(
            "drain_time_seconds",
            "About how long writing the dirty data would take",
            caches
                .iter()
                .map(|cache| (device(cache), drain_time(cache))),
        );
        for (stat, name, help) in COUNTERS {
            family(
                name,
                help,
                caches
                    .iter()
                    .map(|cache| (device(cache), cache.stats.get(stat))),
            );
        }
        for (name, help, value) in TIER_DEVICES {
            let tier_devices = caches.iter().flat_map(|cache| {
                let tier_device = |tier: &TierStatus| {
                    labels(&[("device", &cache.name), ("member", &tier.device)])
                };
                cache
                    .tiers
                    .iter()
                    .map(move |tier| (tier_device(tier), value(tier)))
            });
            family(name, help, tier_devices);
        }
        Ok(())
    }
}

fn info(cache: &Snapshot) -> String {
    labels(&[
        ("device", &cache.name),
        ("backing", &cache.backing),
        ("pool", cache.pool.as_deref().unwrap_or("")),
        ("mode", &cache.mode),
        ("policy", &cache.policy),
        ("prefetch", &cache.prefetch),
        ("state", &cache.state),
        (
            "mirror_state",
            cache.mirror.as_ref().map_or("none", |mirror| &mirror.state),
        ),
    ])
}

fn labels(pairs: &[(&str, &str)]) -> String {
    let escape = |value: &str| value.replace('\\', r"\\").replace('"', "\\\"");
    let pairs = pairs
        .iter()
        .map(|(name, value)| format!("{name}=\"{}\"", escape(value)));
    pairs.collect::<Vec<_>>().join(",")
}

fn family(name: &str, help: &str, samples: impl Iterator<Item = (String, impl std::fmt::Display)>) {
    let kind = if name.ends_with("_total") {
        "counter"
    } else {
        "gauge"
    };
    for (index, (labels, value)) in samples.enumerate() {
        if index == 0 {
            println!("# HELP rcache_{name} {help}.\n# TYPE rcache_{name} {kind}");
        }
        println!("rcache_{name}{{{labels}}} {value}");
    }
}
