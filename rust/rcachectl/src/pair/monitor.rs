// SPDX-License-Identifier: GPL-2.0

//! Keeps a running cache mirrored to the partner's export, and keeps this node's history accurate.
//! The resource agent's `monitor` action runs this.
//!
//! The module can lose its mirror, and start a new log when the mirror returns, without telling
//! user space. So the history may say that the disk needs no log only while the cache is out of
//! `writeback` mode, and the history must say [`Need::Log`] before the cache returns to that mode.

use anyhow::{Context, Result};

use super::partner::Link;
use crate::base::error::{fail, has_errno, warn};
use crate::cache::settings::Setting;
use crate::cache::Cache;
use crate::fabric::address::Socket;
use crate::fabric::client::{Connection, Credentials};
use crate::fabric::export::Export;
use crate::fabric::history::{HistoryFile, Need, Ownership};
use crate::setup::attach;
use crate::setup::endpoint::Endpoint;
use crate::stored::mirror_log::{self, LogState};

/// A running cache, together with the locked history of this node's export.
pub struct Monitor<'a> {
    cache: &'a Cache,
    history: HistoryFile,
}

impl<'a> Monitor<'a> {
    /// Opens the history of the export `own`, and notes in it which log that export holds now. This
    /// also starts an ownership record if the history has none, as when the file was lost.
    pub fn new(cache: &'a Cache, own: &Export) -> Result<Self> {
        let mut this = Self {
            cache,
            history: HistoryFile::open(own.socket)?,
        };
        this.last_ownership().own_log = LogState::generation(&own.block()?.node())?;
        Ok(this)
    }

    /// Looks among this machine's exports for a history which records a log on the current mirror
    /// of `cache`. Returns `None` if there is no such history, as for a cache that is not part of a
    /// pair.
    pub fn find(cache: &'a Cache) -> Option<Self> {
        let partner = mirror_address(cache)?.to_string();
        let open = |export: Export| HistoryFile::open(export.socket).map_err(warn).ok();
        let history = Export::all().into_iter().filter_map(open).find(|history| {
            history
                .last_ownership
                .as_ref()
                .is_some_and(|last_ownership| {
                    last_ownership.need != Need::Nothing
                        && last_ownership.partner.as_ref() == Some(&partner)
                })
        })?;
        Some(Self { cache, history })
    }

    fn last_ownership(&mut self) -> &mut Ownership {
        self.history.last_ownership.get_or_insert_default()
    }

    fn record(&mut self, need: Need) -> Result<()> {
        self.last_ownership().need = need;
        self.history.save()
    }

    /// Switches a cache in `writeback` mode to `writethrough`, which writes back all dirty data.
    /// Then saves `need` in the history.
    fn write_through(&mut self, need: Need) -> Result<()> {
        if self.cache.read("mode")? == "writeback" {
            self.cache.set(&Setting::new("mode", "writethrough")?)?;
        }
        self.record(need)
    }

    /// Attaches the export at `partner` if the cache has no mirror, and records the mirror's state
    /// in the history. Sets `mode` when the mirror has newly become active. Fails unless the cache
    /// ends up with an active mirror on `partner`.
    pub fn maintain(
        mut self,
        partner: Socket,
        credentials: &Credentials,
        mode: &Setting,
    ) -> Result<()> {
        let cache = self.cache;
        self.last_ownership().partner = Some(partner.to_string());
        if cache.mirror()?.is_none() {
            self.history.save()?;
            self.attach(partner, credentials)
                .with_context(|| format!("{cache} has no mirror"))?;
        }
        let node = cache.read("mirror")?;
        if mirror_address(cache) != Some(partner) {
            fail!("{cache} is mirrored to {node}, where no start would look for its log";
                "make way for {partner}: rcachectl mirror detach {cache}");
        }
        match cache.read("mirror_state")?.as_str() {
            "active" => {
                let is_new = self.last_ownership().need != Need::Log;
                self.last_ownership().partner_log = LogState::generation(node.as_ref())?;
                self.record(Need::Log)?;
                if is_new {
                    cache.set(mode)?;
                    println!("{cache} is mirrored to {partner}.");
                }
                Ok(())
            }
            "lost" => {
                // After losing its mirror, the module writes back the dirty data. Record that only
                // once it has finished. Otherwise a later call records it.
                if cache.stat("dirty_pages")? == 0 {
                    self.write_through(Need::Destaged)?;
                }
                fail!("{cache} has lost its mirror on {partner}, and writes wait";
                    "bring the partner back, or power it off and run: rcachectl mirror release \
                     {cache}. If it stayed on, it could replay its log over newer data")
            }
            "degraded" => {
                self.write_through(Need::Released)?;
                fail!("{cache} has lost its mirror on {partner}, and writes through";
                    "bring the partner and its export back")
            }
            state => fail!("the mirror of {cache} is {state}"; "see rcachectl status {cache}"),
        }
    }

    fn attach(&mut self, partner: Socket, credentials: &Credentials) -> Result<()> {
        let link = Link::open(partner, credentials)?;
        let before = self.last_ownership().clone();
        let (cache, device) = (self.cache, link.block.node());
        // A log with writes in the partner's export is stale, because the cache has been running
        // without those writes. Record its generation, so that no start replays it.
        let stale = LogState::read(&device)?.filter(|log| log.has_writes);
        if let Some(log) = &stale {
            self.last_ownership().partner_log = Some(log.generation);
        }
        // Update the history before attaching, because the new log receives writes as soon as it is
        // attached.
        self.write_through(Need::Destaged)?;
        let attach = || attach::mirror(cache, &Endpoint::Device(device.clone()), credentials);
        let attached = match attach() {
            // `EUCLEAN` means an unreplayed log of this disk, which may be erased. The log of
            // another disk gives a different errno, and is left alone.
            Err(error) if stale.is_some() && has_errno(&error, libc::EUCLEAN) => {
                mirror_log::erase_stale(&link.block).and_then(|()| attach())
            }
            attached => attached,
        };
        if attached.is_ok() {
            link.keep();
        } else {
            *self.last_ownership() = before;
            self.history.save()?;
        }
        attached.map(drop)
    }

    /// Records [`Need::Released`] if the mirror is lost. Call this before releasing the mirror, so
    /// that a crash cannot leave a release that the history does not show.
    pub fn prepare_release(&mut self) -> Result<()> {
        match self.cache.read("mirror_state")?.as_str() {
            "lost" => self.write_through(Need::Released),
            _ => Ok(()),
        }
    }
}

/// Calls `detach`, which must write back the dirty data of `cache` and detach its mirror. If
/// `detach` succeeds, records in the history that the disk no longer needs the log.
pub fn detach_and_record<T>(cache: &Cache, detach: impl FnOnce() -> Result<T>) -> Result<T> {
    let monitor = Monitor::find(cache);
    let need = match cache.read("mirror_state").as_deref() {
        Ok("degraded") => Need::Released,
        // In any other state, even `lost`, the module detaches a mirror only once the log is empty.
        _ => Need::Nothing,
    };
    let result = detach()?;
    if let Some(mut monitor) = monitor {
        // Only warn if the history cannot be saved. The outdated history just makes the next start
        // more cautious.
        monitor.record(need).unwrap_or_else(warn);
    }
    Ok(result)
}

fn mirror_address(cache: &Cache) -> Option<Socket> {
    Connection::behind(&cache.mirror().ok()??).map(|connection| connection.socket)
}
