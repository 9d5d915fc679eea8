// SPDX-License-Identifier: GPL-2.0

//! A cache as its owner wants it, and the way to make it.

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::block::Block;
use crate::cache::{self, Cache};
use crate::config::{Claim, Config};
use crate::endpoint::{explain_overwrite, Endpoint};
use crate::error::{fail, warn, HintOn};
use crate::fabric::client::Credentials;
use crate::notes::{void_note, Note};
use crate::reservation::FOREIGN_HINT;
use crate::settings::Setting;
use crate::{carriers, host, mirror_log, mounted, protection, tag, writers};

/// The settings that `create` takes. The others are written afterwards.
const CREATE_KEYS: [&str; 5] = ["size", "mode", "policy", "prefetch", "mirror_sync"];

const TIER_PATIENCE: std::time::Duration = std::time::Duration::from_secs(10);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct CacheSpec {
    pub backing: PathBuf,
    pub id: Option<u32>,
    pub pool: Option<String>,
    pub settings: Vec<Setting>,
    pub mirror: Option<Endpoint>,
    /// These join before the cached device appears, so that no mount can write to it first.
    pub persistent_tiers: Vec<PathBuf>,
    /// Whether the owner vouches that nothing else writes the disk, so that those need no check.
    pub trusts_tiers: bool,
    pub reservations: Option<&'static str>,
    pub credentials: Credentials,
}

/// What to do with the writes in a mirror's log.
#[derive(Clone, Copy, PartialEq)]
pub enum Recover {
    Refuse,
    Replay,
    /// Replay, though the log is damaged or may not match the disk.
    Force,
    Discard,
}

impl CacheSpec {
    pub fn setting(&self, key: &str) -> Option<&Setting> {
        self.settings.iter().find(|setting| setting.key == key)
    }

    /// Such a cache is likely one of a pair, on a shared disk.
    pub fn has_remote_mirror(&self) -> bool {
        matches!(self.mirror, Some(Endpoint::Server(_)))
    }

    /// The paths of the disk and of a mirror that is a device.
    pub fn devices(&self) -> impl Iterator<Item = &PathBuf> {
        let mirror = match &self.mirror {
            Some(Endpoint::Device(path)) => Some(path),
            _ => None,
        };
        [&self.backing].into_iter().chain(mirror)
    }

    /// The first of those that is here now, and is reached over a network.
    pub fn network_device(&self) -> Option<&PathBuf> {
        self.devices()
            .find(|path| tag::open_backing(path).is_ok_and(|block| carriers::needs_network(&block)))
    }

    /// The settings that [`Self::create`] leaves to its caller.
    pub fn tunables(&self) -> impl Iterator<Item = &Setting> {
        self.settings
            .iter()
            .filter(|setting| !CREATE_KEYS.contains(&setting.key))
    }

    /// Finds the backing device, and loads the module.
    pub fn prepare(&self) -> Result<Block> {
        let backing = tag::open_backing(&self.backing)?;
        if let Some(cache) = Cache::in_front_of(&backing) {
            fail!("{backing} is already cached by {cache}";
                "use {}, or change it with rcachectl set", cache.block);
        }
        writers::refuse(&backing)?;
        cache::load_module()?;
        Ok(backing)
    }

    /// Makes the cache, with its mirror if that is fit to be one.
    pub fn create(&self, recover: Recover) -> Result<Cache> {
        let backing = self.prepare()?;
        let unfit = (self.mirror.as_ref())
            .and_then(|mirror| protection::check_mirror(&backing, mirror).err());
        let unfit = match unfit {
            Some(error) if recover == Recover::Refuse => return Err(error),
            unfit => unfit,
        };
        let cache = self.take_over(recover, true)?;
        // Its log had to be replayed all the same.
        if let Some(error) = unfit {
            cache.detach_mirror()?;
            warn(error.context(format!("{cache} goes on without its mirror")));
        }
        Ok(cache)
    }

