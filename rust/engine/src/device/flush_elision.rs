// SPDX-License-Identifier: GPL-2.0

//! Doing without flushes while the mirror's log has every completed write.
//!
//! A flush then has nothing to do, but its way through the block layer costs as much as a write. So
//! the platform is told that it may drop flushes and FUA. From then on the gate's rules make each
//! write durable by itself: through the log, and with FUA as soon as the log cannot do that.
//!
//! A target that exports the device may have told its initiators that there is no volatile cache, and those
//! will never send a flush again. So once the offer has been made, writes stay durable until everybody has
//! closed the device.

use super::Device;
use crate::platform::Platform;
use crate::store::{FlushElision, LogWait, MirrorState};

impl<P: Platform> Device<P> {
    /// Makes the offer or takes it back, and returns whether it stands.
    pub(super) fn update_flush_elision(&self) -> bool {
        // Once writes always wait, no new record is acknowledged early. The lock keeps that so.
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

    /// Says that nobody has had the device open until just now, and that the platform has acted on
    /// the last [`DiskParams`](super::DiskParams). It does not wait.
    pub fn note_first_open(&self) {
        self.store.io_state.change(|now| {
            if now.flush_elision != FlushElision::Elided {
                now.flush_elision = FlushElision::None;
            }
        });
    }
}
