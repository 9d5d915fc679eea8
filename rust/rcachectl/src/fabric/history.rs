// SPDX-License-Identifier: GPL-2.0

//! What a node remembers of an export across reboots.
//!
//! An export is RAM, so after a crash it looks like one that was never used. Writes are lost when
//! one node's cache needed a log, and the other node's export vanished with that log. Each node
//! keeps its half of that story in a file, and writes it before the fact.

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

/// The field names are the keys of the file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct History {
    version: u32,
    #[serde(rename = "past")]
    pub earlier_contents: EarlierContents,
    /// The partner may have put a log in the export, and this node has not dealt with it.
    #[serde(rename = "exposed")]
    pub may_hold_log: bool,
    /// The generation of the partner's last log that this node replayed or gave up.
    #[serde(rename = "settled")]
    pub last_replayed: Option<u64>,
    /// The last time that this node had the disk.
    #[serde(rename = "tenure")]
    pub last_ownership: Option<Ownership>,
}

/// What became of the export's earlier contents.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EarlierContents {
    /// This node knows of none.
    New,
    /// The export was made by an rcachectl that kept no history.
    Unrecorded,
    /// They were replayed, or held nothing to replay.
    Harmless,
    /// They vanished, and may have held writes.
    Lost,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ownership {
    /// The generation that was in this node's export. Any other is the work of a later owner.
    pub own_log: Option<u64>,
    /// The address of the export that the cache was mirrored to.
    pub partner: Option<String>,
    /// The generation last seen there. The module may have begun another since.
    pub partner_log: Option<u64>,
    pub need: Need,
}

/// What the log in the partner's export means to the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Need {
    /// This node has left no writes there.
    #[default]
    Nothing,
    /// The disk may lack writes that are in the log. Only now may the cache be in writeback.
    Log,
    /// The disk is whole, but the partner would replay the log. So no write may go past the log.
    Destaged,
    /// The disk is whole and may be newer than the log, which must not be replayed.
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

    /// This node's last tenure, unless its export, which holds `own`, shows a later owner.
    pub fn ownership_unless_superseded(&self, own: Option<&LogState>) -> Option<&Ownership> {
        let is_current = |last_ownership: &&Ownership| {
            own.is_none_or(|log| last_ownership.own_log == Some(log.generation))
        };
        self.last_ownership.as_ref().filter(is_current)
    }

    /// The export has been made anew, and is blank.
    pub fn note_creation(&mut self) {
        if self.may_hold_log {
            self.earlier_contents = EarlierContents::Lost;
        }
    }

    /// The export is about to be freed, with `log` in it.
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

/// The history of an export of this machine. Other processes wait for it until it is dropped.
pub struct HistoryFile {
    path: PathBuf,
    history: History,
    saved: Option<History>,
    _lock: File,
}

impl HistoryFile {
    /// Opens that of an export that exists.
    pub fn open(export: Socket) -> Result<Self> {
        Self::open_or(export, EarlierContents::Unrecorded)
    }

    /// Without a file, the history begins with `past`.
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

    /// Makes any change durable.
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
    // Whoever can open the file can hold a takeover up.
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
