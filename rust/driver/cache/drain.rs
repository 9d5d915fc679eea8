// SPDX-License-Identifier: GPL-2.0

//! Waiting for a drain where nobody may be there to interrupt it.

use crate::platform::Device;
use crate::sys::kernel::Kernel;
use core::{future::Future, pin::pin};
use rcache_engine::units::{Nanos, SECOND};
use rcache_engine::{task::before, Kind, Platform, Result, Stat};

/// A drain that writes nothing for this long is given up. It outlasts a disk's usual time-out and
/// reset, but not a disk whose server in user space has gone.
const STALL_LIMIT: Nanos = 60 * SECOND;

/// Runs what `operation` makes, however long that takes while `device` destages something.
pub(crate) async fn while_progressing<F: Future<Output = Result>>(
    device: &Device,
    operation: impl FnOnce() -> F,
) -> Result {
    let mut operation = pin!(operation());
    loop {
        let destaged = device.stat(Stat::Destaged);
        let deadline = Kernel::now().saturating_add(STALL_LIMIT);
        match before::<Kernel, _>(Some(deadline), operation.as_mut()).await {
            Some(result) => return result,
            None if device.stat(Stat::Destaged) != destaged => {}
            None => return Err(Kind::Io.because("the drain makes no progress")),
        }
    }
}
