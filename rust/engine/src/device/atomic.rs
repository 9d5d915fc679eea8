// SPDX-License-Identifier: GPL-2.0

//! Atomic writes, which a crash must leave whole or absent.
//!
//! Only the disk can promise that, so such a write never stays dirty: in every mode it goes to the
//! disk as one atomic command. What is left to do is to keep *older* data from landing on a part of
//! it afterwards. That could come from the destager, or from a replay of the mirror's log.

use super::Device;
use crate::error::IoResult;
use crate::fencing::fenced_write;
use crate::mirror::{Change, LogReservation};
use crate::platform::{transfer, Direction, Origin, Platform};
use crate::store::HeldPages;
use crate::units::Extent;

impl<P: Platform> Device<P> {
    /// Logs an atomic write *before* it is made, unlike any other change. Returns `false` if the log
    /// became void first.
    ///
    /// In the usual order, a crash could come after the disk has the write and before the log has.
    /// A replay would then put an older record over a part of it. In this order it finds the
    /// write's own record behind the older one. A checkpoint may drop that record before the write
    /// is made, so the write has to be durable by itself.
    pub(super) async fn log_ahead(
        log_reservation: LogReservation<P>,
        extent: Extent,
        change: &Change<'_, P>,
    ) -> bool {
        let pending_commit = log_reservation.append(extent, change, true);
        pending_commit.await_commit(extent, change).await
    }

    /// Durably writes the claimed sectors that the destager might yet write, and returns whether
    /// there were any. If the atomic write then fails, the cache can forget all of the range, and
    /// the disk alone decides whether it holds the old data or the new.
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
