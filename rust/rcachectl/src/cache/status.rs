// SPDX-License-Identifier: GPL-2.0

//! A snapshot of a cache's state, read from sysfs. The field names are the keys of `--json`.

use std::collections::BTreeMap;

use anyhow::{bail, Context, Result};
use serde::Serialize;

use super::{settings, Cache};
use crate::base::host;
use crate::base::output::ratio;
use crate::base::size::PAGE;
use crate::fabric::client::Connection;
use crate::system::zram;

#[derive(Serialize)]
pub struct Snapshot {
    pub name: String,
    pub device: String,
    pub device_bytes: u64,
    pub backing: String,
    pub pool: Option<String>,
    pub state: String,
    pub read_only: bool,
    pub mode: String,
    pub policy: String,
    pub prefetch: String,
    pub size: u64,
    /// The bytes that the pool may use just now. Under memory pressure this is less than `size`.
    pub size_limit: u64,
    /// Why `size_limit` is below `size`: `pressure` or `no-memory`. It is `none` if the pool may
    /// use all of `size`.
    pub shortfall: String,
    pub pinned_bytes: u64,
    pub mirror: Option<Mirror>,
    pub tiers: Vec<TierStatus>,
    pub stats: Stats,
    pub settings: BTreeMap<&'static str, serde_json::Value>,
}

#[derive(Serialize)]
pub struct Mirror {
    pub device: String,
    /// The server's address, if the device is a `serve-memory` export.
    pub address: Option<String>,
    pub state: String,
    pub sync: String,
    pub fencing: String,
}

/// The state of one device of a cache's tier.
#[derive(Default, Serialize)]
pub struct TierStatus {
    pub device: String,
    /// The server's address, if the device is a `serve-memory` export.
    pub address: Option<String>,
    pub state: String,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub hits: u64,
    pub errors: u64,
    /// The kind of device: `memory`, `compressed` or `flash`.
    pub medium: Option<String>,
    pub persistent: bool,
    pub written_bytes: u64,
    /// The data that a persistent device still held from the last stop when it was added to the
    /// tier.
    pub restored_bytes: u64,
    /// The RAM that a zram device uses. This field and the next two are `None` for other devices.
    pub memory_bytes: Option<u64>,
    pub memory_limit_bytes: Option<u64>,
    /// The uncompressed size of the data, divided by `memory_bytes`.
    pub compression_ratio: Option<f64>,
}

/// The counters in the cache's `stats/` directory, by file name.
#[derive(Default, Serialize)]
pub struct Stats(BTreeMap<String, u64>);

fn server_of(node: &str) -> Option<String> {
    Connection::behind(node).map(|connection| connection.socket.to_string())
}

impl Snapshot {
    pub fn take(cache: &Cache) -> Result<Self> {
        let settings = settings::keys().into_iter().map(|key| {
            let text = cache.read(key)?;
            Ok((key, text.parse::<u64>().map_or(text.into(), Into::into)))
        });
        // Read `state` first: that read makes the module refresh the device's size and read-only
        // flag from the backing device.
        let (state, size) = (cache.read("state")?, cache.number("size")?);
        Ok(Self {
            name: cache.to_string(),
            device: cache.block.to_string(),
            device_bytes: cache.block.span()?.length,
            backing: cache.read("backing")?,
            pool: Some(cache.read("pool")?).filter(|pool| !pool.is_empty()),
            state,
            read_only: host::read(cache.block.attribute("ro")).is_ok_and(|flag| flag == "1"),
            mode: cache.read("mode")?,
            policy: cache.read("policy")?,
            prefetch: cache.read("prefetch")?,
            size,
            size_limit: cache.number("size_limit")?,
            shortfall: cache.read("shortfall")?,
            pinned_bytes: cache.number("pinned_bytes")?,
            mirror: cache
                .mirror()?
                .map(|device| Mirror::read(cache, device))
                .transpose()?,
            tiers: TierStatus::all(cache)?,
            stats: Stats::read(cache)?,
            settings: settings.collect::<Result<_>>()?,
        })
    }

