// SPDX-License-Identifier: GPL-2.0

//! Finds settings that parse correctly but cannot work, such as a value out of range or a device
//! that is used twice.
//!
//! Only `rcachectl check` runs this review. A start applies what it can, so that one wrong setting
//! does not keep a disk from being mounted.

use std::path::Path;

use rcache_engine::control::{self, Options};

use super::{CacheEntry, Config, Entry, Item, Problem};
use crate::base::host;
use crate::base::size::{human, Size};
use crate::cache::settings::{Setting, Value};
use crate::cache::{backing, validate};
use crate::fabric::export::MIN_EXPORT_BYTES;
use crate::setup::endpoint::Endpoint;

#[derive(Default)]
pub struct Review {
    /// Problems that keep a cache or an export from starting, or that put data at risk.
    pub errors: Vec<Problem>,
    /// Settings that cannot take effect. The cache starts without them.
    pub ignored: Vec<Problem>,
    /// Problems with which everything starts, but perhaps not as the user intended.
    pub warnings: Vec<Problem>,
}

/// Builds a problem with `key` of `entry`. It has the key's line number, or the table's if the
/// table lacks that key.
fn problem(entry: &Entry, key: &str, message: impl std::fmt::Display) -> Problem {
    let line = entry.key_lines.iter().find(|(own, _)| *own == key);
    Problem {
        line: line.map_or(entry.line, |(_, line)| *line),
        table: Some(entry.name.clone()),
        message: format!("{key}: {message}"),
    }
}

/// Converts a size to bytes, so that `25%` and `2G` can be compared. Other values are returned
/// unchanged.
fn resolved(setting: &Setting) -> Value {
    match setting.value {
        Value::Size(size) => size.bytes().map_or(setting.value, Value::Number),
        value => value,
    }
}

fn amount(cache: &CacheEntry, key: &str) -> Option<u64> {
    match resolved(cache.spec.setting(key)?) {
        Value::Number(amount) => Some(amount),
        _ => None,
    }
}

/// Whether two endpoints share any sectors. If a device is not present now, the two paths are
/// compared as text.
fn overlap(one: &Endpoint, other: &Endpoint) -> bool {
    let open = |path: &Path| backing::open(path).ok();
    match (one, other) {
        _ if one == other => true,
        (Endpoint::Device(one), Endpoint::Device(other)) => match (open(one), open(other)) {
            (Some(one), Some(other)) => one.overlaps(&other),
            _ => is_partition_link(one, other) || is_partition_link(other, one),
        },
        _ => false,
    }
}

/// Whether `partition` is the link `disk` followed by `-partN`, which is how udev names a partition
/// of that disk.
fn is_partition_link(partition: &Path, disk: &Path) -> bool {
    let name = partition.to_string_lossy();
    let parts = name.rsplit_once("-part");
    parts.is_some_and(|(stem, number)| Path::new(stem) == disk && number.parse::<u32>().is_ok())
}

impl Review {
    pub fn of(config: &Config) -> Self {
        let mut review = Self::default();
        let mut caches = Vec::new();
        for (index, entry) in config.entries.iter().enumerate() {
            match &entry.item {
                Item::Cache(cache) => {
                    review.values(entry, cache);
                    review.root(entry, cache);
                    caches.push((entry, cache));
                }
                Item::Export(_) => review.export(entry, &config.entries[..index]),
            }
        }
        review.roles(&caches);
        review.pools(&caches);
        review.errors.sort_by_key(|problem| problem.line);
        review.ignored.sort_by_key(|problem| problem.line);
        review.warnings.sort_by_key(|problem| problem.line);
        review
    }

    fn values(&mut self, entry: &Entry, cache: &CacheEntry) {
        if cache.spec.id > Some(Options::MAX_ID) {
            let message = format!("the highest number is {}", Options::MAX_ID);
            self.errors.push(problem(entry, &entry.name, message));
        }
        for (setting, cause) in validate::refusals(&cache.spec.settings) {
            let (problems, next_step) = match setting.key {
                "size" => (&mut self.errors, "write it with a unit, as in \"2G\""),
                _ => (&mut self.ignored, "a start would skip it"),
            };
            let message = format!("{} is refused: {cause}; {next_step}", setting.value);
            problems.push(problem(entry, setting.key, message));
        }
        for (low, high) in [("size_floor", "size"), ("dirty_low", "dirty_high")] {
            if amount(cache, high).is_some_and(|most| amount(cache, low) > Some(most)) {
                let message = format!("it is above {high}, so the two cannot both hold");
                self.ignored.push(problem(entry, low, message));
            }
        }
        self.memory(entry, amount(cache, "size"));
    }

