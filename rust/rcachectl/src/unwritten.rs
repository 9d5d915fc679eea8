// SPDX-License-Identifier: GPL-2.0

//! The note that a disk has not been cached since its persistent tier was saved.
//!
//! With `check_tiers = false`, the owner vouches that nothing else writes the disk. The note covers rcache's own
//! writes: a stop leaves it, and every start removes it first, whether or not the tier is there.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rcache_engine::format::tier::Saved;
use rcache_host::crc32c;
use serde::{Deserialize, Serialize};

use crate::size::PAGE;
use crate::{host, sys};

/// On the root file system, since caches start before the others are mounted.
pub const DIRECTORY: &str = "/etc/rcache.state";
const VERSION: u32 = 1;

/// The field names are the keys of the file.
#[derive(Serialize, Deserialize)]
struct Note {
    version: u32,
    stop: u64,
}

fn path(table: &str) -> PathBuf {
    host::path(DIRECTORY).join(format!("{table}.unwritten"))
}

/// Notes the stop at which `member` has just been saved, if it has been.
pub fn write(table: &str, member: &Path) -> Result<()> {
    let mut page = vec![0; PAGE as usize];
    let read = File::open(host::path(member)).and_then(|file| {
        sys::forget_cached(&file);
        file.read_exact_at(&mut page, 0)
    });
    read.map_err(|error| host::failure("read", member, &error))?;
    let Some(Saved { stop, .. }) = Saved::decode(&page, crc32c) else {
        return Ok(());
    };
    host::replace(
        &path(table),
        &serde_json::to_string(&Note {
            version: VERSION,
            stop,
        })?,
    )
}

/// Removes the note, and returns its stop. One that cannot be understood only costs a check of the tier.
pub fn take(table: &str) -> Result<Option<u64>> {
    let note = host::read(path(table))
        .ok()
        .and_then(|text| serde_json::from_str::<Note>(&text).ok());
    host::remove(&path(table))?;
    Ok(note
        .filter(|note| note.version == VERSION)
        .map(|note| note.stop))
}
