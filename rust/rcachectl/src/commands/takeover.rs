// SPDX-License-Identifier: GPL-2.0

//! `rcachectl takeover`

use anyhow::Result;
use rcache_engine::format::pr_key::PrKey;

use super::args::CacheArgs;
use crate::base::error::{fail, warn, Failure};
use crate::base::spelling::OneOf;
use crate::cache::settings::{Setting, RESERVATIONS};
use crate::cache::Cache;
use crate::fabric::address::Address;
use crate::fabric::export::Export;
use crate::ops::create::{print_summary, take_over};
use crate::ops::mirror;
use crate::pair::choice::Side;
use crate::pair::start::{Override, Start};
use crate::setup::endpoint::Endpoint;
use crate::setup::spec::{CacheSpec, Recover};
use crate::stored::pr_key::{self, FOREIGN_HINT};
use crate::system::block::Block;

/// Take a shared disk over from the other node of a pair
///
/// This fences the old owner by a persistent reservation, replays its log and brings the cache
/// up in writethrough. With --mirror it then attaches that and, unless --mode says otherwise,
/// goes to writeback.
///
/// If the log is an export of this machine, the export is withdrawn first, so that an owner that
/// was only paused cannot go on logging. Once that node is known to have stopped, offer it again
/// with rcachectl serve-memory --listen ADDRESS.
///
/// With --partner the old owner may be either node. The log that the disk needs is replayed from
/// whichever export holds it, and a stale one is erased. If that log is gone, out of reach or in
/// doubt, nothing is done.
#[derive(clap::Args)]
#[command(after_help = "Example: rcachectl takeover /dev/sdb --size 2G --log 192.0.2.2")]
pub struct Args {
    #[command(flatten)]
    recovery: Recovery,
    #[command(flatten)]
    cache: CacheArgs,
}

#[derive(clap::Args)]
struct Recovery {
    /// The old owner's mirror: a device, or the address that it is served on
    #[arg(long, value_name = "DEVICE|ADDRESS", display_order = 0)]
    log: Endpoint,
    /// The other node's export, where the log is if this node was the owner. --log must then be
    /// this node's export
    #[arg(long, value_name = "ADDRESS", display_order = 0)]
    partner: Option<Address>,
    /// State that the old owner is powered off, or shut out of the disk by other means. Needed
    /// without reservations
    #[arg(long)]
    peer_is_down: bool,
    /// Whether to fence by persistent reservations [default: auto with --peer-is-down, or else
    /// require]
    #[arg(long, value_parser = OneOf(RESERVATIONS))]
    reservations: Option<&'static str>,
    /// Replay this export's log although it is in doubt. If it is stale, newer data is lost
    #[arg(long, value_name = "EXPORT", ignore_case = true)]
    #[arg(requires = "partner", conflicts_with = "discard_log")]
    trust: Option<Side>,
    /// Replay what can be read of a damaged log, or one that may be older than the disk. Writes
    /// after the damage, or newer than the log, are lost
    #[arg(long, conflicts_with = "discard_log")]
    force: bool,
    /// Replay nothing and empty the log. Its writes are lost, unless the log is stale
    #[arg(long)]
    discard_log: bool,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let wanted = self.cache.into_spec()?;
        let cache = self.recovery.take_disk(&wanted)?;

        // The cache is now running. Failures of the settings or the mirror below are only warnings,
        // and leave the cache running.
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
        print_summary(&cache)
    }
}

