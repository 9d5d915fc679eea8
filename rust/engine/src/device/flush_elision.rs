// SPDX-License-Identifier: GPL-2.0

//! Flush elision: advertises no volatile write cache while every completed write is already in the mirror's log.
//!
//! A flush then has nothing to do, but passing it through the block layer costs as much as a write. So the driver is
//! told that the block layer may drop FLUSH and FUA. From then on the I/O flags make each write durable when it
//! completes: through the log, or with FUA to the disk whenever the log cannot provide that.
//!
//! A storage target that exports the device may have told its initiators that there is no volatile write cache, and
//! they will never send a flush again. So once flushes have been elided, writes stay durable until every user has
//! closed the device.

use super::Device;
use crate::platform::Platform;
use crate::store::{FlushElision, LogWait, MirrorState};

impl<P: Platform> Device<P> {
    /// Starts or ends flush elision according to the current state. Returns whether flushes are now elided.
    pub(super) fn update_flush_elision(&self) -> bool {
        // With `LogWait::Always`, no new write completes before its record is in the log. Holding the control mutex
        // keeps `log_wait` from changing.
        let control = self.store.control.try_lock();
        let settled = control.is_some()
            && self.store.io_state.get().log_wait == LogWait::Always
            && self.mirror.has_all_acknowledged();
        let owes_report = self.destager.owes_report() || self.store.losses.is_unreported();
        self.store.io_state.change(|now| {
            let possible = now.log_replaces_flushes()
                && now.mirror == MirrorState::Active
                && !now.fenced
                && !owes_report;
            now.flush_elision = match now.flush_elision {
                FlushElision::Elided if possible => FlushElision::Elided,
                _ if possible && settled => FlushElision::Elided,
                FlushElision::Elided => FlushElision::Restoring,
                same => same,
            };
            now.flush_elision == FlushElision::Elided
        })
    }

    /// Ends the `Restoring` state of flush elision. The driver calls this when the device is opened while no one else
    /// has it open, after it has applied the latest [`DiskParams`](super::DiskParams). Does not wait.
    pub fn note_first_open(&self) {
        self.store.io_state.change(|now| {
            if now.flush_elision != FlushElision::Elided {
                now.flush_elision = FlushElision::None;
            }
        });
    }
}
