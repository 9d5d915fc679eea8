// SPDX-License-Identifier: GPL-2.0

//! Atomic writes (`REQ_ATOMIC`): after a crash, the disk must hold either all of the write or none of it.
//!
//! Only the disk can guarantee that, so an atomic write never stays dirty: in every mode it goes to the disk as one
//! atomic command. This module keeps *older* data from overwriting part of the write afterwards. Such data could come
//! from the destager, or from a replay of the mirror's log.

use super::Device;
use crate::error::IoResult;
use crate::fencing::fenced_write;
use crate::mirror::{Change, LogReservation};
use crate::platform::{transfer, Direction, Origin, Platform};
use crate::store::HeldPages;
use crate::units::Extent;

impl<P: Platform> Device<P> {
    /// Logs an atomic write *before* it is sent to the disk; every other change is logged afterwards. Returns `false`
    /// if the log failed before the record was committed.
    ///
    /// With the usual order, a crash could occur after the write has reached the disk but before its record has reached
    /// the log. A replay would then write an older record over part of the atomic write. With this order, the replay
    /// finds the atomic write's record after the older one. A checkpoint may drop the record before the write reaches
    /// the disk, so the write itself must be sent with FUA.
    pub(super) async fn log_ahead(
        log_reservation: LogReservation<P>,
        extent: Extent,
        change: &Change<'_, P>,
    ) -> bool {
        let pending_commit = log_reservation.append(extent, change, true);
        pending_commit.await_commit(extent, change).await
    }

    /// Writes the held sectors that are dirty or unflushed to the disk with FUA, and returns whether any page was dirty
    /// or unflushed. If the atomic write that follows fails, the cache can then invalidate the whole range, and reads
    /// return whatever the disk holds, old data or new.
    pub(super) async fn secure_old_data(
        &self,
        held_pages: &mut HeldPages<'_, P>,
        origin: Origin<'_, P>,
    ) -> IoResult<bool> {
        let mut any = false;
        let result = fenced_write!(
            self.store,
            transfer::<P>(
                &self.store.disk,
                Direction::Write { fua: true },
                origin,
                |sink| {
                    for page in held_pages.pages().filter_map(|(_, page)| page) {
                        let state = page.state();
                        any |= state.needs_writeback();
                        page.pieces(state.newer()).for_each(&mut *sink);
                    }
                }
            )
        );
        if result.is_err() {
            self.store.losses.note_failed_fua();
        }
        self.store.note_result(result).map(|()| any)
    }
}