impl Recovery {
    /// Fences the old owner and replays the log. Returns a cache in `writethrough` mode, without a
    /// mirror, whose disk has all the data.
    fn take_disk(&self, wanted: &CacheSpec) -> Result<Cache> {
        let mut spec = CacheSpec {
            mirror: Some(self.log.clone()),
            reservations: Some(self.fencing()?),
            ..wanted.clone()
        };
        spec.settings.retain(|setting| setting.key != "mode");
        spec.settings.push(Setting::new("mode", "writethrough")?);
        let export = match &self.log {
            Endpoint::Device(path) => Export::of(&Block::open(path)?),
            Endpoint::Server(address) => Export::at(address.resolve()?),
        };
        // Check the disk before withdrawing the export, so that a mistyped command does not cut a
        // running owner off from its mirror.
        let disk = spec.prepare()?;
        let key = || pr_key::read(&disk).filter(|_| spec.reservations != Some("off"));
        if let Some(PrKey(foreign)) = key().filter(|key| !key.is_rcaches()) {
            fail!("{disk} is reserved with the key {foreign:#x}, which is not rcache's";
                "{FOREIGN_HINT}");
        }

        let Some(export) = export else {
            if self.partner.is_some() {
                fail!("{} is not an export of this machine", self.log;
                    "with --partner, --log names one that rcachectl serve-memory --list shows");
            }
            if !self.peer_is_down {
                warn(format!(
                    "{} cannot be withdrawn; make sure that the old owner cannot reach it",
                    self.log
                ));
            }
            return self.replay_alone(&spec);
        };
        let partner = self.partner.as_ref().map(Address::resolve).transpose()?;
        if partner == Some(export.socket) {
            fail!("--log and --partner are the same export"; "--partner names the other node's");
        }
        let was_offered = export.is_offered();
        export.withdraw()?;
        let attempt = || {
            let from = |log: Block| CacheSpec {
                mirror: Some(Endpoint::Device(log.node())),
                ..spec.clone()
            };
            let mut start = match Start::new(&export, partner, &spec.credentials) {
                // Without `--partner`, only warn: a manual takeover has to work on a node that
                // cannot open a history.
                Err(error) if partner.is_none() => {
                    warn(error);
                    return self.replay_alone(&from(export.block()?));
                }
                start => start?,
            };
            let cache = self.replay(&from(start.find_log(key(), self.user_override())?))?;
            // If a stale log cannot be erased or the history cannot be saved, remove the cache
            // again. A later start could otherwise replay an old log over new writes.
            let finished = mirror::detach(&cache).and_then(|_| start.finish());
            finished.inspect_err(|_| cache.remove(false).unwrap_or_else(warn))?;
            Ok(cache)
        };
        attempt().inspect_err(|_| {
            if was_offered {
                export.offer().unwrap_or_else(warn);
            }
        })
    }

    /// Returns the value for the module's `reservations` option. Without `--peer-is-down` that is
    /// `require`, because only a reservation then keeps the old owner off the disk.
    fn fencing(&self) -> Result<&'static str> {
        match (self.reservations.unwrap_or("auto"), self.peer_is_down) {
            ("off", false) => fail!("with --reservations off, nothing fences the old owner";
                "power that off or shut it out of the disk, then give --peer-is-down"),
            (_, false) => Ok("require"),
            (choice, true) => Ok(choice),
        }
    }

    fn user_override(&self) -> Option<Override> {
        let discard = self.discard_log.then_some(Override::Discard);
        discard.or(self.trust.map(Override::Trust))
    }

    fn replay(&self, spec: &CacheSpec) -> Result<Cache> {
        let recover = match (self.discard_log, self.force) {
            (true, _) => Recover::Discard,
            (_, true) => Recover::Force,
            _ => Recover::Replay,
        };
        take_over(spec, recover, self.peer_is_down).map_err(|error| self.explain(error))
    }

    /// Replays the log and detaches it, without reading or updating any export's history.
    fn replay_alone(&self, spec: &CacheSpec) -> Result<Cache> {
        let cache = self.replay(spec)?;
        mirror::detach(&cache).map(|_| cache)
    }

    fn explain(&self, mut error: anyhow::Error) -> anyhow::Error {
        let Some(failure) = error.downcast_mut::<Failure>() else {
            return error;
        };
        failure.set_hint_on(
            libc::EOPNOTSUPP,
            match self.peer_is_down {
                true => "if the disk has no reservations, give --reservations auto",
                false => {
                    "this disk cannot fence the old owner; power that off, then give \
                    --peer-is-down, or stonith=true to the resource agent"
                }
            },
        );
        let look = match self.partner {
            Some(_) => "see rcachectl mirror inspect on each node",
            None => "see rcachectl mirror inspect; --partner finds a log in the other export",
        };
        let choose = format!(
            "{look}. Both other ways can lose data: --force (recover=force) loses the writes \
            after any damage, and whatever is newer than the log; --discard-log \
            (recover=discard) loses every write that only a log held"
        );
        failure.set_hint_on(libc::ESTALE, &choose);
        failure.set_hint_on(libc::EUCLEAN, choose);
        error
    }
}
