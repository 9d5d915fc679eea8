// SPDX-License-Identifier: GPL-2.0

//! Freezing. While the device is frozen, every completed write is on the backing device, even with a mirror, so a
//! snapshot of the backing device is complete.
//!
//! A freeze from below, such as the one that LVM makes before a snapshot, calls [`Device::freeze`]. A freeze from
//! above, by `fsfreeze`, does not notify the block device. But a file system sends a flush or a FUA write as the last
//! step of freezing, so those requests check whether a file system on the device is being frozen.

use super::Device;
use crate::error::{IoError, IoResult, Kind, Result};
use crate::platform::{Disk, Platform};
use crate::store::{IoFlags, Mode};
use crate::sync::atomic::Ordering::Relaxed;
use crate::task::Finally;

impl<P: Platform> Device<P> {
    /// Destages all dirty data, and writes through until [`Device::thaw`]. If the call fails or is cancelled, the
    /// device is not frozen and the caller must not thaw it.
    pub async fn freeze(&self) -> Result {
        let mode = self.store.io_state.change(|now| {
            now.freezes = now.freezes.saturating_add(1);
            now.mode
        });
        let undo = Finally(|| self.thaw());
        self.store.pool.dirty.relief.notify();
        // Wait for writes in flight only in write-back mode. In the other modes they cannot leave dirty data.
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

    /// Calls [`Device::freeze`] for a write of 1 to the `freeze` attribute. The operator uses that before a snapshot
    /// which rcache cannot detect by itself.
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

    /// Keeps the cache's freeze in step with the file systems on the rcache device. If one is frozen and the calling
    /// request is a `barrier` (a flush, or a write that must be durable), freezes the cache. If none is frozen, any
    /// request ends that freeze.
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

    /// Thaws the cache if it was frozen on behalf of a file system that is no longer frozen. Does not wait.
    pub(super) fn revalidate_thaw(&self) {
        if !self.store.io_state.flags().has(IoFlags::FROZEN) {
            return;
        }
        // Check `is_frozen` under the lock, so that a delayed caller cannot end a newer freeze. If the lock is
        // contended, a later write or `revalidate_disk` tries again.
        if let Some(mut frozen) = self.frozen_above.try_lock() {
            if *frozen && !self.store.disk.is_frozen() {
                *frozen = false;
                self.thaw();
            }
        }
    }
}
