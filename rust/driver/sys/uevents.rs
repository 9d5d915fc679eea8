// SPDX-License-Identifier: GPL-2.0

//! Calls back for each uevent, in the task that sends it.
//!
//! A disk's driver tells nobody but udev that it has changed the disk's size. Looking now and then would miss a
//! volume that shrinks and at once grows again.

use super::shim;
use core::ptr::NonNull;
use kernel::ffi::c_void;
use rcache_engine::{Error, Result};

/// Dropping it waits for the calls that have begun.
pub(crate) struct Uevents(NonNull<c_void>);

// SAFETY: Any thread may close a socket.
unsafe impl Send for Uevents {}

/// What is called. It must not send a uevent, nor wait for anybody who may.
pub(crate) trait Listener: Sync {
    fn on_uevent(&self);
}

impl Uevents {
    /// # Safety
    ///
    /// `listener` stays in place until the result is dropped.
    pub(crate) unsafe fn listen<L: Listener>(listener: &L) -> Result<Self> {
        let data = core::ptr::from_ref(listener).cast_mut().cast();
        // SAFETY: The callback expects this data, which outlives the socket.
        let socket = unsafe { shim::rcache_listen_to_uevents(ready::<L>, data) };
        NonNull::new(socket).map(Self).ok_or(Error::NO_MEMORY)
    }
}

impl Drop for Uevents {
    fn drop(&mut self) {
        // SAFETY: The socket is ours. Closing it waits for the broadcasts that are under way.
        unsafe { shim::rcache_close_socket(self.0.as_ptr()) };
    }
}

/// # Safety
///
/// `socket` is that of a [`Uevents`] for an `L`.
unsafe extern "C" fn ready<L: Listener>(socket: *mut c_void) {
    // SAFETY: By the caller's promise.
    unsafe { (*shim::rcache_drain_socket(socket).cast::<L>()).on_uevent() };
}