    fn root(&mut self, entry: &Entry, cache: &CacheEntry) {
        let message = match (cache.root, entry.auto, cache.network) {
            (true, false, _) => "it cannot go with auto = false",
            (true, _, true) => "the initramfs cannot reach a disk or a mirror over the network",
            _ => return,
        };
        self.errors.push(problem(entry, "root", message));
    }

    /// Warns if `size` exceeds this machine's RAM. That is not an error, because the file may be
    /// meant for another machine.
    fn memory(&mut self, entry: &Entry, size: Option<u64>) {
        if let Some(total) = host::memory("MemTotal").ok().filter(|it| size > Some(*it)) {
            let message = format!("this machine has only {} of RAM", human(total));
            self.warnings.push(problem(entry, "size", message));
        }
    }

    fn export(&mut self, entry: &Entry, earlier: &[Entry]) {
        let Item::Export(export) = &entry.item else {
            return;
        };
        let bytes = export.size.and_then(|size| size.bytes().ok());
        if bytes.is_some_and(|bytes| bytes < MIN_EXPORT_BYTES) {
            let least = Size::Bytes(MIN_EXPORT_BYTES);
            let message = format!("an export has at least {least}; write it with a unit");
            self.errors.push(problem(entry, "size", message));
        }
        self.memory(entry, bytes);
        let listens_there =
            |other: &&Entry| matches!(&other.item, Item::Export(it) if it.listen == export.listen);
        if let Some(other) = earlier.iter().find(listens_there) {
            let message = format!("[{}] has this address already", other.name);
            self.errors.push(problem(entry, "listen", message));
        }
    }

    /// Reports a device or an export that is used more than once as a backing device, a mirror or a
    /// tier device. rcache overwrites mirrors and tier devices, so sharing one would destroy data.
    fn roles(&mut self, caches: &[(&Entry, &CacheEntry)]) {
        let mut taken: Vec<(&Entry, &str, Endpoint)> = Vec::new();
        for (entry, cache) in caches {
            let backing = [("backing", Endpoint::Device(cache.spec.backing.clone()))];
            let mirror = cache.spec.mirror.iter().map(|it| ("mirror", it.clone()));
            let tiers = cache.tier_endpoints().map(|it| ("tiers", it.clone()));
            for (key, endpoint) in backing.into_iter().chain(mirror).chain(tiers) {
                if let Some((owner, role, _)) = taken.iter().find(|it| overlap(&it.2, &endpoint)) {
                    let message =
                        format!("{endpoint} is also in use as {role} of [{}]", owner.name);
                    self.errors.push(problem(entry, key, message));
                }
                taken.push((entry, key, endpoint));
            }
        }
    }

    /// Checks the caches that share a pool. They start in any order, so each should give the pool's
    /// size, and all must agree on the settings that belong to the pool.
    fn pools(&mut self, caches: &[(&Entry, &CacheEntry)]) {
        for (index, (entry, cache)) in caches.iter().enumerate() {
            let Some(pool) = &cache.spec.pool else {
                continue;
            };
            if cache.spec.setting("size").is_none() {
                let message = format!("without it, the cache cannot be the first of pool {pool}");
                self.warnings.push(problem(entry, "size", message));
            }
            let mut members = caches[..index].to_vec();
            members.retain(|(_, other)| other.spec.pool == cache.spec.pool);
            let pool_wide = control::settings().filter(|it| it.is_pool_wide);
            for setting in pool_wide.filter_map(|it| cache.spec.setting(it.name)) {
                let rival = members.iter().find_map(|(owner, other)| {
                    let theirs = other.spec.setting(setting.key)?;
                    (resolved(theirs) != resolved(setting)).then_some((&owner.name, theirs.value))
                });
                if let Some((owner, value)) = rival {
                    let message = format!(
                        "[{owner}] gives pool {pool} {value} instead; the order of their starts \
                        decides which holds"
                    );
                    self.ignored.push(problem(entry, setting.key, message));
                }
            }
        }
    }
}
