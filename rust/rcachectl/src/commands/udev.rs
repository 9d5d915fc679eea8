// SPDX-License-Identifier: GPL-2.0

//! `rcachectl udev`, which the udev rules run for each block device.

use std::env;
use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::base::host;
use crate::boot::bypass;
use crate::cache::Cache;
use crate::config::{Config, ConfiguredDisk};
use crate::system::block::Block;
use crate::system::tag;

/// Print udev properties for a cache, or a device that is, or is to be, behind a cache
#[derive(clap::Args)]
pub struct Args {
    /// The device's kernel name
    device: String,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let block = Block::named(&self.device).context("no such device")?;
        if let Some(cache) = Cache::named(&self.device) {
            // Wait up to 5 s until the cache can be opened, which is only a moment after its `add`
            // event. LVM scans a device only on that event, so its rule must not run too early.
            host::poll(Duration::from_secs(5), || {
                File::open(host::path(block.node())).ok()
            });
            println!("RCACHE_BACKING={}", cache.read("backing")?);
        }
        let mut config = Config::installed();

        // udev creates the links in `DEVLINKS` only after this program has run. So compare the
        // configured paths with the links' names, and do not resolve them.
        let links = env::var("DEVLINKS").unwrap_or_default();
        let mut names: Vec<_> = links.split_whitespace().map(PathBuf::from).collect();
        names.push(block.node());
        // A cache has the same UUID and label as its disk. Do not mistake the cache for the
        // configured disk.
        let is_cache = Cache::named(&block.disk().name()).is_some();
        let has_tag = |configured: &&ConfiguredDisk| {
            !is_cache
                && tag::data_link(&configured.backing).is_some_and(|link| names.contains(&link))
        };
        // Ask for the link even if the cache is bypassed, because the cache's systemd unit waits
        // for the link.
        let link = config.disks.iter().find(has_tag);
        if let Some(link) = link.and_then(|configured| configured.backing.strip_prefix("/dev").ok())
        {
            println!("RCACHE_LINK={}", link.display());
        }

        config
            .disks
            .retain(|configured| !bypass::is_on(&configured.table));
        let by_tag = config.disks.iter().find(has_tag);
        let by_path = (config.disks.iter()).find(|configured| names.contains(&configured.backing));
        let by_name = by_path.or(by_tag);

        let is_backing =
            |b: &Block| config.disk_containing(b).is_some() || Cache::in_front_of(b).is_some();
        if block.is_partition() && is_backing(&block.disk()) {
            println!("RCACHE_ROLE=partition");
        } else if by_name.is_some() || is_backing(&block) {
            println!("RCACHE_ROLE=backing");
        }
        if let Some(entry) = by_name.and_then(|configured| config.entry(&configured.table).ok()) {
            if entry.auto {
                println!("RCACHE_START={}", entry.name);
            }
        }
        Ok(())
    }
}