    /// Takes a snapshot of each cache. A cache that is removed while it is being read is left out,
    /// and causes no error.
    pub fn take_all(caches: &[Cache]) -> Result<Vec<Self>> {
        let snapshots = caches.iter().filter_map(|cache| match Self::take(cache) {
            Err(_) if !cache.attribute("state").exists() => None,
            snapshot => Some(snapshot),
        });
        snapshots.collect()
    }

    pub fn healthy_tiers(&self) -> usize {
        self.tiers.iter().filter(|tier| tier.state == "ok").count()
    }
}

impl Mirror {
    fn read(cache: &Cache, device: String) -> Result<Self> {
        Ok(Self {
            address: server_of(&device),
            device,
            state: cache.read("mirror_state")?,
            sync: cache.read("mirror_sync")?,
            fencing: cache.read("fencing")?,
        })
    }
}

impl TierStatus {
    pub fn all(cache: &Cache) -> Result<Vec<Self>> {
        let parse = |line| Self::parse(line).with_context(|| format!("odd tier line \"{line}\""));
        let text = cache.read("tiers")?;
        let mut tiers = text.lines().map(parse).collect::<Result<Vec<_>>>()?;
        for line in cache.read("tier_media")?.lines() {
            let fields = Vec::from_iter(line.split_whitespace());
            let tier = tiers
                .iter_mut()
                .find(|tier| fields.first() == Some(&&*tier.device));
            if let (Some(tier), [_, medium, life, written, restored, ..]) = (tier, &fields[..]) {
                (tier.medium, tier.persistent) = (Some((*medium).into()), *life == "persistent");
                tier.written_bytes = written.parse::<u64>()? * PAGE;
                tier.restored_bytes = restored.parse::<u64>()? * PAGE;
            }
        }
        Ok(tiers)
    }

    fn parse(line: &str) -> Result<Self> {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [device, state, capacity, used, hits, errors, ..] = fields[..] else {
            bail!("too few fields");
        };
        let usage = zram::Usage::of(device);
        Ok(Self {
            device: device.into(),
            address: server_of(device),
            state: state.into(),
            capacity_bytes: capacity.parse::<u64>()? * PAGE,
            used_bytes: used.parse::<u64>()? * PAGE,
            hits: hits.parse()?,
            errors: errors.parse()?,
            memory_bytes: usage.map(|it| it.memory_bytes),
            memory_limit_bytes: usage.map(|it| it.limit_bytes).filter(|bytes| *bytes != 0),
            compression_ratio: usage.and_then(|it| ratio(it.data_bytes, it.memory_bytes)),
            ..Self::default()
        })
    }
}

impl Stats {
    fn read(cache: &Cache) -> Result<Self> {
        let names = host::names(cache.attribute("stats")).into_iter();
        let stats = names.map(|name| cache.stat(&name).map(|count| (name, count)));
        stats.collect::<Result<_>>().map(Self)
    }

    pub fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    /// Returns the counter `name`, which counts pages, converted to bytes.
    pub fn bytes(&self, name: &str) -> u64 {
        self.get(name).saturating_mul(PAGE)
    }

    /// Returns how much each counter has grown since the `earlier` reading.
    pub fn since(&self, earlier: &Self) -> Self {
        let grown = |name: &String| {
            (
                name.clone(),
                self.get(name).saturating_sub(earlier.get(name)),
            )
        };
        Self(self.0.keys().map(grown).collect())
    }

    /// Returns hits divided by all accesses. `of` selects the counters, and is `read`, `write` or
    /// `tier`.
    pub fn hit_ratio(&self, of: &str) -> Option<f64> {
        let hits = self.get(&format!("{of}_hits"));
        ratio(hits, hits + self.get(&format!("{of}_misses")))
    }

    pub fn prefetch_accuracy(&self) -> Option<f64> {
        // Cap the ratio at 1. Over an interval, the pages used can include pages that were
        // prefetched before the interval began.
        ratio(self.get("prefetch_used"), self.get("prefetched")).map(|ratio| ratio.min(1.0))
    }
}
