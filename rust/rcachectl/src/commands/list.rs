// SPDX-License-Identifier: GPL-2.0

//! `rcachectl list`

use anyhow::Result;

use crate::base::output::{self, percent};
use crate::base::size::human;
use crate::cache::status::Snapshot;
use crate::cache::Cache;

/// List the caches
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let caches = Snapshot::take_all(&Cache::all())?;
        if self.json {
            return output::json(&caches);
        }
        if caches.is_empty() {
            eprintln!("No caches. Make one with: rcachectl create DEVICE --size SIZE");
            return Ok(());
        }
        let header = "NAME\tBACKING\tPOOL\tMODE\tSIZE\tCACHED\tDIRTY\tREAD-HIT\tSTATE";
        output::table([header.into()].into_iter().chain(caches.iter().map(row)))
    }
}

fn row(cache: &Snapshot) -> String {
    let cells: [&str; 9] = [
        &cache.name,
        &cache.backing,
        cache.pool.as_deref().unwrap_or("-"),
        &cache.mode,
        &human(cache.size),
        &human(cache.stats.bytes("cached_pages")),
        &human(cache.stats.bytes("dirty_pages")),
        &percent(cache.stats.hit_ratio("read")),
        &cache.state,
    ];
    cells.join("\t")
}
