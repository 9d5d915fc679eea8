// SPDX-License-Identifier: GPL-2.0

//! The kernel's reboot and power-management notifiers.

use super::{errno, shim};
use kernel::{bindings, ffi::c_void, prelude::*, types::Opaque};
use rcache_engine::{Error, Result};

/// What the driver does at a shutdown and around sleep. Every call may sleep, and none can rely on user space
/// still running.
pub(crate) trait Power {
    /// The machine is about to reboot, power off or run another kernel.
    fn shut_down();

    /// The machine is about to suspend to RAM or, if `hibernates` is set, to write or load a hibernation image.
    /// An error cancels that.
    fn suspend(hibernates: bool) -> Result;

    /// The machine has woken up, or has not gone to sleep after all.
    fn resume();
}

/// The registered reboot notifier and power-management notifier. Dropping this unregisters both.
pub(crate) struct PowerNotifiers(KBox<[Opaque<bindings::notifier_block>; 2]>);

// SAFETY: Any thread may unregister a notifier.
unsafe impl Send for PowerNotifiers {}
// SAFETY: A shared reference to `PowerNotifiers` has no methods.
unsafe impl Sync for PowerNotifiers {}

impl PowerNotifiers {
    pub(crate) fn register<T: Power>() -> Result<Self> {
        // Take the highest priority, to run before the drivers of the disks below, which stop their disks from
        // the same notifier chains.
        let block = |notifier_call| {
            Opaque::new(bindings::notifier_block {
                notifier_call,
                priority: i32::MAX,
                ..Default::default()
            })
        };
        let blocks = [block(Some(on_reboot::<T>)), block(Some(on_sleep::<T>))];
        let blocks = KBox::new(blocks, GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        let [reboot, sleep] = &*blocks;
        // SAFETY: The blocks stay in their box until `drop`. Registering cannot fail for a block that is not
        // registered yet.
        unsafe {
            shim::register_reboot_notifier(reboot.get());
            shim::rcache_register_pm_notifier(sleep.get());
        }
        Ok(Self(blocks))
    }
}

impl Drop for PowerNotifiers {
    fn drop(&mut self) {
        let [reboot, sleep] = &*self.0;
        // SAFETY: `register` registered both blocks.
        unsafe {
            shim::unregister_reboot_notifier(reboot.get());
            shim::rcache_unregister_pm_notifier(sleep.get());
        }
    }
}

extern "C" fn on_reboot<T: Power>(
    _block: *mut bindings::notifier_block,
    _event: usize,
    _data: *mut c_void,
) -> i32 {
    T::shut_down();
    bindings::NOTIFY_DONE as i32
}

extern "C" fn on_sleep<T: Power>(
    _block: *mut bindings::notifier_block,
    event: usize,
    _data: *mut c_void,
) -> i32 {
    match event as u32 {
        bindings::PM_SUSPEND_PREPARE
        | bindings::PM_HIBERNATION_PREPARE
        | bindings::PM_RESTORE_PREPARE => {
            if let Err(error) = T::suspend(event as u32 != bindings::PM_SUSPEND_PREPARE) {
                return shim::rcache_notifier_from_errno(errno::from_kind(error.kind));
            }
        }
        bindings::PM_POST_SUSPEND | bindings::PM_POST_HIBERNATION | bindings::PM_POST_RESTORE => {
            T::resume()
        }
        _ => {}
    }
    bindings::NOTIFY_DONE as i32
}
