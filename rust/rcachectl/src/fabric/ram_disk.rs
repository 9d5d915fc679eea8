// SPDX-License-Identifier: GPL-2.0

//! RAM disks for exports. They use null_blk because, unlike brd, it can create and free disks one
//! at a time.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::base::host;
use crate::base::size::MIB;

const PREFIX: &str = "rcmem";

fn root() -> PathBuf {
    host::path("/sys/kernel/config/nullb")
}

/// Creates a blank RAM disk and returns its device node. Memory is allocated only as the disk is
/// written.
pub fn create(bytes: u64) -> Result<PathBuf> {
    host::modprobe(&["null_blk", "nr_devices=0"])?;
    let mut names = (0..).map(|index| format!("{PREFIX}{index}"));
    let name = names
        .find(|name| !root().join(name).exists())
        .context("no free name")?;
    let dir = root().join(&name);
    fs::create_dir(&dir).map_err(|error| host::failure("create", &dir, &error))?;
    let node = Path::new("/dev").join(name);
    let mebibytes = (bytes / MIB).to_string();
    let attributes = [
        ("size", mebibytes.as_str()),
        ("memory_backed", "1"),
        ("discard", "1"),
        // Complete requests in the submitter's context, and use no I/O scheduler.
        ("irqmode", "0"),
        ("no_sched", "1"),
        ("power", "1"),
    ];
    match attributes
        .iter()
        .try_for_each(|(name, value)| host::write(dir.join(name), value))
    {
        Ok(()) => Ok(node),
        Err(failure) => destroy(&node).and(Err(failure.into())),
    }
}

/// Removes a disk and frees its memory.
pub fn destroy(node: &Path) -> Result<()> {
    let dir = root().join(node.file_name().context("an export has no device")?);
    Ok(fs::remove_dir(&dir).map_err(|error| host::failure("remove", &dir, &error))?)
}
