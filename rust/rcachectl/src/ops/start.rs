// SPDX-License-Identifier: GPL-2.0

//! Starts the caches that the configuration file sets up.

use std::path::PathBuf;

use anyhow::{bail, Result};

use super::{create, mirror, tier};
use crate::base::error::{fail, has_errno, warn};
use crate::base::host;
use crate::base::size::{human, MIB};
use crate::boot::bypass;
use crate::cache::settings::{Setting, Value};
use crate::cache::status::TierStatus;
use crate::cache::{backing, Cache};
use crate::config::{CacheEntry, Config, Item};
use crate::setup::endpoint::Endpoint;
use crate::setup::spec::{CacheSpec, Recover};
use crate::setup::{attach, protection};
use crate::stored::mirror_log::LogState;
use crate::stored::notes::{self, Note};
use crate::system::block::Block;

/// Calls `act` for each table in `names`, or for each table that starts at boot if `names` is
/// empty. Continues after a failure, and returns all errors together.
pub fn for_each_entry(
    config: &Config,
    names: &[String],
    act: impl Fn(&str, &Item) -> Result<()>,
) -> Result<()> {
    let mut results = Vec::new();
    if names.is_empty() {
        results.push(config.check(None));
        let automatic = config.entries.iter().filter(|entry| entry.auto);
        results.extend(automatic.map(|entry| act(&entry.name, &entry.item)));
    }
    results.extend(
        names
            .iter()
            .map(|name| act(name, &config.entry(name)?.item)),
    );
    all_errors(results)
}

fn all_errors(results: Vec<Result<()>>) -> Result<()> {
    let errors = results.into_iter().filter_map(Result::err);
    match errors.map(|error| format!("{error:#}")).collect::<Vec<_>>() {
        errors if errors.is_empty() => Ok(()),
        errors => bail!(errors.join("\nrcachectl: ")),
    }
}

/// Creates the cache `name` with its mirror. If the cache is running already, applies the file's
/// settings to it, and attaches the mirror if that is missing.
pub fn start_device(config: &Config, name: &str, entry: &CacheEntry) -> Result<()> {
    let spec = &entry.spec;
    let Some(cache) = Cache::named(name) else {
        // Never replay the log of a disk that may be shared: that would take the disk from a
        // partner that may be running. Only `takeover` does so.
        let shared = spec.has_remote_mirror() && !config.entry(name)?.auto;
        let recover = if shared {
            Recover::Refuse
        } else {
            Recover::Replay
        };
        let cache = create_with_mirror_if_possible(name, entry, recover)?;
        bypass::end(name);
        // Only warn if a setting is refused. A value out of range must not keep the disk from being
        // mounted.
        spec.tunables()
            .for_each(|setting| cache.set(setting).unwrap_or_else(warn));
        return create::print_summary(&cache);
    };
    if cache.backing() != Some(backing::open(&spec.backing)?) {
        fail!("{cache} caches {}, not {}", cache.read("backing")?, spec.backing.display();
            "remove that cache, or rename the table");
    }
    if let (Some(wanted), None) = (&spec.mirror, cache.mirror()?) {
        // The root's cache gets a mirror here only if the initramfs knows of that mirror.
        // Otherwise, after a crash, the initramfs would mount the root file system without
        // replaying the log.
        let disk = backing::open(&spec.backing)?;
        if let Err(error) =
            protection::check_mirror(&disk, wanted).and_then(|()| is_present(wanted))
        {
            warn(error);
        } else if entry.root
            && host::read(deferred_mirror_file(name)).ok() != Some(wanted.to_string())
        {
            warn(format!(
                "{cache} gets its mirror only from the initramfs; run update-initramfs -u -k all, and reboot"
            ));
        } else {
            mirror::attach(&cache, wanted, &spec.credentials)?;
        }
    }
    all_errors(
        spec.settings
            .iter()
            .map(|setting| cache.set(setting))
            .collect(),
    )
}

fn is_present(mirror: &Endpoint) -> Result<()> {
    match mirror {
        Endpoint::Device(path) => Block::open(path).map(drop),
        Endpoint::Server(_) => Ok(()),
    }
}

/// The path of a file in which the initramfs names a mirror that it knows of but has not attached.
/// The booted system attaches that mirror.
fn deferred_mirror_file(table: &str) -> PathBuf {
    host::path("/run/rcache/deferred").join(table)
}

