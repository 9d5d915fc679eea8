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

/// Writes back the dirty data, detaches the mirror and disconnects from its server. Returns false
/// if the cache had no mirror.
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

/// Lets the cache accept writes again although its mirror is lost. First writes back the dirty
/// data, and notes that the lost log is stale.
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
        // While the mirror is lost, the cache acknowledges no new write. So after this flush the
        // disk has everything that the log has.
        cache.write_draining("flush", "1")?;
        Note::StaleLog(generation).write(None)?;
    }
    Ok(cache.write_draining("mirror_release", &format!("{generation:016x}"))?)
}

/// Whether rcachectl keeps a [`Note::NoLogNeeded`] for this cache. The configuration file must give
/// the cache a block device as its mirror. The cache must neither start in the initramfs nor hold
/// `/etc`, because the notes have to be accessible before the cache starts.
pub fn keeps_notes(cache: &Cache) -> bool {
    let is_local =
        |it: &CacheEntry| !it.root && matches!(it.spec.mirror, Some(Endpoint::Device(_)));
    Config::installed()
        .cache(&cache.to_string())
        .is_some_and(is_local)
        && !notes::are_stored_on(&cache.block)
}

/// Writes a [`Note::StaleLog`] for the cache's most recent log, so that no later start replays that
/// log. The disk must already have all the log's writes.
pub fn note_stale_log(cache: &Cache) -> Result<()> {
    Note::StaleLog(generation(cache)?).write(None)
}

fn generation(cache: &Cache) -> Result<u64> {
    Ok(u64::from_str_radix(&cache.read("mirror_generation")?, 16)?)
}
