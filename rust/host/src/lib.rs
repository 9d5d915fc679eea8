// SPDX-License-Identifier: GPL-2.0

//! Platforms on which the engine runs in user space.
//!
//! - [`sim`] is deterministic, injects faults and checks the rules of the kernel. It is for tests.
//! - [`single_thread`] moves no data and takes no time. It is for replaying traces.
//! - [`threads`] runs on real threads. It is for benchmarks, and for races on real hardware.
//! - `model_check`, with the feature `shuttle`, lets the model checker switch threads at every atomic.

#![warn(missing_docs)]

pub mod control;
pub mod executor;
pub mod memory;
#[cfg(feature = "shuttle")]
pub mod model_check;
pub mod ram;
pub mod sim;
pub mod single_thread;
pub mod threads;

mod request;

pub use request::Request;

use rcache_engine::{Device, IoResult, Platform};

/// A platform on which [`control::create`] can open a pool.
pub trait Machine: Platform {
    /// The [`CanSpare`](rcache_engine::CanSpare) of its pools.
    fn can_spare(_pages: u64) -> bool {
        true
    }
}

/// Serves `request` as the driver does: as a hit if it is one.
#[inline]
pub async fn serve<P: Platform>(device: &Device<P>, request: &P::Request) -> IoResult {
    match device.try_serve(request) {
        true => Ok(()),
        false => device.serve(request).await,
    }
}

/// Continues a CRC-32C, with no inversion before or after.
pub fn crc32c(crc: u32, data: &[u8]) -> u32 {
    !crc32c::crc32c_append(!crc, data)
}
