// SPDX-License-Identifier: GPL-2.0

//! Finding out that the mirror, or the disk, is no longer this node's.

use super::log::{Log, Status};
use super::Mirror;
use crate::auxiliary::{AuxDisk, Contents, Fault};
use crate::format::log::Superblock;
use crate::mem::Arc;
use crate::platform::{Disk, Platform};
use crate::task::{run_until, sleep};
use crate::units::{Nanos, SECOND};

/// How often the mirror is asked whether it still has the log, or is back.
pub(super) const HEARTBEAT: Nanos = SECOND;

/// What a look at the superblock showed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Probe {
    Ours,
    /// The partner has restarted.
    Blank,
    /// Another node has recovered the log.
    TakenOver,
    /// No answer, or somebody else's data.
    Unusable,
    /// This machine had no memory to ask with.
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
            // The partner restarted during a checkpoint.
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

    /// Looks at a mirror that has been lost, unless a transfer could still land on it, and at the
    /// reservation.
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

    /// Finds out whether another node has the disk, and if so stops all I/O.
    async fn is_fenced(&self, probe: Probe) -> bool {
        let mirror = &*self.mirror;
        let lost = mirror.store.fencing.is_lost(&mirror.store.disk).await;
        if lost || probe == Probe::TakenOver {
            mirror.store.fence();
        }
        mirror.store.io_state.get().fenced
    }

    /// Ends when the log can no longer be trusted, with the cause unless the node was fenced.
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
