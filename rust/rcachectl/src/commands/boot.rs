// SPDX-License-Identifier: GPL-2.0

//! `rcachectl boot`, which the systemd units and the initramfs run.
//!
//! Unlike `rcachectl start`, this command obeys the kernel argument `rcache=off`, and may
//! [`bypass`] a cache that cannot start.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::{bail, Context, Error, Result};

use crate::base::error::{has_errno, warn};
use crate::base::host;
use crate::boot::bypass;
use crate::cache::{backing, Cache};
use crate::config::{CacheEntry, Config, DEFAULT_PATH};
use crate::ops::mirror;
use crate::ops::start::start_device;
use crate::stored::mirror_log::LogState;
use crate::stored::notes::Note;
use crate::system::block::Block;
use crate::system::module;

/// Start caches as the machine boots
#[derive(clap::Subcommand)]
pub enum Command {
    /// Start one cache. Fails unless the cache is running afterwards
    Cache { name: String },
    /// Start the caches with root = true. Fails only if the boot must not go on
    Root {
        /// How long to wait for each cache's backing device and mirror
        #[arg(long, value_name = "SECONDS", default_value_t = 30)]
        wait: u64,
    },
    /// List the tables with root = true, even those with mistakes, and the running caches that hold
    /// the root file system
    Roots,
    /// Handle a change in the state of a local mirror: release the mirror if it is lost, and note
    /// whether the next start needs its log
    Mirror { name: String },
    /// List the backing devices and mirrors of the tables with root = true
    RootDevices,
}

/// Why a cache did not start, and what has become of its disk.
enum Failed {
    /// The disk is used directly, without the cache.
    Bypassed(Error),
    /// udev keeps the disk hidden, so that nothing mounts it.
    Hidden(Error),
}

impl Command {
    pub fn run(self) -> Result<()> {
        let config = Config::load(Path::new(DEFAULT_PATH))?;
        let roots = config.disks.iter().filter(|configured| configured.root);
        match self {
            Self::Cache { name } => {
                config.warn_of_older_initramfs();
                let entry = config.entry(&name).map(|_| config.cache(&name))?;
                let entry = entry.with_context(|| format!("[{name}] is not a cache"))?;
                if entry.root && bypass::is_on(&name) {
                    bail!("{name} did not start at boot, so the root file system is not cached");
                }
                let runs = entry.root && Cache::named(&name).is_some();
                match start(&config, &name, entry) {
                    // The initramfs has started this cache already, so an error here comes from
                    // applying its settings again. Only warn, as the initramfs does.
                    Err(Failed::Hidden(error)) if runs => warn(error),
                    Err(Failed::Bypassed(error) | Failed::Hidden(error)) => return Err(error),
                    Ok(()) => {}
                }
                Ok(())
            }
            Self::Root { wait } => roots
                .into_iter()
                .try_for_each(|configured| start_root(&config, &configured.table, wait)),
            Self::Mirror { name } => handle_mirror_change(&config, &name),
            Self::Roots => {
                let running = Cache::all().into_iter().filter(|it| it.block.holds_root());
                let tables = roots.map(|configured| configured.table.clone());
                let names: BTreeSet<_> = tables.chain(running.map(|it| it.to_string())).collect();
                names.iter().for_each(|name| println!("{name}"));
                Ok(())
            }
            Self::RootDevices => {
                let entries = roots.filter_map(|configured| config.cache(&configured.table));
                let paths = entries.flat_map(|entry| entry.spec.devices());
                let blocks = paths.filter_map(|path| backing::open(path).ok());
                blocks.for_each(|block| println!("{block}"));
                Ok(())
            }
        }
    }
}

fn handle_mirror_change(config: &Config, name: &str) -> Result<()> {
    // Act only for a table that starts at boot. A manual table's disk may be shared with another
    // machine, which would not see this machine's notes.
    let is_alone = config.entry(name).is_ok_and(|entry| entry.auto);
    let Some(cache) = Cache::named(name).filter(|it| is_alone && mirror::keeps_notes(it)) else {
        return Ok(());
    };
    if cache.read("mirror_state")? == "lost" {
        mirror::release(&cache)?;
    }
    let Some(log) = cache.mirror()? else {
        return Ok(());
    };
    if cache.read("mirror_state")? == "degraded" && LogState::generation(Path::new(&log)).is_err() {
        cache.write("mirror_renew", "0")?;
        // The mirror may have been released directly through sysfs, in which case no note says yet
        // that its log is stale.
        mirror::note_stale_log(&cache)?;
        return Note::NoLogNeeded(name).write(None);
    }
    Note::NoLogNeeded(name).take()?;
    Ok(cache.write("mirror_renew", "1")?)
}

fn start_root(config: &Config, name: &str, wait: u64) -> Result<()> {
    config.check(Some(name))?;
    let entry = config
        .cache(name)
        .with_context(|| format!("[{name}] is not a cache"))?;
    // Ignore a timeout here. `start` deals with a device that is still missing.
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
            // Try to bypass the root's cache after any error that does not suggest the wrong
            // mirror. A machine without its root file system cannot be repaired.
            Err(cause) if entry.root && !may_need_another_log(&cause) => cause,
            Err(cause) => return Err(Failed::Hidden(cause)),
        },
    };
    // Never bypass a table with `auto = false`, because another node may own its disk. Nor bypass a
    // cache that exists.
    let is_ours = config.entry(name).is_ok_and(|entry| entry.auto);
    if !is_ours || Cache::named(name).is_some() {
        return Err(Failed::Hidden(cause));
    }
    let disk = entry.spec.backing.display();
    Err(match bypass::begin(name, entry) {
        Ok(()) => {
            Failed::Bypassed(cause.context(format!("{disk} is used without its cache {name}")))
        }
        Err(reason) => Failed::Hidden(cause.context(format!(
            "{disk} is not mounted, because {reason:#}; {name} did not start"
        ))),
    })
}

/// Whether the error says that the mirror's log does not match the disk (`ESTALE` or
/// `EMEDIUMTYPE`). The disk may then need a log on some other device.
fn may_need_another_log(cause: &Error) -> bool {
    has_errno(cause, libc::ESTALE) || has_errno(cause, libc::EMEDIUMTYPE)
}

fn load_module() -> Result<()> {
    let arguments = host::read(host::path("/proc/cmdline")).unwrap_or_default();
    if arguments
        .split_whitespace()
        .any(|word| word == "rcache=off")
    {
        bail!("the kernel was started with rcache=off");
    }
    module::load()
}
