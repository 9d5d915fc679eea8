// SPDX-License-Identifier: GPL-2.0

//! What a bio inherits from the request that it is submitted for: I/O priority, cgroup and hints.

use crate::sys::block::request::{is_read, HINTS, IDLE, SYNC};
use crate::sys::{kernel::Kernel, shim};
use core::ptr;
use kernel::{bindings, ffi::c_void, types::NotThreadSafe};
use rcache_engine::platform::Origin;

/// The `REQ_*` hints that a bio for `origin` gets in addition to its operation and `flags`.
#[inline]
pub(super) fn hints(origin: &Origin<'_, Kernel>, flags: u32) -> u32 {
    match origin {
        Origin::Request(request) => request.flags() & HINTS,
        _ if is_read(flags) => 0,
        // The cache's own writes look like direct I/O, which write-back throttling (wbt) does not delay.
        _ => SYNC | IDLE,
    }
}

/// The I/O priority, cgroup and write hint of a transfer's bios.
///
/// # Invariants
///
/// `owner` is null, or a bio that outlives the transfer.
#[derive(Clone, Copy)]
pub(super) struct BioAttrs {
    /// The first bio of the request, or null for the cache's own I/O. The first stands for all, because the
    /// block layer merges only bios whose attributes agree.
    owner: *mut bindings::bio,
    pub(super) priority: u16,
}

impl BioAttrs {
    #[inline]
    pub(super) fn of(origin: &Origin<'_, Kernel>) -> Self {
        let own = |priority| Self {
            owner: ptr::null_mut(),
            priority,
        };
        match origin {
            Origin::Request(request) => Self {
                owner: request.first_bio(),
                priority: request.priority(),
            },
            Origin::Cache => own(0),
            Origin::Background => own(shim::RCACHE_IOPRIO_IDLE),
        }
    }

    /// Sets the device, cgroup, I/O priority and write hint of a new bio.
    ///
    /// # Safety
    ///
    /// The caller owns `bio`, which was allocated without a device. `bdev` outlives the bio.
    #[inline]
    pub(super) unsafe fn apply(&self, bio: *mut bindings::bio, bdev: *mut bindings::block_device) {
        // SAFETY: The caller owns the bio, and by the type's invariants `owner` is null or alive.
        unsafe {
            shim::rcache_bio_set_dev(bio, bdev, self.owner);
            (*bio).bi_ioprio = self.priority;
            if let Some(owner) = self.owner.as_ref() {
                (*bio).bi_write_hint = owner.bi_write_hint;
            }
        }
    }

    /// An address that identifies the bios' cgroup, for comparison only. Null for the cache's own I/O.
    pub(super) fn cgroup(&self) -> *const c_void {
        // SAFETY: By the type's invariants `owner` is null or alive, and the function accepts null.
        unsafe { shim::rcache_bio_cgroup(self.owner) }
    }
}

/// Gives the current thread the I/O priority `priority` until the result is dropped. BFQ takes a bio's priority
/// from the task that submits it, and not from the bio.
pub(super) fn lend_priority(priority: u16) -> LentPriority {
    let own = shim::rcache_task_ioprio();
    let lent = priority != 0 && own != priority.into() && set_priority(priority.into());
    LentPriority(lent.then_some(own), NotThreadSafe)
}

fn set_priority(priority: i32) -> bool {
    // SAFETY: The running task is alive.
    unsafe { shim::set_task_ioprio(bindings::get_current(), priority) == 0 }
}

/// Restores the current thread's own I/O priority when dropped. Holds `None` if the priority was not changed.
pub(super) struct LentPriority(Option<i32>, NotThreadSafe);

impl Drop for LentPriority {
    fn drop(&mut self) {
        self.0.map(set_priority);
    }
}
