// SPDX-License-Identifier: GPL-2.0

//! Waits for a drain with a limit on stalls, for callers such as a shutdown, where nobody can send a signal.

use crate::platform::Device;
use crate::sys::kernel::Kernel;
use core::{future::Future, pin::pin};
use rcache_engine::units::{Nanos, SECOND};
use rcache_engine::{task::before, Kind, Platform, Result, Stat};

/// A drain that writes nothing for this long fails. That is longer than a disk's usual timeout and reset, and
/// still ends the wait for a disk whose user-space server has died.
const STALL_LIMIT: Nanos = 60 * SECOND;

/// Runs the future that `operation` returns. Fails if a period of [`STALL_LIMIT`] passes in which `device`
/// destages nothing.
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
