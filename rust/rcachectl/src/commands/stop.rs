// SPDX-License-Identifier: GPL-2.0

//! `rcachectl stop`

use anyhow::Result;

use crate::cache::parse_id;
use crate::config::{Config, ConfigPath, Item};
use crate::fabric::export::Export;
use crate::ops::export;
use crate::ops::start::for_each_entry;
use crate::ops::stop::stop_cache;

/// Stop what the configuration file sets up
///
/// A cache that is still in use cannot be removed. It is put in writethrough without its mirror
/// instead, so that the backing device holds everything from then on.
#[derive(clap::Args)]
pub struct Args {
    /// Tables of the file, such as rcache0 or export.main [default: those that start at boot]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    config: ConfigPath,
}

impl Args {
    pub fn run(self) -> Result<()> {
        // Stop caches that are given by name without reading the configuration file, which may have
        // been changed or broken since they started.
        if !self.names.is_empty() && self.names.iter().all(|name| parse_id(name).is_some()) {
            return self.names.iter().try_for_each(|name| stop_cache(name));
        }
        let config = Config::load(&self.config.path)?;
        for_each_entry(&config, &self.names, |name, item| match item {
            Item::Cache(_) => stop_cache(name),
            Item::Export(spec) => Export::at(spec.listen.resolve()?)
                .map_or(Ok(()), |export| export::stop(export, false)),
        })
    }
}
