// SPDX-License-Identifier: GPL-2.0

//! The history of an export: a file in which a node of a pair records what it must remember across
//! reboots.
//!
//! An export is RAM, so after a crash it looks as if it had never been used. Writes are lost when
//! one node's cache needed its log, and that log vanished with the other node's export. To detect
//! this, each node records whether its own cache needs a log, and whether its own export may hold a
//! log. A node saves each of these facts before the fact can become true.

use std::fs::{self, File};
use std::io;
use std::ops::{Deref, DerefMut};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::address::Socket;
use crate::base::error::fail;
use crate::base::{host, syscalls};
use crate::stored::mirror_log::LogState;

const DIRECTORY: &str = "/var/lib/rcache";
const VERSION: u32 = 1;

/// The contents of a history file, which is JSON. Where a field has a `rename`, that is its key in
/// the file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct History {
    version: u32,
    #[serde(rename = "past")]
    pub earlier_contents: EarlierContents,
    /// The partner may have written a log to this node's export, and this node has neither replayed
    /// nor discarded that log.
    #[serde(rename = "exposed")]
    pub may_hold_log: bool,
    /// The generation of the last log written by the partner that this node replayed or discarded.
    #[serde(rename = "settled")]
    pub last_replayed: Option<u64>,
    /// What this node recorded when it last owned the shared disk. `None` if it never has.
    #[serde(rename = "tenure")]
    pub last_ownership: Option<Ownership>,
}

/// What became of the contents that the export had before it was last created.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EarlierContents {
    /// The export is the first on this address, as far as this node knows.
    New,
    /// Unknown: the export existed, but its history file was missing. If the export is blank and
    /// the disk has no reservation, a start then refuses to go on unless it can read the partner's
    /// export.
    Unrecorded,
    /// The earlier contents were replayed, or had no writes to replay.
    Harmless,
    /// The earlier contents vanished, and may have included writes that were never replayed.
    Lost,
}

/// What a node records about a period in which it owns the shared disk.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ownership {
    /// The generation of the log in this node's own export during the ownership. If the export
    /// later holds another generation, the partner has owned the disk since.
    pub own_log: Option<u64>,
    /// The address of the export that the cache was mirrored to.
    pub partner: Option<String>,
    /// The generation of the log last seen in the partner's export. The module may have started a
    /// new log there since.
    pub partner_log: Option<u64>,
    pub need: Need,
}

/// Whether the disk needs the log that this node's cache wrote to the partner's export.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Need {
    /// This node has left no writes in the partner's export.
    #[default]
    Nothing,
    /// The disk may lack writes that are in the log. This is the only state in which the cache may
    /// be in `writeback` mode.
    Log,
    /// The disk has all the log's writes, but the partner would still replay the log on a takeover.
    /// So no write may reach the disk without also being logged.
    Destaged,
    /// The disk has all the log's writes, and may have newer ones. The log must not be replayed.
    Released,
}

impl History {
    pub fn new(earlier_contents: EarlierContents) -> Self {
        Self {
            version: VERSION,
            earlier_contents,
            may_hold_log: false,
            last_replayed: None,
            last_ownership: None,
        }
    }

    pub fn parse(json: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let Versioned { version } = serde_json::from_slice(json)?;
        anyhow::ensure!(
            version == VERSION,
            "it has version {version}, and this rcachectl reads version {VERSION}"
        );
        Ok(serde_json::from_slice(json)?)
    }

    /// Returns this node's last ownership, or `None` if the partner has owned the disk since. `own`
    /// is the log now in this node's export. If its generation is not the recorded one, the partner
    /// wrote it as a later owner.
    pub fn ownership_unless_superseded(&self, own: Option<&LogState>) -> Option<&Ownership> {
        let is_current = |last_ownership: &&Ownership| {
            own.is_none_or(|log| last_ownership.own_log == Some(log.generation))
        };
        self.last_ownership.as_ref().filter(is_current)
    }