/// Creates the cache of `entry`. If its mirror is a block device that cannot be used now, and the
/// disk is known to need nothing from the log, creates the cache without the mirror.
fn create_with_mirror_if_possible(
    name: &str,
    entry: &CacheEntry,
    recover: Recover,
) -> Result<Cache> {
    let mut spec = entry.spec.clone();
    let Some(mirror @ Endpoint::Device(path)) = &entry.spec.mirror else {
        return create_within_memory(spec, recover);
    };
    let head = LogState::read(path).ok().flatten();
    // Default to no reservations for the root disk. No other machine uses that disk, and if the
    // initramfs changed the key, a hibernated system would find itself fenced when it resumes. The
    // exception is a log that is still open under a reservation, which the module has to check
    // against the key.
    if entry.root && !head.as_ref().is_some_and(|it| it.is_reserved) {
        spec.reservations.get_or_insert("off");
    }
    let alone = CacheSpec {
        mirror: None,
        ..spec.clone()
    };
    if entry.root
        && head
            .as_ref()
            .is_some_and(|it| it.is_asleep && !it.is_reserved && !it.has_writes)
    {
        // The machine is about to resume from hibernation, so leave the log untouched. The resumed
        // kernel would take a new log for the work of another node.
        host::replace(&deferred_mirror_file(name), &mirror.to_string())?;
        return create_within_memory(alone, recover);
    }
    let has_writes =
        head.as_ref().is_some_and(|it| it.has_writes) && notes::stale_log_note(path).is_none();
    let needs_no_log = Note::NoLogNeeded(name).exists();
    let error = match attach::while_attaching(name, || create_within_memory(spec, recover)) {
        Ok(cache) => return Ok(cache),
        Err(error) => error,
    };
    // Go on without the mirror if a note says that no log is needed, or if the log is empty and its
    // device fails with `EIO`. An empty log that is refused for any other reason may belong to
    // another disk.
    let is_failing = head.is_some() && has_errno(&error, libc::EIO);
    if has_writes || !needs_no_log && !is_failing {
        return Err(error);
    }
    let Ok(cache) = create_within_memory(alone, recover) else {
        return Err(error);
    };
    warn(error.context(format!(
        "{name} needs nothing from its log, so it starts without its mirror"
    )));
    if !needs_no_log && mirror::keeps_notes(&cache) {
        Note::NoLogNeeded(name).write(None).unwrap_or_else(warn);
    }
    Ok(cache)
}

/// Creates the cache. After `ENOMEM`, retries with half of the configured size or of the available
/// RAM, whichever is less, and keeps halving down to 1 MiB.
fn create_within_memory(mut spec: CacheSpec, recover: Recover) -> Result<Cache> {
    let mut size = host::memory("MemAvailable").unwrap_or(0);
    let mut result = create::create(&spec, recover);
    while result
        .as_ref()
        .is_err_and(|error| has_errno(error, libc::ENOMEM))
    {
        let Some(Value::Size(wanted)) = spec.setting("size").map(|setting| setting.value) else {
            break;
        };
        size = size.min(wanted.bytes()?) / 2 / MIB * MIB;
        if size == 0 {
            break;
        }
        spec.settings.retain(|setting| setting.key != "size");
        spec.settings.push(Setting::new("size", &size.to_string())?);
        result = create::create(&spec, recover).inspect(|cache| {
            warn(format!(
                "the machine lacks the RAM for the size in the file, so {cache} has {}",
                human(size)
            ));
        });
    }
    result
}

pub fn add_tiers(cache: &Cache, entry: &CacheEntry) -> Result<()> {
    let mut unclaimed = TierStatus::all(cache)?;
    let results = entry
        .tiers
        .iter()
        .map(|wanted| match wanted.find_in(&unclaimed)? {
            Some(place) => {
                unclaimed.swap_remove(place);
                Ok(())
            }
            None => {
                if let Some(Err(error)) = wanted
                    .endpoint()
                    .map(|it| protection::check_tier_device(cache, it))
                {
                    warn(error.context(format!("{cache} goes on without {wanted}")));
                    return Ok(());
                }
                let persistent = entry.persistent && wanted.endpoint().is_some();
                tier::add(cache, wanted, &entry.spec.credentials, persistent)
            }
        });
    all_errors(results.collect())
}