    /// Makes the cache with any mirror. Unless the old owner `is_down`, its writes could be taken for a later mount.
    pub fn take_over(&self, recover: Recover, is_down: bool) -> Result<Cache> {
        let backing = self.prepare()?;
        let created = match &self.mirror {
            Some(mirror) => mirror.connect_for(&self.credentials, |log| {
                if let Some(note) = void_note(&log.node()).filter(|_| recover != Recover::Force) {
                    warn(format!(
                        "the log on {log} was released, so it is not replayed"
                    ));
                    mirror_log::erase_stale(log)?;
                    note.take().map(drop).unwrap_or_else(warn);
                } else if is_down && recover == Recover::Replay {
                    mounted::refuse_replay(&backing, &log.node())?;
                }
                self.request(&backing, Some(log), recover)
            }),
            None => self.request(&backing, None, recover),
        };
        created.with_context(|| format!("cannot cache {backing}"))?;
        host::settle_udev();
        Cache::in_front_of(&backing).with_context(|| format!("the cache of {backing} has vanished"))
    }

    fn request(&self, backing: &Block, log: Option<&Block>, recover: Recover) -> Result<()> {
        // A pool's first member gives its size, and members may start at the same moment.
        let _lock = self
            .pool
            .as_ref()
            .map(|_| cache::lock_control())
            .transpose()?;
        let mut line = self.create_line(backing, log, recover)?;
        let own = self.id.map(|id| format!("rcache{id}"));
        let is_on_it =
            |claim: &Claim| Block::open(&claim.backing).is_ok_and(|it| it.overlaps(backing));
        let claims = Config::installed().claims.into_iter().filter(is_on_it);
        for table in own
            .clone()
            .into_iter()
            .chain(claims.map(|claim| claim.table))
        {
            let stop = Note::Unwritten(&table).take()?;
            if let Some(stop) = stop.filter(|_| self.trusts_tiers && own.as_ref() == Some(&table)) {
                line += &format!(" unwritten_since={stop}");
            }
            if log.is_some() {
                Note::Whole(&table).take()?;
            }
        }
        let mut result = cache::create(&line);
        if let Some(log) = log {
            let inspect = format!("see the log with: rcachectl mirror inspect {log}");
            result = explain_overwrite(result, log)
                .hint_on(
                    libc::EUCLEAN,
                    format!(
                        "{inspect}. Replay it with create --recover, or with takeover if the disk \
                        is shared. If the disk was written since, that loses the newer data"
                    ),
                )
                .hint_on(libc::EMEDIUMTYPE, format!("check both devices; {inspect}"))
                .hint_on(
                    libc::ESTALE,
                    format!(
                        "look for the log that the disk needs; {inspect}. Forcing a replay loses \
                        whatever is newer than the log, and discarding it loses its writes"
                    ),
                );
        }
        if self
            .id
            .is_some_and(|id| Cache::named(&format!("rcache{id}")).is_some())
        {
            result = result.hint_on(libc::EEXIST, "choose a number that rcachectl list lacks");
        }
        let is_foreign = result.as_ref().is_err_and(|it| it.says("not rcache's"));
        let busy = match backing.users().join(", ") {
            _ if is_foreign => FOREIGN_HINT.into(),
            users if users.is_empty() => "another program or node is using a device".into(),
            users => format!("{users}; release it first"),
        };
        Ok(result.hint_on(libc::EBUSY, busy).hint_on(
            libc::ENOMEM,
            "choose a size below the available memory that free -h shows",
        )?)
    }

    fn create_line(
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
        // A member that is late or missing costs only its warmth, and must not hold up the boot.
        let all_here = || {
            self.persistent_tiers
                .iter()
                .all(|path| Block::open(path).is_ok())
                .then_some(())
        };
        host::poll(TIER_PATIENCE, all_here);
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

/// Checks a pool's name, which must stay one word of the `create` line.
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