    /// Records that the export has been created, and so is blank. If the previous export may have
    /// held a log, that log is lost.
    pub fn note_creation(&mut self) {
        if self.may_hold_log {
            self.earlier_contents = EarlierContents::Lost;
        }
    }

    /// Records that the export is about to be freed. `log` is the log that the export holds, if
    /// any.
    pub fn note_end(&mut self, log: Option<&LogState>) {
        self.may_hold_log = false;
        self.last_ownership = self.ownership_unless_superseded(log).cloned();
        match log {
            Some(log) if log.has_writes => self.earlier_contents = EarlierContents::Lost,
            Some(_) => self.earlier_contents = EarlierContents::Harmless,
            None => {}
        }
    }
}

/// The open history file of one of this machine's exports. It holds a lock, so another process that
/// opens the same history waits until this value is dropped.
pub struct HistoryFile {
    path: PathBuf,
    history: History,
    saved: Option<History>,
    _lock: File,
}

impl HistoryFile {
    /// Opens the history of an export that exists already. If the file is missing, the earlier
    /// contents count as [`EarlierContents::Unrecorded`], which is the safe assumption.
    pub fn open(export: Socket) -> Result<Self> {
        Self::open_or(export, EarlierContents::Unrecorded)
    }

    /// Opens the history of `export`. If the file is missing, starts a new history with
    /// `earlier_contents`.
    pub fn open_or(export: Socket, earlier_contents: EarlierContents) -> Result<Self> {
        let file = |kind| {
            let name = format!("export-{}-{}.{kind}", export.transport, export.at);
            host::path(DIRECTORY).join(name)
        };
        let (path, lock) = (file("json"), file("lock"));
        let _lock = take_lock(&lock).map_err(|error| host::failure("lock", &lock, &error))?;
        let saved = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(host::failure("read", &path, &error).into()),
            Ok(json) => match History::parse(&json) {
                Ok(history) => Some(history),
                Err(error) => fail!("cannot use {}: {error}", path.display();
                    "use the rcachectl that wrote it. If you delete it instead, \
                     this node can no longer tell whether writes were lost"),
            },
        };
        Ok(Self {
            path,
            history: saved.clone().unwrap_or(History::new(earlier_contents)),
            saved,
            _lock,
        })
    }

    /// Writes the history to its file and syncs the file, unless the file is up to date.
    pub fn save(&mut self) -> Result<()> {
        if self.saved.as_ref() != Some(&self.history) {
            let json = serde_json::to_string_pretty(&self.history)?;
            host::replace(&self.path, &format!("{json}\n"))?;
            self.saved = Some(self.history.clone());
        }
        Ok(())
    }
}

fn take_lock(path: &Path) -> io::Result<File> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    // Use mode 0600: any user who can open the file could lock it, and so block a takeover.
    let file = File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)?;
    syscalls::lock(&file)?;
    Ok(file)
}

impl Deref for HistoryFile {
    type Target = History;

    fn deref(&self) -> &History {
        &self.history
    }
}

impl DerefMut for HistoryFile {
    fn deref_mut(&mut self) -> &mut History {
        &mut self.history
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const V1: &str = include_str!("../../tests/fixtures/history-v1.json");

    #[test]
    fn version_1_is_read_and_written() {
        let expected = History {
            may_hold_log: true,
            last_replayed: Some(u64::MAX),
            last_ownership: Some(Ownership {
                own_log: Some(7),
                partner: Some("tcp://192.0.2.2:4420".into()),
                partner_log: Some(9),
                need: Need::Log,
            }),
            ..History::new(EarlierContents::Harmless)
        };
        assert_eq!(History::parse(V1.as_bytes()).unwrap(), expected);
        assert_eq!(serde_json::to_string_pretty(&expected).unwrap(), V1.trim());
    }

    #[test]
    fn a_newer_or_cut_file_is_refused() {
        let newer = History::parse(br#"{"version": 2}"#).unwrap_err();
        assert!(newer.to_string().contains("version 2"), "{newer}");
        assert!(History::parse(&V1.as_bytes()[..V1.len() / 2]).is_err());
    }
}
