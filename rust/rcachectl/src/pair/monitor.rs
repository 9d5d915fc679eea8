// SPDX-License-Identifier: GPL-2.0

//! Keeps a running cache mirrored to its partner, and this node's history true.
//!
//! The module loses and renews a mirror without asking anybody. So the history may say that the
//! disk is whole only while the cache is out of writeback, and it says [`Need::Log`] before the
//! cache goes back.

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

/// A running cache, and the history of the export on its own node.
pub struct Monitor<'a> {
    cache: &'a Cache,
    history: HistoryFile,
}

impl<'a> Monitor<'a> {
    /// It also adopts a cache that was started without a history.
    pub fn new(cache: &'a Cache, own: &Export) -> Result<Self> {
        let mut this = Self {
            cache,
            history: HistoryFile::open(own.socket)?,
        };
        this.last_ownership().own_log = LogState::generation(&own.block()?.node())?;
        Ok(this)
    }

    /// The upkeep of a cache whose present mirror some history speaks of.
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

    /// Makes the disk whole and keeps it so, and then records `need`.
    fn write_through(&mut self, need: Need) -> Result<()> {
        if self.cache.read("mode")? == "writeback" {
            self.cache.set(&Setting::new("mode", "writethrough")?)?;
        }
        self.record(need)
    }

    /// Succeeds if the cache ends up mirrored to `partner`. A new mirror brings `mode` with it.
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
                // The module is destaging. A later call will find that done.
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
        // The cache has been running without the writes of this log, so it can never be replayed.
        let stale = LogState::read(&device)?.filter(|log| log.has_writes);
        if let Some(log) = &stale {
            self.last_ownership().partner_log = Some(log.generation);
        }
        // The new log takes writes from its first moment.
        self.write_through(Need::Destaged)?;
        let attach = || attach::mirror(cache, &Endpoint::Device(device.clone()), credentials);
        let attached = match attach() {
            // The log of another disk gets another errno, and is left alone.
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

    /// Comes before the operator's promise, so that no crash can leave the promise unrecorded.
    pub fn prepare_release(&mut self) -> Result<()> {
        match self.cache.read("mirror_state")?.as_str() {
            "lost" => self.write_through(Need::Released),
            _ => Ok(()),
        }
    }
}

/// Runs `part`, which destages the cache and lets go of its mirror, and records that it did.
pub fn detach_and_record<T>(cache: &Cache, detach: impl FnOnce() -> Result<T>) -> Result<T> {
    let monitor = Monitor::find(cache);
    let need = match cache.read("mirror_state").as_deref() {
        Ok("degraded") => Need::Released,
        // The module lets go of any other log, even a lost one, only once it is empty.
        _ => Need::Nothing,
    };
    let result = detach()?;
    if let Some(mut monitor) = monitor {
        // An older entry only makes the next start more careful.
        monitor.record(need).unwrap_or_else(warn);
    }
    Ok(result)
}

fn mirror_address(cache: &Cache) -> Option<Socket> {
    Connection::behind(&cache.mirror().ok()??).map(|connection| connection.socket)
}
