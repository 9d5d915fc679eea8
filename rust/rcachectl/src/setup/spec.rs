// SPDX-License-Identifier: GPL-2.0

//! The description of a cache that is to be created, and the line for `/sys/kernel/rcache/create`
//! that follows from it.

use std::path::PathBuf;

use anyhow::Result;

use super::endpoint::Endpoint;
use super::protection;
use crate::base::error::fail;
use crate::base::host;
use crate::cache::settings::Setting;
use crate::cache::{backing, Cache};
use crate::fabric::client::Credentials;
use crate::system::block::Block;
use crate::system::{module, transport, writers};

/// The settings that go in the module's `create` line. All other settings are written to their
/// attributes once the cache exists.
const CREATE_KEYS: [&str; 5] = ["size", "mode", "policy", "prefetch", "mirror_sync"];

/// How long the creation of a cache waits for its persistent tier devices to appear.
const TIER_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct CacheSpec {
    pub backing: PathBuf,
    pub id: Option<u32>,
    pub pool: Option<String>,
    pub settings: Vec<Setting>,
    pub mirror: Option<Endpoint>,
    /// The persistent tier devices. They go in the `create` line, so that they are part of the
    /// cache before `/dev/rcacheN` appears and anything can write to it.
    pub persistent_tiers: Vec<PathBuf>,
    /// Whether the user has promised, with `check_tiers = false`, that nothing else writes to the
    /// disk. A persistent tier's saved pages then need not be compared with the disk.
    pub trusts_tiers: bool,
    pub reservations: Option<&'static str>,
    pub credentials: Credentials,
}

/// What to do with the writes in a mirror's log.
#[derive(Clone, Copy, PartialEq)]
pub enum Recover {
    Refuse,
    Replay,
    /// Replay the log even if it is damaged or may not match the disk.
    Force,
    Discard,
}

impl CacheSpec {
    pub fn setting(&self, key: &str) -> Option<&Setting> {
        self.settings.iter().find(|setting| setting.key == key)
    }

    /// Whether the mirror is on a memory server. Such a cache probably belongs to a pair of nodes
    /// that share the disk.
    pub fn has_remote_mirror(&self) -> bool {
        matches!(self.mirror, Some(Endpoint::Server(_)))
    }

    /// The path of the backing device, followed by the path of the mirror if the mirror is a block
    /// device.
    pub fn devices(&self) -> impl Iterator<Item = &PathBuf> {
        let mirror = match &self.mirror {
            Some(Endpoint::Device(path)) => Some(path),
            _ => None,
        };
        [&self.backing].into_iter().chain(mirror)
    }

    /// Returns the backing device or the mirror device if it exists now and is reached over a
    /// network. The backing device is checked first.
    pub fn network_device(&self) -> Option<&PathBuf> {
        self.devices()
            .find(|path| backing::open(path).is_ok_and(|block| transport::needs_network(&block)))
    }

    /// The settings that do not go in the `create` line. The caller must write them once the cache
    /// exists.
    pub fn tunables(&self) -> impl Iterator<Item = &Setting> {
        self.settings
            .iter()
            .filter(|setting| !CREATE_KEYS.contains(&setting.key))
    }

    /// Finds the backing device, checks that it is neither cached nor open for writing, and loads
    /// the module.
    pub fn prepare(&self) -> Result<Block> {
        let backing = backing::open(&self.backing)?;
        if let Some(cache) = Cache::in_front_of(&backing) {
            fail!("{backing} is already cached by {cache}";
                "use {}, or change it with rcachectl set", cache.block);
        }
        writers::refuse(&backing)?;
        module::load()?;
        Ok(backing)
    }

    /// Builds the line of `key=value` pairs for `/sys/kernel/rcache/create`. `log` is the mirror's
    /// block device.
    pub fn create_line(
        &self,
        backing: &Block,
        log: Option<&Block>,
        recover: Recover,
    ) -> Result<String> {
        let joins_pool = self.pool.as_ref().is_some_and(|pool| {
            Cache::all()
                .iter()
                .any(|cache| cache.read("pool").is_ok_and(|name| name == *pool))
        });
        if !joins_pool && self.setting("size").is_none() {
            fail!("a new pool needs a size"; "give one, such as 2G or 25%");
        }
        let mut pairs = vec![format!("backing={backing}")];
        pairs.extend(self.id.map(|id| format!("id={id}")));
        pairs.extend(self.pool.as_ref().map(|pool| format!("pool={pool}")));
        for setting in CREATE_KEYS.iter().filter_map(|key| self.setting(key)) {
            if !(joins_pool && setting.key == "size") {
                pairs.push(format!("{}={}", setting.key, setting.sysfs_value()?));
            }
        }
        if let Some(log) = log {
            pairs.push(format!("mirror={log}"));
            pairs.extend(match recover {
                Recover::Refuse => None,
                Recover::Replay => Some("recover=1".into()),
                Recover::Force => Some("recover=force".into()),
                Recover::Discard => Some("recover=discard".into()),
            });
        }
        // Wait at most 10 s for the persistent tier devices, and leave out any that are missing. A
        // tier holds only clean data, so a missing device must not hold up the boot.
        let all_here = || {
            self.persistent_tiers
                .iter()
                .all(|path| Block::open(path).is_ok())
                .then_some(())
        };
        host::poll(TIER_TIMEOUT, all_here);
        let tiers = self
            .persistent_tiers
            .iter()
            .filter(|path| protection::check(backing, &Endpoint::Device(path.into())).is_ok())
            .filter_map(|path| Block::open(path).ok());
        let tiers = Vec::from_iter(tiers.map(|block| block.to_string())).join(",");
        pairs.extend((!tiers.is_empty()).then(|| format!("persistent_tiers={tiers}")));
        pairs.extend(
            self.reservations
                .map(|choice| format!("reservations={choice}")),
        );
        Ok(pairs.join(" "))
    }
}

/// Checks a pool's name. The name may not contain spaces, because it has to be a single word in the
/// `create` line.
pub fn parse_pool(name: &str) -> Result<String> {
    let valid = name
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    anyhow::ensure!(
        valid && (1..=31).contains(&name.len()),
        "\"{name}\" is not a name of up to 31 letters, digits, '-', '_' and '.'"
    );
    Ok(name.to_owned())
}
