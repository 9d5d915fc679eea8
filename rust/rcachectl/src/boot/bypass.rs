// SPDX-License-Identifier: GPL-2.0

//! Lets the boot use a disk directly when its cache cannot start.
//!
//! udev hides every disk in the configuration file, because the disk's newest data may be in a
//! mirror's log. If no log can hold such data, a marker file in `/run` tells udev to stop hiding
//! the disk, until the cache starts or the machine reboots.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{bail, Context, Result};

use crate::base::host;
use crate::config::CacheEntry;
use crate::setup::endpoint::Endpoint;
use crate::stored::mirror_log::{self, LogState};
use crate::stored::notes::Note;
use crate::system::block::Block;

/// The path of the marker for the cache called `table`. It is in `/run`, which survives the switch
/// from the initramfs to the real root.
fn marker(table: &str) -> PathBuf {
    host::path("/run/rcache/bypassed").join(table)
}

/// Whether the cache called `table` is bypassed, so that its disk is used directly.
pub fn is_on(table: &str) -> bool {
    marker(table).exists()
}

/// Bypasses the cache called `table`: writes the marker, and has udev expose the disk. Fails if a
/// log may hold writes that the disk lacks.
pub fn begin(table: &str, entry: &CacheEntry) -> Result<()> {
    let spec = &entry.spec;
    match &spec.mirror {
        Some(Endpoint::Server(address)) => bail!("the log on {address} may hold writes"),
        Some(Endpoint::Device(_)) if Note::NoLogNeeded(table).exists() => {}
        Some(Endpoint::Device(path)) => check_log(path)?,
        None => {}
    }
    Note::DiskUnwritten(table).take()?;
    host::replace_public(&marker(table), "")?;
    // Make udev process the disk again. That is unnecessary if the disk has not appeared yet or
    // udev is not running yet, because udev then sees the marker on the disk's first event.
    if let (Ok(disk), true) = (
        Block::open(&spec.backing),
        host::path("/run/udev/control").exists(),
    ) {
        // Send `add` events, because the udev rules of LVM and mdadm ignore `change` events for
        // this purpose.
        let below = format!("--parent-match={disk}");
        let args = ["trigger", "--action=add", "--settle", &below];
        host::run("udev", "udevadm", &args)?;
    }
    Ok(())
}

/// Fails unless the mirror device at `path` is known to hold no writes that have to be replayed.
fn check_log(path: &Path) -> Result<()> {
    let name = path.display();
    let unreadable = "its log may hold writes, and cannot be read";
    match LogState::read(path).context(unreadable)? {
        Some(log) if log.has_writes && !Note::StaleLog(log.generation).exists() => {
            bail!("the log on {name} has to be replayed first")
        }
        Some(_) => Ok(()),
        None if mirror_log::is_blank(path).context(unreadable)? => Ok(()),
        // The device holds other data. It may have swapped names with the real mirror, whose log
        // could have writes.
        None => bail!("{name} holds something other than its log"),
    }
}

/// Ends the bypass once the cache has started, so that udev hides the disk again.
pub fn end(table: &str) {
    // Ignore a failure. There is usually no marker, and udev hides the disk of a running cache in
    // any case.
    let _ = fs::remove_file(marker(table));
}
