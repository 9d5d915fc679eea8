// SPDX-License-Identifier: GPL-2.0

//! Freezing: while it lasts, the backing device has every completed write, mirror or not, so that a
//! snapshot of it is complete.
//!
//! A freeze from below, such as LVM's before a snapshot, calls [`Device::freeze`]. A freeze from
//! above, by `fsfreeze`, tells the block device nothing. But a file system ends its freeze with a
//! flush or a FUA write, so those requests look whether one is under way.

use super::Device;
use crate::error::{IoError, IoResult, Kind, Result};
use crate::platform::{Disk, Platform};
use crate::store::{IoFlags, Mode};
use crate::sync::atomic::Ordering::Relaxed;
use crate::task::Finally;

impl<P: Platform> Device<P> {
    /// Destages everything, and writes through until [`Device::thaw`]. After a failure or a
    /// cancellation there is nothing to thaw.
    pub async fn freeze(&self) -> Result {
        let mode = self.store.io_state.change(|now| {
            now.freezes = now.freezes.saturating_add(1);
            now.mode
        });
        let undo = Finally(|| self.thaw());
        self.store.pool.dirty.relief.notify();
        // In any other mode, no write that is in flight can leave dirty data.
        if mode == Mode::WriteBack {
            self.store.quiesce_requests().await;
        }
        self.drain().await?;
        self.store.disk.drop_buffers();
        core::mem::forget(undo);
        Ok(())
    }

    /// Undoes one [`Device::freeze`].
    pub fn thaw(&self) {
        self.store
            .io_state
            .change(|now| now.freezes = now.freezes.saturating_sub(1));
    }

    /// [`Device::freeze`], for a snapshot that no request tells of.
    pub(crate) async fn freeze_for_operator(&self) -> Result {
        self.freeze().await?;
        self.operator_freezes.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Undoes one [`Device::freeze_for_operator`].
    pub(crate) fn thaw_for_operator(&self) -> Result {
        let lowered =
            (self.operator_freezes).fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
        lowered.map_err(|_| Kind::Invalid.because("nobody has written 1"))?;
        self.thaw();
        Ok(())
    }

    /// Follows the file systems on the cached device into a freeze, if the calling request is a
    /// `barrier`, and out of one in any case.
    pub(super) async fn track_freeze(&self, barrier: bool) -> IoResult {
        if !self.store.disk.is_frozen() {
            self.revalidate_thaw();
        } else if barrier {
            let mut frozen = self.frozen_above.lock().await;
            if !*frozen {
                self.freeze().await.map_err(|_| IoError::Failed)?;
                *frozen = true;
            }
        }
        Ok(())
    }

    /// Ends a freeze from above, if that is over. It does not wait.
    pub(super) fn revalidate_thaw(&self) {
        if !self.store.io_state.flags().has(IoFlags::FROZEN) {
            return;
        }
        // Asking under the lock keeps a late caller from ending the next freeze. If the lock is
        // taken, a later write or `revalidate_disk` comes here again.
        if let Some(mut frozen) = self.frozen_above.try_lock() {
            if *frozen && !self.store.disk.is_frozen() {
                *frozen = false;
                self.thaw();
            }
        }
    }
}
