// SPDX-License-Identifier: GPL-2.0

//! Taking a mirror device into use, and recovering what it holds.

use super::replay::{has_records, Replay};
use super::samples::contradict;
use super::superblock_writer::SuperblockWriter;
use super::supervisor::Supervisor;
use super::Mirror;
use crate::auxiliary::{AuxDisk, Contents, COMMAND_TIMEOUT, FOREIGN};
use crate::error::{Error, Kind, Result};
use crate::fencing::{Acquisition, LogValidity, Recover};
use crate::format::log::{BadSuperblock, Superblock, MIN_RING_SECTORS};
use crate::format::scan::Summary;
use crate::mem::Arc;
use crate::platform::{Disk, Level, Platform};
use crate::store::{MirrorState, Protection, Store};
use crate::units::PAGE_SECTORS;

const ANOTHER_DISK: Error = Kind::WrongMedium.because("the log belongs to another backing device");

/// How often a replay is tried on a reserved disk.
const REPLAY_ATTEMPTS: usize = 3;

impl<P: Platform> Mirror<P> {
    /// Attaches the device at `path`. Only a cache that has served no request yet may `recover`.
    pub(crate) async fn attach(mirror: &Arc<P, Self>, path: &str, recover: Recover) -> Result {
        let store = &*mirror.store;
        let _control = store.control.lock().await;
        if store.io_state.get().mirror != MirrorState::None {
            return Err(Kind::Busy.because("there is a mirror already; write none first"));
        }
        let protection = store.io_state.get().protection;
        if store.disk.is_read_only() || protection == Protection::AwaitsRecovery {
            return Err(Kind::ReadOnly.because("a read-only disk needs no mirror"));
        }
        // The last mirror's thread has finished its work, but may not have been joined.
        mirror.worker.stop().await;
        let aux = AuxDisk::<P>::open(path)?;
        store
            .disk
            .check_aux_device(&aux.disk, recover != Recover::No)?;
        if aux.disk.is_local_ram() {
            store.log(
                Level::Warning,
                format_args!(
                    "the mirror is this machine's RAM, so a flush protects nothing from a crash"
                ),
            );
        }
        if aux.data_pages() * PAGE_SECTORS < MIN_RING_SECTORS {
            return Err(Kind::NoSpace.because("a mirror device has at least 9M"));
        }
        store.fencing.refuse_foreign(&store.disk).await?;
        let found = read_superblock(&aux, recover).await?;
        let unreplayed = match &found {
            Some(log) if recover != Recover::Discard => check(store, &aux, log, recover).await?,
            _ => false,
        };

        let mut validity = LogValidity::Obsolete;
        if mirror.key().is_none() {
            let acquisition = Acquisition {
                recover,
                log: found.as_ref(),
                unreplayed,
            };
            validity = store.fencing.acquire(&store.disk, &acquisition).await?;
            store.update_is_reserved();
            // Until the log is renewed, the key is what vouches for it.
            mirror.set_log_remains(unreplayed);
        }
        match found {
            Some(log)
                if validity == LogValidity::Current && recover != Recover::No && !log.closed =>
            {
                recover_from(mirror, &aux, log.generation, recover).await?;
            }
            _ if unreplayed => store.log(
                Level::Notice,
                format_args!("the log is obsolete; not replaying it"),
            ),
            _ => {}
        }
        let superblock_writer =
            SuperblockWriter::new(mirror, aux, found.map_or(0, |log| log.sequence));
        Supervisor::start(mirror, superblock_writer).await
    }

    /// For a cache that starts without a mirror. It refuses a writable disk that needs a log.
    pub(crate) async fn start_without_log(&self) -> Result {
        let store = &*self.store;
        if store.io_state.get().protection == Protection::Writable {
            return store.fencing.inherit(&store.disk).await;
        }
        if store.fencing.may_name_a_log(&store.disk).await {
            (store.io_state).change(|now| now.protection = Protection::AwaitsRecovery);
        }
        Ok(())
    }
}

