// SPDX-License-Identifier: GPL-2.0

//! What a later start has to know, and neither the disk nor the log can tell it.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::mirror_log::LogState;
use crate::base::host;
use crate::system::block::Block;

/// On the root file system, since caches start before the others are mounted.
const DIRECTORY: &str = "/etc/rcache.state";
const VERSION: u32 = 1;

/// A fact that is written down.
#[derive(Clone, Copy)]
pub enum Note<'a> {
    /// The disk of this table has not been cached since its tier was saved, at the note's stop.
    DiskUnwritten(&'a str),
    /// The disk of this table needs no log: its cache has had none since it stopped cleanly or let go of one.
    NoLogNeeded(&'a str),
    /// The log of this generation is older than its disk, and must not be replayed.
    StaleLog(u64),
}

/// The field names are the keys of the file.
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

    /// Removes it, and returns its stop if it has one that can be understood.
    pub fn take(self) -> Result<Option<u64>> {
        let text = host::read(self.path()).unwrap_or_default();
        let contents = serde_json::from_str::<Contents>(&text).ok();
        host::remove(&self.path())?;
        Ok(contents
            .filter(|it| it.version == VERSION)
            .and_then(|it| it.stop))
    }
}

/// Whether notes are kept on `device`, so that writing one needs its cache.
pub fn are_stored_on(device: &Block) -> bool {
    device.holds(DIRECTORY) || device.holds("/etc")
}

/// Whether the log on `device` must not be replayed.
pub fn stale_log_note(device: &Path) -> Option<Note<'static>> {
    let generation = LogState::generation(device).ok().flatten()?;
    Some(Note::StaleLog(generation)).filter(|note| note.exists())
}
