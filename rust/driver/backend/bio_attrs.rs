// SPDX-License-Identifier: GPL-2.0

//! What a bio inherits from whoever it is sent for: priority, cgroup and hints.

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

/// The marks of a transfer's bios.
///
/// # Invariants
///
/// `owner` is null, or a bio that outlives the transfer.
#[derive(Clone, Copy)]
pub(super) struct BioAttrs {
    /// A request's first bio. The block layer merges only bios whose marks agree.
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

    /// Gives a new bio its device and its marks.
    ///
    /// # Safety
    ///
    /// `bio` is the caller's, and was allocated without a device. `bdev` outlives it.
    #[inline]
    pub(super) unsafe fn apply(&self, bio: *mut bindings::bio, bdev: *mut bindings::block_device) {
        // SAFETY: By the caller's promise and the invariants.
        unsafe {
            shim::rcache_bio_set_dev(bio, bdev, self.owner);
            (*bio).bi_ioprio = self.priority;
            if let Some(owner) = self.owner.as_ref() {
                (*bio).bi_write_hint = owner.bi_write_hint;
            }
        }
    }

    /// Something that tells their cgroup from any other.
    pub(super) fn cgroup(&self) -> *const c_void {
        // SAFETY: By the invariants; the call takes null.
        unsafe { shim::rcache_bio_cgroup(self.owner) }
    }
}

/// Gives this thread a bio's `priority` until the result is dropped. BFQ asks the submitting task for it,
/// and not the bio.
pub(super) fn lend_priority(priority: u16) -> LentPriority {
    let own = shim::rcache_task_ioprio();
    let lent = priority != 0 && own != priority.into() && set_priority(priority.into());
    LentPriority(lent.then_some(own), NotThreadSafe)
}

fn set_priority(priority: i32) -> bool {
    // SAFETY: The running task is alive.
    unsafe { shim::set_task_ioprio(bindings::get_current(), priority) == 0 }
}

/// The priority that this thread has to get back.
pub(super) struct LentPriority(Option<i32>, NotThreadSafe);

impl Drop for LentPriority {
    fn drop(&mut self) {
        self.0.map(set_priority);
    }
}
