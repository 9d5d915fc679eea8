// SPDX-License-Identifier: GPL-2.0

//! Attaches, detaches and releases a cache's mirror, and keeps the notes on its log up to date.

use anyhow::{Context, Result};

use crate::base::error::{fail, warn};
use crate::cache::Cache;
use crate::config::{CacheEntry, Config};
use crate::fabric::client::Credentials;
use crate::setup::attach;
use crate::setup::endpoint::{self, Endpoint};
use crate::stored::notes::{self, Note};

pub fn attach(cache: &Cache, mirror: &Endpoint, credentials: &Credentials) -> Result<()> {
    let block = attach::mirror(cache, mirror, credentials)?;
    println!("{cache} is mirrored to {block}.");
    Ok(())
}

/// Destages, lets go of the mirror and disconnects from it. Returns whether there was one.
pub fn detach(cache: &Cache) -> Result<bool> {
    let Some(node) = cache.mirror()? else {
        return Ok(false);
    };
    if cache.read("mirror_state")? == "degraded" && !notes::are_stored_on(&cache.block) {
        note_stale_log(cache).unwrap_or_else(warn);
    }
    let detached = cache.write_draining("mirror", "none");
    detached.with_context(|| format!("cannot detach the mirror of {cache}"))?;
    endpoint::disconnect(&node);
    if keeps_notes(cache) {
        Note::NoLogNeeded(&cache.to_string())
            .write(None)
            .unwrap_or_else(warn);
    }
    Ok(true)
}

/// Destages, notes that the lost log is void, and goes on without it.
pub fn release(cache: &Cache) -> Result<()> {
    let generation = generation(cache)?;
    let is_early = Config::installed()
        .cache(&cache.to_string())
        .is_some_and(|it| it.root);
    if cache.read("mirror_state")? == "lost" {
        if is_early || notes::are_stored_on(&cache.block) {
            fail!("{cache} holds /etc or starts before that, so nothing can note that its log is stale, and the next boot would replay it";
                    "bring the mirror back, or take it out of /etc/rcache.toml and every initramfs from a rescue system");
        }
        // No write is acknowledged meanwhile, so the disk then has all that the log has.
        cache.write_draining("flush", "1")?;
        Note::StaleLog(generation).write(None)?;
    }
    Ok(cache.write_draining("mirror_release", &format!("{generation:016x}"))?)
}

/// Whether the file gives it a local log, and starts it when the notes can be read and written.
pub fn keeps_notes(cache: &Cache) -> bool {
    let is_local =
        |it: &CacheEntry| !it.root && matches!(it.spec.mirror, Some(Endpoint::Device(_)));
    Config::installed()
        .cache(&cache.to_string())
        .is_some_and(is_local)
        && !notes::are_stored_on(&cache.block)
}

/// Notes that the last log, which the disk no longer needs, must not be replayed.
pub fn note_stale_log(cache: &Cache) -> Result<()> {
    Note::StaleLog(generation(cache)?).write(None)
}

fn generation(cache: &Cache) -> Result<u64> {
    Ok(u64::from_str_radix(&cache.read("mirror_generation")?, 16)?)
}
