// SPDX-License-Identifier: GPL-2.0

//! Requests that are longer than one transfer, which only a disk with long stripes gets.
//!
//! A write is served whole, so that its stripes reach the disk together. A read, and a write that has to
//! fit the records of a log, is served as several parts at once.

use super::Device;
use crate::error::IoResult;
use crate::platform::{Platform, Request};
use crate::sync::Lock;
use crate::task::{in_thread, Lanes};
use crate::units::{Extent, MAX_TRANSFER_SECTORS};
use core::pin::pin;

impl<P: Platform> Device<P> {
    pub(super) async fn serve_in_parts(&self, request: &P::Request) -> IoResult {
        let (extent, outcome) = (request.extent(), &Lock::<P, IoResult>::new(Ok(())));
        let starts = (extent.start()..extent.end()).step_by(MAX_TRANSFER_SECTORS as usize);
        let count = extent.sectors().div_ceil(MAX_TRANSFER_SECTORS) as usize;
        let mut parts = starts.map(|start| async move {
            let part = Extent::between(start, start + MAX_TRANSFER_SECTORS).within(extent);
            if let Err(error) = self.serve_whole::<true>(&*request.part(part)).await {
                *outcome.lock() = Err(error);
            }
        });
        let serving = pin!(async {
            match Lanes::<P, _>::new(count) {
                Ok(lanes) => pin!(lanes).run(|| parts.next()).await,
                Err(_) => {
                    for part in parts {
                        part.await;
                    }
                }
            }
        });
        in_thread::<P, _>(serving).await;
        let result = *outcome.lock();
        result
    }
}
