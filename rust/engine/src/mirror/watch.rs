// SPDX-License-Identifier: GPL-2.0

//! The heartbeat, which detects that the mirror has failed, or that another node has taken over the log or the disk.

use super::log::{Log, Status};
use super::Mirror;
use crate::auxiliary::{AuxDisk, Contents, Fault};
use crate::format::log::Superblock;
use crate::mem::Arc;
use crate::platform::{Disk, Platform};
use crate::task::{run_until, sleep};
use crate::units::{Nanos, SECOND};

/// The interval between probes, which check that the mirror still has the log, or whether a lost mirror is back.
pub(super) const HEARTBEAT: Nanos = SECOND;

/// The result of reading the mirror's superblocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Probe {
    Ours,
    /// The device has lost its contents, because the partner has restarted.
    Blank,
    /// The device holds another log for the same disk, so another node has taken over.
    TakenOver,
    /// The read failed or timed out, or the device holds other data.
    Unusable,
    /// The probe could not allocate memory, so it says nothing about the mirror.
    Unknown,
}

/// Watches the mirror while the supervisor is busy with checkpoints.
pub(super) struct Watch<P: Platform> {
    pub(super) mirror: Arc<P, Mirror<P>>,
    pub(super) aux: Arc<P, AuxDisk<P>>,
    /// The generations that this node may have written.
    pub(super) generations: [u64; 2],
}

impl<P: Platform> Watch<P> {
    pub(super) async fn probe(&self) -> Probe {
        let is_ours = |log: &Superblock| self.generations.contains(&log.generation);
        match AuxDisk::contents(&self.aux, self.mirror.timeout()).await {
            Ok(Contents::Log(log)) if is_ours(&log) => Probe::Ours,
            // One superblock is blank, so the partner restarted during a checkpoint.
            Ok(Contents::HalfLog(log)) if is_ours(&log) => Probe::Blank,
            Ok(Contents::Log(log) | Contents::HalfLog(log))
                if log.identity == self.mirror.store.disk.identity() =>
            {
                Probe::TakenOver
            }
            Ok(Contents::Blank) => Probe::Blank,
            Err(Fault::NoMemory) => Probe::Unknown,
            _ => Probe::Unusable,
        }
    }

    /// Probes a lost mirror, and checks the reservation. Reports `Unusable` without probing if this node is fenced, or
    /// if an abandoned transfer could still reach the mirror.
    pub(super) async fn examine(&self) -> Probe {
        let mut probe = Probe::Unusable;
        if !self.mirror.store.io_state.get().fenced {
            if self.aux.is_quiet() {
                probe = self.probe().await;
            }
            self.is_fenced(probe).await;
        }
        probe
    }

    /// Checks whether another node has taken over the disk or the log, and if so stops all I/O. Returns whether this
    /// node is fenced.
    async fn is_fenced(&self, probe: Probe) -> bool {
        let mirror = &*self.mirror;
        let lost = mirror.store.fencing.is_lost(&mirror.store.disk).await;
        if lost || probe == Probe::TakenOver {
            mirror.store.fence();
        }
        mirror.store.io_state.get().fenced
    }

    /// Runs the heartbeat until the log can no longer be trusted. Returns the cause, or `None` if this node was fenced.
    pub(super) async fn until_failure(&self, log: &Log<P>) -> Option<&'static str> {
        let mirror = &*self.mirror;
        let heartbeat = async {
            loop {
                sleep::<P>(HEARTBEAT.min(mirror.timeout() / 4)).await;
                log.send_pending();
                if log
                    .waiting_since()
                    .is_some_and(|since| P::now().saturating_sub(since) >= mirror.timeout())
                {
                    return Some("a transfer timed out");
                }
                match self.probe().await {
                    probe if self.is_fenced(probe).await => return None,
                    Probe::Ours | Probe::Unknown => {}
                    Probe::Blank => return Some("it came back empty"),
                    Probe::TakenOver | Probe::Unusable => {
                        return Some("its superblock cannot be read")
                    }
                }
            }
        };
        let trouble = run_until(
            heartbeat,
            log.attention.until(|| log.status() != Status::Open),
        )
        .await;
        trouble
            .unwrap_or(Some("it cannot be written"))
            .filter(|_| !mirror.store.io_state.get().fenced)
    }
}
