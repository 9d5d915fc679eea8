// SPDX-License-Identifier: GPL-2.0

//! Going on without a cache that could not start at boot.
//!
//! udev hides every configured disk, because its newest data may be in a mirror's log. If there is
//! no such data, a mark in `/run` gives the disk back until the cache starts or the machine reboots.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{bail, Context, Result};
use rcache_engine::format::log::Superblock;
use rcache_engine::format::tier::{Saved, LABEL};
use rcache_host::crc32c;

use crate::block::Block;
use crate::config::CacheEntry;
use crate::endpoint::Endpoint;
use crate::mirror_log::{self, Head};
use crate::size::PAGE;
use crate::{host, sys};

/// The initramfs hands `/run` on to the system.
fn mark(table: &str) -> PathBuf {
    host::path("/run/rcache/bypassed").join(table)
}

/// Whether the disk of `table` has been given back.
pub fn is_on(table: &str) -> bool {
    mark(table).exists()
}

/// Gives the disk back, unless a log may hold writes that it lacks, or a tier would outlast its use.
pub fn begin(table: &str, entry: &CacheEntry) -> Result<()> {
    let spec = &entry.spec;
    match &spec.mirror {
        Some(Endpoint::Server(address)) => bail!("the log on {address} may hold writes"),
        Some(Endpoint::Device(path)) => check_log(path)?,
        // No tier is saved with a mirror, or under the root.
        None if entry.persistent && !entry.root => {
            entry.tier_endpoints().try_for_each(forget_saved_tier)?
        }
        None => {}
    }
    host::replace(&mark(table), "")?;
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
    match Head::read(path).context(unreadable)? {
        Some(log) if log.has_writes => bail!("the log on {name} has to be replayed first"),
        Some(_) => Ok(()),
        None if mirror_log::is_blank(path).context(unreadable)? => Ok(()),
        // The names of two devices may have been swapped.
        None => bail!("{name} holds something other than its log"),
    }
}

/// Turns a saved index back into a plain label, since the disk is about to change without it.
fn forget_saved_tier(member: &Endpoint) -> Result<()> {
    let Endpoint::Device(path) = member else {
        bail!("its persistent tier on {member} would go stale");
    };
    let forget = || {
        let file = (File::options().read(true).write(true)).open(host::path(path))?;
        sys::forget_cached(&file);
        for offset in (0..Superblock::COPIES).map(|copy| copy * PAGE) {
            let mut page = vec![0; PAGE as usize];
            file.read_exact_at(&mut page, offset)?;
            if Saved::decode(&page, crc32c).is_some() {
                page = LABEL.to_vec();
                page.resize(PAGE as usize, 0);
                file.write_all_at(&page, offset)?;
            }
        }
        file.sync_all()
    };
    forget()
        .map_err(|error| host::failure("empty", path, &error))
        .context("its persistent tier would go stale")
}

/// Has udev hide the disk again, now that its cache runs.
pub fn end(table: &str) {
    // There is usually no mark, and a running cache hides its disk in any case.
    let _ = fs::remove_file(mark(table));
}
