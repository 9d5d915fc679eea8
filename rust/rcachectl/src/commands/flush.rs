// SPDX-License-Identifier: GPL-2.0

//! `rcachectl flush`

use anyhow::{Context, Result};

use crate::cache::Cache;

/// Write all dirty data to the backing device
///
/// Ctrl-C is safe: what is not written yet stays in the cache.
#[derive(clap::Args)]
pub struct Args {
    /// [default: all]
    #[arg(value_name = "CACHE")]
    caches: Vec<String>,
    /// Then forget the cached pages, except pinned ones
    #[arg(long)]
    drop: bool,
}

impl Args {
    pub fn run(self) -> Result<()> {
        for cache in Cache::select(&self.caches)? {
            cache
                .write_draining("flush", "1")
                .with_context(|| format!("cannot flush {cache}"))?;
            if self.drop {
                cache
                    .write("drop", "1")
                    .with_context(|| format!("cannot empty {cache}"))?;
            }
        }
        Ok(())
    }
}
