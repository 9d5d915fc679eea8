// SPDX-License-Identifier: GPL-2.0

//! `rcachectl start`

use anyhow::Result;

use crate::cache::Cache;
use crate::config::{Config, ConfigPath, Item};
use crate::ops::export;
use crate::ops::start::{add_tiers, for_each_entry, start_device};

/// Start what the configuration file sets up
///
/// A mirror's log is replayed first. A cache that is running already gets the file's settings,
/// and the mirror and tiers that it lacks.
#[derive(clap::Args)]
pub struct Args {
    /// Tables of the file, such as rcache0 or export.main [default: those that start at boot]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Start only this part of a cache
    #[arg(long, value_name = "PART")]
    only: Option<Part>,
    #[command(flatten)]
    config: ConfigPath,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    Device,
    Tiers,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let config = Config::load(&self.config.path)?;
        config.warn_of_older_initramfs();
        for_each_entry(&config, &self.names, |name, item| match item {
            Item::Export(export) => export::serve(export),
            Item::Cache(entry) => {
                if self.only != Some(Part::Tiers) {
                    start_device(&config, name, entry)?;
                }
                if self.only != Some(Part::Device) {
                    add_tiers(&Cache::find(name)?, entry)?;
                }
                Ok(())
            }
        })
    }
}
