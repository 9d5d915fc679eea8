// SPDX-License-Identifier: GPL-2.0

//! Calls back for each uevent, in the task that sends it.
//!
//! When a disk's driver changes the disk's size, it tells only udev. A periodic check would miss a volume that
//! shrinks and at once grows again.

use super::shim;
use core::ptr::NonNull;
use kernel::ffi::c_void;
use rcache_engine::{Error, Result};

/// A kernel socket that passes each uevent to a [`Listener`]. Dropping it waits for calls that have begun.
pub(crate) struct Uevents(NonNull<c_void>);

// SAFETY: Any thread may close a socket.
unsafe impl Send for Uevents {}

/// Is called for every uevent on the machine. The call must not send a uevent, nor wait for a task that may be
/// sending one.
pub(crate) trait Listener: Sync {
    fn on_uevent(&self);
}

impl Uevents {
    /// # Safety
    ///
    /// `listener` stays in place until the result is dropped.
    pub(crate) unsafe fn listen<L: Listener>(listener: &L) -> Result<Self> {
        let data = core::ptr::from_ref(listener).cast_mut().cast();
        // SAFETY: `ready::<L>` expects a pointer to an `L`, and the listener outlives the socket.
        let socket = unsafe { shim::rcache_listen_to_uevents(ready::<L>, data) };
        NonNull::new(socket).map(Self).ok_or(Error::NO_MEMORY)
    }
}

impl Drop for Uevents {
    fn drop(&mut self) {
        // SAFETY: We own the socket. Closing it waits for the broadcasts that are under way.
        unsafe { shim::rcache_close_socket(self.0.as_ptr()) };
    }
}

/// # Safety
///
/// `socket` is the `struct sock` of a [`Uevents`] whose listener is an `L`.
unsafe extern "C" fn ready<L: Listener>(socket: *mut c_void) {
    // SAFETY: The socket's user data is a live `L`.
    unsafe { (*shim::rcache_drain_socket(socket).cast::<L>()).on_uevent() };
}
