// SPDX-License-Identifier: GPL-2.0

//! Doing without flushes while the mirror's log has every completed write.
//!
//! A flush then has nothing to do, but its way through the block layer costs as much as a write. So
//! the platform is told that it may drop flushes and FUA. From then on the gate's rules make each
//! write durable by itself: through the log, and with FUA as soon as the log cannot do that.
//!
//! Taking the offer back needs care. A target that exports the device may have told its initiators
//! that there is no volatile cache, and those will never send a flush again. So writes stay durable
//! until a flush has come, or until everybody has closed the device. They also stay so while a write
//! that has lost its FUA may be on its way, and a write that has arrived keeps to the rule of its arrival.

use super::Device;
use crate::platform::Platform;
use crate::store::{LogWait, MirrorState, Waiver};
use crate::units::{Nanos, SECOND};

/// A write whose FUA has been dropped reaches the driver within this time, unless the platform knows better.
const STRAGGLERS: Nanos = 5 * SECOND;

impl<P: Platform> Device<P> {
    /// Makes the offer or takes it back, and returns whether it stands.
    pub(super) fn follow_waiver(&self, stragglers: bool) -> bool {
        // Once writes always wait, no new record is acknowledged early. The lock keeps that so.
        let control = self.store.control.try_lock();
        let settled = control.is_some()
            && self.store.gate.conditions().log_wait == LogWait::Always
            && self.mirror.has_all_acknowledged();
        let time = P::now();
        let owes_report = self.destager.owes_report() || self.store.losses.is_unreported();
        self.store.gate.change(|now| {
            let possible = now.log_replaces_flushes()
                && now.mirror == MirrorState::Active
                && !now.fenced
                && !owes_report;
            now.waiver = match now.waiver {
                Waiver::Offered if possible => Waiver::Offered,
                _ if possible && settled && !stragglers => Waiver::Offered,
                Waiver::Offered => Waiver::Withdrawn {
                    since: time,
                    heard: false,
                },
                Waiver::Withdrawn { heard, .. } if stragglers => {
                    Waiver::Withdrawn { since: time, heard }
                }
                Waiver::Withdrawn { since, heard: true }
                    if time.saturating_sub(since) >= STRAGGLERS =>
                {
                    Waiver::None
                }
                same => same,
            };
            now.waiver == Waiver::Offered
        })
    }

    /// A flush has arrived.
    pub(super) fn note_flush(&self) {
        self.store.gate.change(|now| {
            if let Waiver::Withdrawn { heard, .. } = &mut now.waiver {
                *heard = true;
            }
        });
    }

    /// Says that nobody has had the device open until just now, and that the platform has acted on
    /// the last [`Offer`](super::Offer). It does not wait.
    pub fn note_first_open(&self) {
        self.store.gate.change(|now| {
            if now.waiver != Waiver::Offered {
                now.waiver = Waiver::None;
            }
        });
    }
}
