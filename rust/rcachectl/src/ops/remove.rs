// SPDX-License-Identifier: GPL-2.0

//! Removes a cache, and cleans up after it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rcache_engine::format::tier::Saved;
use rcache_host::crc32c;

use super::mirror;
use crate::base::error::{warn, HintOn};
use crate::base::size::PAGE;
use crate::base::{host, syscalls};
use crate::cache::status::TierStatus;
use crate::cache::Cache;
use crate::config::Config;
use crate::pair::monitor;
use crate::setup::endpoint::disconnect;
use crate::stored::notes::Note;

/// Removes a cache, updates its notes and the pair's history, and releases its mirror and tier
/// devices. With `force`, dirty data that cannot be written back is dropped.
pub fn remove(cache: &Cache, force: bool) -> Result<()> {
    let tiers = TierStatus::all(cache)?;
    let saved = tiers
        .iter()
        .find(|tier| tier.persistent)
        .map(|tier| PathBuf::from(&tier.device));
    let tiers = tiers.into_iter().map(|tier| tier.device);
    let devices: Vec<_> = tiers.chain(cache.mirror()?).collect();
    let is_lost = cache
        .read("mirror_state")
        .is_ok_and(|state| state == "lost");
    let busy = match cache.block.users().join(", ") {
        users if users.is_empty() && is_lost => format!(
            "bring the mirror back, or empty it for good and run: rcachectl mirror release \
            {cache}. A log that is replayed after that overwrites newer data"
        ),
        users if users.is_empty() => format!("find who has it open: fuser -v {}*", cache.block),
        users => format!("{users}; release it first"),
    };
    let (backing, name) = (cache.backing(), cache.to_string());
    let keeps_notes = mirror::keeps_notes(cache);
    // A degraded mirror's log is stale. If the mirror was released directly through sysfs, no note
    // says so yet.
    if cache
        .read("mirror_state")
        .is_ok_and(|state| state == "degraded")
    {
        mirror::note_stale_log(cache).unwrap_or_else(warn);
    }
    let remove = || {
        cache
            .remove(force)
            .hint_on(libc::EBUSY, busy)
            .hint_on(
                libc::EIO,
                "repair the backing device and try again; --force drops the dirty data, \
            which is lost unless a mirror's log has it",
            )
            .with_context(|| format!("cannot remove {cache}"))
    };
    match force {
        // With `force`, leave the history as it is: the log may be the only copy of the dirty data.
        true => remove()?,
        false => monitor::detach_and_record(cache, remove)?,
    }
    if let Some(entry) = Config::installed().cache(&name).filter(|_| !force) {
        if let Some(tier_device) = saved.filter(|_| entry.spec.trusts_tiers) {
            note_stop(&name, &tier_device).unwrap_or_else(warn);
        }
        if keeps_notes {
            Note::NoLogNeeded(&name).write(None).unwrap_or_else(warn);
        }
    }
    if let Some(disk) = backing {
        // Have the kernel reread the disk's partition table, which may have been changed through
        // the cache. Ignore a failure, because many devices cannot have partitions.
        let _ =
            File::open(host::path(disk.node())).and_then(|disk| syscalls::reread_partitions(&disk));
    }
    devices.iter().for_each(|node| disconnect(node));
    host::settle_udev();
    Ok(())
}

/// If the module has just saved its index on `tier_device`, writes a [`Note::DiskUnwritten`] with
/// the stop number from that device's header.
fn note_stop(table: &str, tier_device: &Path) -> Result<()> {
    let mut page = vec![0; PAGE as usize];
    let read = File::open(host::path(tier_device)).and_then(|file| {
        syscalls::forget_cached(&file);
        file.read_exact_at(&mut page, 0)
    });
    read.map_err(|error| host::failure("read", tier_device, &error))?;
    let saved = Saved::decode(&page, crc32c);
    saved.map_or(Ok(()), |saved| {
        Note::DiskUnwritten(table).write(Some(saved.stop))
    })
}
