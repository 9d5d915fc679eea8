// SPDX-License-Identifier: GPL-2.0

//! Finds processes that have a disk open for writing. Their writes would bypass a cache of that
//! disk.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use anyhow::Result;

use super::block::Block;
use crate::base::error::fail;
use crate::base::host;

/// Returns the block device that file descriptor `number` has open for writing, if there is one.
/// `dir` is the process's directory in `/proc`.
fn written_device(dir: &Path, number: &str) -> Option<Block> {
    let link = dir.join("fd").join(number);
    // Check the link's text before calling `stat`, which could hang on a file of a network file
    // system.
    fs::read_link(&link)
        .ok()
        .filter(|path| path.starts_with("/dev"))?;
    let node = fs::metadata(link)
        .ok()
        .filter(|node| node.file_type().is_block_device())?;
    let info = host::read(dir.join("fdinfo").join(number)).ok()?;
    let flags = info.lines().find_map(|line| line.strip_prefix("flags:"))?;
    let access = i32::from_str_radix(flags.trim(), 8).ok()? & libc::O_ACCMODE;
    Block::numbered(node.rdev()).filter(|_| matches!(access, libc::O_WRONLY | libc::O_RDWR))
}

/// Fails if another process has a device open for writing that overlaps `disk`: `disk` itself, one
/// of its partitions, or the whole disk that `disk` is a partition of.
pub fn refuse(disk: &Block) -> Result<()> {
    let processes = host::names(host::path("/proc")).into_iter();
    for id in processes.filter(|name| name.parse().is_ok_and(|id: u32| id != std::process::id())) {
        let dir = host::path("/proc").join(&id);
        let numbers = host::names(dir.join("fd"));
        let mut devices = numbers
            .iter()
            .filter_map(|number| written_device(&dir, number));
        if let Some(device) = devices.find(|device| device.overlaps(disk)) {
            let name = host::read(dir.join("comm")).unwrap_or_default();
            fail!("{} (process {id}) has {device} open for writing, and would write behind the cache", name.escape_debug();
                "stop that program, create the cache, and give the program /dev/rcacheN instead");
        }
    }
    Ok(())
}
