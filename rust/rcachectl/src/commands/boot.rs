// SPDX-License-Identifier: GPL-2.0

//! `rcachectl boot`, which the units and the initramfs run.
//!
//! Unlike `start`, it heeds the kernel argument `rcache=off`, and may [`bypass`] a cache.

use std::path::Path;
use std::time::Duration;

use anyhow::{bail, Context, Error, Result};

use super::start::start_device;
use crate::block::Block;
use crate::cache::{self, Cache};
use crate::config::{CacheEntry, Config, DEFAULT_PATH};
use crate::{bypass, host};

/// Start caches as the machine boots
#[derive(clap::Subcommand)]
pub enum Command {
    /// Start one cache. Fails if it does not run afterwards
    Cache { name: String },
    /// Start the caches with root = true. Fails only if the boot must not go on
    Root {
        /// How long to wait for their devices
        #[arg(long, value_name = "SECONDS", default_value_t = 30)]
        wait: u64,
    },
    /// List the tables that say root = true, even beside a mistake
    Roots,
}

/// What became of a cache that did not start.
enum Failed {
    /// Its disk is used directly.
    Bypassed(Error),
    /// Its disk stays hidden.
    Hidden(Error),
}

impl Command {
    pub fn run(self) -> Result<()> {
        let config = Config::load(Path::new(DEFAULT_PATH))?;
        let roots = config.claims.iter().filter(|claim| claim.root);
        match self {
            Self::Cache { name } => {
                config.warn_of_older_initramfs();
                let entry = config.entry(&name).map(|_| config.cache(&name))?;
                let entry = entry.with_context(|| format!("[{name}] is not a cache"))?;
                if entry.root && bypass::is_on(&name) {
                    bail!("{name} did not start at boot, so the root file system is not cached");
                }
                start(&config, &name, entry)
                    .map_err(|(Failed::Bypassed(error) | Failed::Hidden(error))| error)
            }
            Self::Root { wait } => roots
                .into_iter()
                .try_for_each(|claim| start_root(&config, &claim.table, wait)),
            Self::Roots => {
                roots.for_each(|claim| println!("{}", claim.table));
                Ok(())
            }
        }
    }
}

fn start_root(config: &Config, name: &str, wait: u64) -> Result<()> {
    config.check(Some(name))?;
    let entry = config
        .cache(name)
        .with_context(|| format!("[{name}] is not a cache"))?;
    // What is still missing afterwards fails the start.
    host::poll(Duration::from_secs(wait), || {
        let mut devices = entry.spec.devices();
        devices.all(|path| Block::open(path).is_ok()).then_some(())
    });
    match start(config, name, entry) {
        Err(Failed::Hidden(error)) => return Err(error),
        Err(Failed::Bypassed(error)) => eprintln!("rcachectl: {error:#}"),
        Ok(()) => {}
    }
    Ok(())
}

fn start(config: &Config, name: &str, entry: &CacheEntry) -> Result<(), Failed> {
    let cause = match load_module() {
        Err(cause) => cause,
        Ok(()) => match start_device(config, name, entry) {
            Ok(()) => return Ok(()),
            // Without its root, the machine cannot be repaired.
            Err(cause) if entry.root => cause,
            Err(cause) => return Err(Failed::Hidden(cause)),
        },
    };
    // A disk that is left to an operator may be another node's.
    let is_ours = config.entry(name).is_ok_and(|entry| entry.auto);
    if !is_ours || Cache::named(name).is_some() {
        return Err(Failed::Hidden(cause));
    }
    let disk = entry.spec.backing.display();
    Err(match bypass::begin(name, &entry.spec) {
        Ok(()) => {
            Failed::Bypassed(cause.context(format!("{disk} is used without its cache {name}")))
        }
        Err(obstacle) => Failed::Hidden(cause.context(format!(
            "{disk} is not mounted, because {obstacle:#}; {name} did not start"
        ))),
    })
}

fn load_module() -> Result<()> {
    let arguments = host::read(host::path("/proc/cmdline")).unwrap_or_default();
    if arguments
        .split_whitespace()
        .any(|word| word == "rcache=off")
    {
        bail!("the kernel was started with rcache=off");
    }
    cache::load_module()
}
