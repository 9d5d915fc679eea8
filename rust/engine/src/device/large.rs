// SPDX-License-Identifier: GPL-2.0

//! Requests that are longer than one transfer, which only a disk with long stripes gets.
//!
//! A write is served whole, so that its stripes reach the disk together. A read, and a write that has to
//! fit the records of a log, is served as several parts at once.

use super::Device;
use crate::error::IoResult;
use crate::platform::{Platform, Request};
use crate::sync::Lock;
use crate::task::{in_thread, IoSlots};
use crate::units::{Extent, MAX_TRANSFER_SECTORS};
use core::pin::pin;

impl<P: Platform> Device<P> {
    pub(super) async fn serve_in_parts(&self, request: &P::Request) -> IoResult {
        if let Some(result) = in_thread::<P, _>(pin!(self.serve_parts_at_once(request))).await {
            return result;
        }
        for part in parts(request.extent()) {
            self.serve_whole::<true>(&*request.part(part)).await?;
        }
        Ok(())
    }

    /// `None` if there is no memory for that.
    async fn serve_parts_at_once(&self, request: &P::Request) -> Option<IoResult> {
        let count = request.extent().sectors().div_ceil(MAX_TRANSFER_SECTORS);
        let outcome = &Lock::<P, IoResult>::new(Ok(()));
        let mut parts = parts(request.extent()).map(|part| async move {
            if let Err(error) = self.serve_whole::<true>(&*request.part(part)).await {
                *outcome.lock() = Err(error);
            }
        });
        let io_slots = pin!(IoSlots::<P, _>::new(count as usize).ok()?);
        io_slots.run(|| parts.next()).await;
        let result = *outcome.lock();
        Some(result)
    }
}

fn parts(extent: Extent) -> impl Iterator<Item = Extent> {
    let starts = (extent.start()..extent.end()).step_by(MAX_TRANSFER_SECTORS as usize);
    starts.map(move |start| Extent::between(start, start + MAX_TRANSFER_SECTORS).within(extent))
}
