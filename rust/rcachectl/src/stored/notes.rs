// SPDX-License-Identifier: GPL-2.0

//! Notes: small files that record facts which a later start of a cache needs, and which it cannot
//! learn from the disk or the log.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::mirror_log::LogState;
use crate::base::host;
use crate::system::block::Block;

/// The notes are in `/etc` because caches start before any file system other than the root is
/// mounted.
const DIRECTORY: &str = "/etc/rcache.state";
const VERSION: u32 = 1;

/// Identifies one note. The fact holds for as long as the note's file exists.
#[derive(Clone, Copy)]
pub enum Note<'a> {
    /// The disk of the named cache has not been cached since the cache's persistent tier was saved.
    /// The note stores the stop number from the tier's header.
    DiskUnwritten(&'a str),
    /// The disk of the named cache has all its data, so the cache may start without its mirror. The
    /// cache stopped cleanly or gave up its mirror, and has had no mirror since.
    NoLogNeeded(&'a str),
    /// The log with this generation is older than its disk, and must not be replayed.
    StaleLog(u64),
}

/// The JSON object in a note's file. `stop` is the random number that the module puts in a tier's
/// header when it saves the tier.
#[derive(Serialize, Deserialize)]
struct Contents {
    version: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    stop: Option<u64>,
}

impl Note<'_> {
    fn path(self) -> PathBuf {
        host::path(DIRECTORY).join(match self {
            Self::DiskUnwritten(table) => format!("{table}.unwritten"),
            Self::NoLogNeeded(table) => format!("{table}.whole"),
            Self::StaleLog(generation) => format!("{generation:016x}.void"),
        })
    }

    pub fn write(self, stop: Option<u64>) -> Result<()> {
        host::replace(
            &self.path(),
            &serde_json::to_string(&Contents {
                version: VERSION,
                stop,
            })?,
        )
    }

    pub fn exists(self) -> bool {
        self.path().exists()
    }

    /// Deletes the note, and returns its stop number. Returns `None` if the note is missing, has no
    /// stop number or cannot be parsed.
    pub fn take(self) -> Result<Option<u64>> {
        let text = host::read(self.path()).unwrap_or_default();
        let contents = serde_json::from_str::<Contents>(&text).ok();
        host::remove(&self.path())?;
        Ok(contents
            .filter(|it| it.version == VERSION)
            .and_then(|it| it.stop))
    }
}

/// Whether the notes' directory is stored on `device`. If `device` is a cache, writing a note then
/// blocks whenever that cache blocks writes.
pub fn are_stored_on(device: &Block) -> bool {
    device.holds(DIRECTORY) || device.holds("/etc")
}

/// Returns the [`Note::StaleLog`] for the log on `device`, if that note exists. The log must then
/// not be replayed.
pub fn stale_log_note(device: &Path) -> Option<Note<'static>> {
    let generation = LogState::generation(device).ok().flatten()?;
    Some(Note::StaleLog(generation)).filter(|note| note.exists())
}
