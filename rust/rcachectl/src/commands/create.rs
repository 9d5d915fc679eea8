// SPDX-License-Identifier: GPL-2.0

//! `rcachectl create`

use anyhow::Result;

use super::args::CacheArgs;
use crate::base::error::{fail, warn};
use crate::base::size::PAGE;
use crate::base::spelling::OneOf;
use crate::boot::systemd;
use crate::cache::settings::{Setting, Value, RESERVATIONS};
use crate::cache::Cache;
use crate::config::{save, Config, ConfigPath};
use crate::ops::{create, remove};
use crate::setup::spec::{CacheSpec, Recover};
use crate::system::block::Block;

/// Put a cache in front of a block device
///
/// The device may hold data already; nothing is written on it. From then on use /dev/rcacheN in
/// its place. The module is loaded if need be.
#[derive(clap::Args)]
#[command(after_help = "Example: rcachectl create /dev/sdb --size 25% --mode writeback --save")]
pub struct Args {
    /// Add the cache to the configuration file, so that it comes back at boot
    #[arg(long)]
    save: bool,
    #[command(flatten)]
    config: ConfigPath,
    /// Replay the mirror's log first; with =force, even if it is damaged or may not match the disk,
    /// which can lose data
    #[arg(long, requires = "mirror", value_name = "force", value_parser = ["force"])]
    #[arg(num_args = 0..=1, require_equals = true, hide_possible_values = true)]
    recover: Option<Option<String>>,
    /// Whether a mirrored cache fences its partner by persistent reservations [default: auto]
    #[arg(long, requires = "mirror", value_parser = OneOf(RESERVATIONS))]
    reservations: Option<&'static str>,
    #[command(flatten)]
    cache: CacheArgs,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let mut spec = self.cache.into_spec()?;
        spec.reservations = self.reservations;
        if spec.mirror.is_none() && self.recover.is_some() {
            fail!("--recover needs a mirror"; "give the log's device or address as --mirror");
        }
        let config = self
            .save
            .then(|| prepare_to_save(&self.config, &mut spec))
            .transpose()?;
        refuse_to_skip_log(&spec)?;
        let cache = create::create(
            &spec,
            match self.recover {
                None => Recover::Refuse,
                Some(None) => Recover::Replay,
                Some(Some(_)) => Recover::Force,
            },
        )?;

        let finish = || {
            spec.tunables().try_for_each(|setting| cache.set(setting))?;
            config
                .iter()
                .try_for_each(|config| remember(config, &cache, spec.clone()))
        };
        if let Err(error) = finish() {
            remove::remove(&cache, false).unwrap_or_else(warn);
            return Err(error);
        }
        create::print_summary(&cache)?;
        if let Some(config) = config {
            println!("Saved in {}.", config.path.display());
            if let Some(device) = spec.network_device() {
                println!(
                    "{} needs the network, so give the mounts _netdev.",
                    device.display()
                );
            }
            systemd::hand_to_systemd(&config, &cache).unwrap_or_else(warn);
            Config::load(&config.path)?.warn_of_older_initramfs();
        }
        Ok(())
    }
}

/// Fails if the configuration file gives this disk a mirror and `spec` has none. The disk's newest
/// data may be in that mirror's log.
fn refuse_to_skip_log(spec: &CacheSpec) -> Result<()> {
    let config = Config::installed();
    let Some(configured) = config.disk_containing(&Block::open(&spec.backing)?) else {
        return Ok(());
    };
    let name = &configured.table;
    match config
        .cache(name)
        .and_then(|entry| entry.spec.mirror.as_ref())
    {
        Some(log) if spec.mirror.is_none() => {
            fail!("{} says that this disk's newest data may be in {log}", config.path.display();
                "replay that with: rcachectl start {name}")
        }
        _ => Ok(()),
    }
}

/// Checks, before the cache is created, that `--save` can succeed. Also gives `spec` stable device
/// paths, and a number that is free both in the file and on the machine.
fn prepare_to_save(path: &ConfigPath, spec: &mut CacheSpec) -> Result<Config> {
    if spec.has_remote_mirror() {
        fail!("a cache that is mirrored to a server must not take a shared disk at boot";
            "leave out --save, and write its table with auto = false");
    }
    let config = Config::load_or_empty(&path.path)?;
    config.check(None)?;
    *spec = save::with_stable_paths(spec)?;
    let backing = Block::open(&spec.backing)?;
    let name = |id| format!("rcache{id}");
    let configured = config.disk_containing(&backing).or_else(|| {
        config
            .disks
            .iter()
            .find(|configured| Some(&configured.table) == spec.id.map(name).as_ref())
    });
    if let Some(configured) = configured {
        fail!("{} already has [{}] for {}", config.path.display(), configured.table, configured.backing.display();
            "edit that table, then run: rcachectl start {}", configured.table);
    }
    let is_free = |id: &u32| {
        let name = name(*id);
        Cache::named(&name).is_none()
            && config
                .disks
                .iter()
                .all(|configured| configured.table != name)
    };
    spec.id = spec.id.or_else(|| (0..).find(is_free));
    Ok(config)
}

fn remember(config: &Config, cache: &Cache, mut spec: CacheSpec) -> Result<()> {
    // Save the pool's actual size with each of its caches, because any of them may be the first to
    // start at boot.
    let size = cache.number("size")?;
    let given = match spec.setting("size").map(|setting| setting.value) {
        Some(Value::Size(given)) => given.bytes()?,
        _ => 0,
    };
    if given / PAGE != size / PAGE {
        spec.settings.retain(|setting| setting.key != "size");
        spec.settings
            .insert(0, Setting::new("size", &size.to_string())?);
    }
    save::append(config, &cache.to_string(), &spec)
}
