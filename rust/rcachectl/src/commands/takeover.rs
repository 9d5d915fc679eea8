// SPDX-License-Identifier: GPL-2.0

//! `rcachectl takeover`

use anyhow::Result;

use super::create::{announce, CacheArgs};
use super::mirror;
use crate::block::Block;
use crate::endpoint::Endpoint;
use crate::error::{warn, Failure};
use crate::fabric::export::Export;
use crate::settings::Setting;
use crate::spec::{CacheSpec, Recover};

/// Take a shared disk over from the other node of a pair
///
/// This fences the old owner by a persistent reservation, replays its log and brings the cache
/// up in writethrough. With --mirror it then attaches that and, unless --mode says otherwise,
/// goes to writeback.
///
/// If the log is an export of this machine, the export is withdrawn first, so that an owner that
/// was only paused cannot go on logging. Once that node is known to have stopped, offer it again
/// with rcachectl serve-memory --listen ADDRESS.
#[derive(clap::Args)]
#[command(after_help = "Example: rcachectl takeover /dev/sdb --size 2G --log 192.0.2.2")]
pub struct Args {
    /// The old owner's mirror: a device, or the address that it is served on
    #[arg(long, value_name = "DEVICE|ADDRESS", display_order = 0)]
    log: Endpoint,
    /// State that the old owner is powered off. Needed if the disk has no reservations
    #[arg(long)]
    peer_is_down: bool,
    /// Replay what can be read of a damaged log, or one that may be older than the disk
    #[arg(long, conflicts_with = "discard_log")]
    force: bool,
    /// Replay nothing and empty the log. Its writes are lost, unless the log is stale
    #[arg(long)]
    discard_log: bool,
    #[command(flatten)]
    cache: CacheArgs,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let wanted = self.cache.into_spec()?;
        let export = match &self.log {
            Endpoint::Device(path) => Export::of(&Block::open(path)?),
            Endpoint::Server(address) => Export::at(address.resolve()?),
        };
        let log = match &export {
            Some(export) => Endpoint::Device(export.block()?.node()),
            None => self.log.clone(),
        };
        let mut replaying = CacheSpec {
            mirror: Some(log),
            reservations: Some(if self.peer_is_down { "auto" } else { "require" }),
            ..wanted.clone()
        };
        replaying.settings.retain(|setting| setting.key != "mode");
        replaying
            .settings
            .push(Setting::new("mode", "writethrough")?);

        if export.is_none() && !self.peer_is_down {
            warn(format!(
                "{} cannot be withdrawn; make sure that the old owner cannot reach it",
                self.log
            ));
        }
        let offered = export.as_ref().filter(|export| export.is_offered());
        // A mistyped command must not cost a live owner its mirror.
        replaying.prepare()?;
        export.iter().try_for_each(Export::withdraw)?;
        let recover = match (self.discard_log, self.force) {
            (true, _) => Recover::Discard,
            (_, true) => Recover::Force,
            _ => Recover::Replay,
        };
        let cache = replaying.create(recover).map_err(|error| {
            offered
                .into_iter()
                .try_for_each(Export::offer)
                .unwrap_or_else(warn);
            explain(error)
        })?;
        mirror::detach(&cache)?;

        // The disk is up. What follows may fail without undoing that.
        wanted
            .tunables()
            .for_each(|setting| cache.set(setting).unwrap_or_else(warn));
        let mut mode = wanted.setting("mode").copied();
        if let Some(new) = &wanted.mirror {
            mode = match mirror::attach(&cache, new, &wanted.credentials) {
                Ok(()) => mode.or(Some(Setting::new("mode", "writeback")?)),
                Err(error) => {
                    warn(error.context("staying in writethrough"));
                    None
                }
            };
        }
        mode.iter()
            .for_each(|mode| cache.set(mode).unwrap_or_else(warn));
        announce(&cache)
    }
}

fn explain(mut error: anyhow::Error) -> anyhow::Error {
    if let Some(failure) = error.downcast_mut::<Failure>() {
        failure.set_hint_on(
            libc::EOPNOTSUPP,
            "this disk cannot fence the old owner; power that off, then give --peer-is-down",
        );
        let choose = "see rcachectl mirror inspect; then --discard-log is recover=discard, \
            and --force is recover=force";
        failure.set_hint_on(libc::ESTALE, choose);
        failure.set_hint_on(libc::EUCLEAN, choose);
    }
    error
}
