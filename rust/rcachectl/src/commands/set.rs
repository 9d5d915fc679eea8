// SPDX-License-Identifier: GPL-2.0

//! `rcachectl set`

use anyhow::Result;
use rcache_engine::control::{self, ValueKind};

use crate::base::output;
use crate::base::size::Size;
use crate::cache::settings::{self, Setting};
use crate::cache::status::Snapshot;
use crate::cache::Cache;

/// Change a running cache's settings, or list them
///
/// The settings are written in the order given, up to the first that the module refuses. They
/// last until the cache is removed; for longer, put them in the configuration file.
#[derive(clap::Args)]
#[command(after_help = format!(
    "Example: rcachectl set rcache0 size=4G mode=writeback dirty_expire_ms=60s\n\nKeys: {}",
    settings::keys().join(", ")
))]
pub struct Args {
    cache: String,
    /// With none, the current settings are listed
    #[arg(value_name = "KEY=VALUE")]
    settings: Vec<String>,
    /// List the settings as JSON
    #[arg(long, conflicts_with = "settings")]
    json: bool,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let cache = Cache::find(&self.cache)?;
        if self.json {
            return output::json(&Snapshot::take(&cache)?.settings);
        }
        let settings: Vec<Setting> = match &self.settings[..] {
            [] => return list(&cache),
            // Also accept one setting without `=`, as in `set rcache0 size 4G`.
            [key, value] if !key.contains('=') => vec![Setting::new(key, value)?],
            pairs => pairs
                .iter()
                .map(|pair| pair.parse())
                .collect::<Result<_>>()?,
        };
        settings.iter().try_for_each(|setting| cache.set(setting))
    }
}

fn list(cache: &Cache) -> Result<()> {
    let lines = control::settings().map(|setting| {
        let (key, kind) = (setting.name, setting.kind);
        let text = cache.read(key)?;
        Ok(match (kind, text.parse()) {
            (ValueKind::Memory | ValueKind::Bytes, Ok(bytes)) => {
                format!("{key}\t{}", Size::Bytes(bytes))
            }
            _ => format!("{key}\t{text}"),
        })
    });
    output::table(lines.collect::<Result<Vec<_>>>()?)
}