/// The log on a device that may be overwritten once that is dealt with.
async fn read_superblock<P: Platform>(
    aux: &Arc<P, AuxDisk<P>>,
    recover: Recover,
) -> Result<Option<Superblock>> {
    match AuxDisk::contents(aux, COMMAND_TIMEOUT).await? {
        Contents::Log(superblock) | Contents::HalfLog(superblock) => Ok(Some(superblock)),
        Contents::Blank | Contents::Tier(_) => Ok(None),
        Contents::BadLog(_) if recover == Recover::Discard => Ok(None),
        Contents::BadLog(BadSuperblock::Version(_)) => {
            Err(Kind::WrongMedium.because("the log has a newer format than this module knows"))
        }
        Contents::BadLog(_) => Err(Kind::Unclean.because(
            "the log's superblocks are damaged; recover=discard drops it, and loses its writes",
        )),
        Contents::Foreign => Err(FOREIGN),
    }
}

/// Refuses a log that must not be used as `recover` says. Returns whether it holds records.
async fn check<P: Platform>(
    store: &Store<P>,
    aux: &Arc<P, AuxDisk<P>>,
    log: &Superblock,
    recover: Recover,
) -> Result<bool> {
    if log.closed {
        return Ok(false);
    }
    // A disk that is known by its identifier may have shrunk a moment before the crash.
    let (is_same, is_forced) = (
        log.identity == store.disk.identity(),
        recover == Recover::Force,
    );
    let fits = log.backing_sectors <= store.disk.sectors()
        || is_same && (is_forced || store.disk.has_identifier());
    if !(fits && (is_same || is_forced)) {
        return Err(ANOTHER_DISK);
    }
    if log.ring_sectors > aux.data_pages() * PAGE_SECTORS {
        return Err(Kind::Unclean
            .because("the mirror device is smaller than its log; recover=discard drops it, and loses its writes"));
    }
    let unreplayed = has_records(aux, log).await?;
    if unreplayed && recover == Recover::No {
        return Err(Kind::Unclean
            .because("the log holds unreplayed writes; create the cache with recover=1"));
    }
    Ok(unreplayed)
}

async fn recover_from<P: Platform>(
    mirror: &Mirror<P>,
    aux: &Arc<P, AuxDisk<P>>,
    generation: u64,
    recover: Recover,
) -> Result {
    let store = &*mirror.store;
    // The old owner may have moved the tail until it was fenced.
    let log = read_superblock(aux, recover)
        .await?
        .filter(|log| log.generation == generation);
    let log = log.ok_or(Kind::Busy.because("another node is using the log"))?;
    let mut replay = Replay::scan_log(store, aux, &log).await?;
    let found = replay.found;
    if !found.needs_recovery() {
        return Ok(());
    }
    mirror.set_log_remains(true);
    if found.damaged && recover != Recover::Force {
        return Err(Kind::Unclean.because(
            "the log is damaged and lacks acknowledged writes; \
             recover=force replays the part before the damage, and recover=discard none; \
             both lose the writes that they do not replay",
        ));
    }
    if recover != Recover::Force
        && contradict::<P>(&store.disk, &log.samples, replay.touched_samples()).await?
    {
        return Err(ANOTHER_DISK);
    }
    let mut attempts = 1;
    while let Err(error) = replay.run().await {
        // A path that was dead during the takeover may have returned, without the key. Nothing
        // else writes yet, and a replay can be run again.
        let may_help = error.kind == Kind::Io && attempts < REPLAY_ATTEMPTS;
        if !may_help || store.fencing.repair(&store.disk).await.is_err() {
            return Err(error);
        }
        attempts += 1;
    }
    let Summary { writes, clears, .. } = found;
    store.log(
        Level::Notice,
        format_args!("replayed {writes} writes and {clears} discards or zeroings"),
    );
    Ok(())
}
