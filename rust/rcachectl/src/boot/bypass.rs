// SPDX-License-Identifier: GPL-2.0

//! Going on without a cache that could not start at boot.
//!
//! udev hides every configured disk, because its newest data may be in a mirror's log. If there is
//! no such data, a mark in `/run` gives the disk back until the cache starts or the machine reboots.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{bail, Context, Result};

use crate::base::host;
use crate::config::CacheEntry;
use crate::setup::endpoint::Endpoint;
use crate::stored::mirror_log::{self, LogState};
use crate::stored::notes::Note;
use crate::system::block::Block;

/// The initramfs hands `/run` on to the system.
fn marker(table: &str) -> PathBuf {
    host::path("/run/rcache/bypassed").join(table)
}

/// Whether the disk of `table` has been given back.
pub fn is_on(table: &str) -> bool {
    marker(table).exists()
}

/// Gives the disk back, unless a log may hold writes that it lacks.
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
    // A disk that is not here yet is judged when it comes. So is every disk, if udev does not run.
    if let (Ok(disk), true) = (
        Block::open(&spec.backing),
        host::path("/run/udev/control").exists(),
    ) {
        // LVM and RAID heed only `add`.
        let below = format!("--parent-match={disk}");
        let args = ["trigger", "--action=add", "--settle", &below];
        host::run("udev", "udevadm", &args)?;
    }
    Ok(())
}

/// Fails unless the mirror's device is known to hold nothing to replay.
fn check_log(path: &Path) -> Result<()> {
    let name = path.display();
    let unreadable = "its log may hold writes, and cannot be read";
    match LogState::read(path).context(unreadable)? {
        Some(log) if log.has_writes && !Note::StaleLog(log.generation).exists() => {
            bail!("the log on {name} has to be replayed first")
        }
        Some(_) => Ok(()),
        None if mirror_log::is_blank(path).context(unreadable)? => Ok(()),
        // The names of two devices may have been swapped.
        None => bail!("{name} holds something other than its log"),
    }
}

/// Has udev hide the disk again, now that its cache runs.
pub fn end(table: &str) {
    // There is usually no mark, and a running cache hides its disk in any case.
    let _ = fs::remove_file(marker(table));
}
