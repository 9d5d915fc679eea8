// SPDX-License-Identifier: GPL-2.0

//! Reading what will be asked for next.

use crate::{control::choice, error::Result, mem::Arc, platform::Platform};
use crate::{units::PageNo, Access, Device};
use core::marker::PhantomData;

choice! {
    /// The predictors in use.
    pub enum Mode {
        /// None.
        Off = "off",
    }
}

/// A device's predictors, under the manager lock.
pub(crate) struct Predictor<P: Platform>(PhantomData<P>);

impl<P: Platform> Predictor<P> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self(PhantomData))
    }

    /// Learns of a request.
    pub(crate) fn observe(&mut self, _device: &Device<P>, _access: &Access) {}

    /// Learns that a prefetched page was evicted unused.
    pub(crate) fn wasted(&mut self, _page: PageNo) {}

    /// Whether the next read miss is likely to lead to a prefetch.
    pub(crate) fn is_eager(&self) -> bool {
        false
    }

    pub(crate) fn footprint(&self) -> usize {
        0
    }
}

/// Loads a device's pages in the background.
pub(crate) struct Fetcher<P: Platform>(PhantomData<P>);

impl<P: Platform> Fetcher<P> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self(PhantomData))
    }

    pub(crate) fn start(_device: &Arc<P, Device<P>>) -> Result {
        Ok(())
    }

    /// The cache takes pages again, after `passthrough` or an absence of the backing device.
    pub(crate) fn reload_pins(&self) {}

    /// Stops, and gives up the device's pins.
    pub(crate) async fn close(&self, _device: &Device<P>) {}

    pub(crate) fn footprint(&self) -> usize {
        0
    }
}
