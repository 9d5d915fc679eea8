// SPDX-License-Identifier: GPL-2.0

//! `rcachectl remove`

use anyhow::Result;

use crate::cache::Cache;
use crate::config::{Config, DEFAULT_PATH};
use crate::ops::remove::remove;

/// Write dirty data back and take a cache away
///
/// The backing device then holds everything, and can be used directly. Ctrl-C leaves the cache
/// in place.
#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "CACHE", required = true)]
    caches: Vec<String>,
    /// Go on if dirty data cannot be written, and lose it
    #[arg(long)]
    force: bool,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let disks = Config::installed().disks;
        for cache in Cache::select(&self.caches)? {
            remove(&cache, self.force)?;
            if disks
                .iter()
                .any(|configured| configured.table == cache.to_string())
            {
                eprintln!("{DEFAULT_PATH} keeps the disk for {cache} until you delete [{cache}].");
            }
        }
        Ok(())
    }
}
