// SPDX-License-Identifier: GPL-2.0

//! Workqueues. Those with worker threads have `WQ_MEM_RECLAIM`, so they make progress when memory is short.

use super::{shim, text::Name};
use core::ptr::NonNull;
use kernel::bindings;
use rcache_engine::{Error, Result};

/// The CPU argument that leaves the choice to the workqueue.
pub(crate) const ANY_CPU: i32 = bindings::wq_misc_consts_WORK_CPU_UNBOUND as i32;

const RECLAIM: u32 = bindings::wq_flags_WQ_MEM_RECLAIM;
const MAX_ACTIVE: i32 = bindings::wq_consts_WQ_MAX_ACTIVE as i32;

/// A `workqueue_struct`. Dropping this waits for the queued work items, and destroys the queue.
pub(crate) struct Workqueue(NonNull<bindings::workqueue_struct>);

// SAFETY: A workqueue may be used and destroyed from any thread.
unsafe impl Send for Workqueue {}
// SAFETY: The kernel locks a workqueue itself, so threads may share one.
unsafe impl Sync for Workqueue {}

impl Workqueue {
    /// A high-priority workqueue whose items run on the CPU that they are queued for.
    pub(crate) fn per_cpu(name: &Name) -> Result<Self> {
        Self::new(name, bindings::wq_flags_WQ_HIGHPRI | RECLAIM, MAX_ACTIVE)
    }

    /// A workqueue whose items run in a soft interrupt on the CPU that queued them.
    pub(crate) fn softirq(name: &Name) -> Result<Self> {
        Self::new(name, bindings::wq_flags_WQ_BH, 0)
    }

    /// A workqueue whose items run on any CPU.
    pub(crate) fn unbound(name: &Name) -> Result<Self> {
        Self::new(name, bindings::wq_flags_WQ_UNBOUND | RECLAIM, MAX_ACTIVE)
    }

    /// Unless `flags` has `WQ_UNBOUND`, the workqueue is per CPU: the shim adds `WQ_PERCPU`.
    fn new(name: &Name, flags: u32, max_active: i32) -> Result<Self> {
        // SAFETY: The name is a C string, and is copied.
        let queue = unsafe { shim::rcache_alloc_workqueue(name.as_char_ptr(), flags, max_active) };
        NonNull::new(queue).map(Self).ok_or(Error::NO_MEMORY)
    }

    pub(crate) fn as_ptr(&self) -> *mut bindings::workqueue_struct {
        self.0.as_ptr()
    }
}

impl Drop for Workqueue {
    fn drop(&mut self) {
        // SAFETY: We own the workqueue, and nothing more is queued on it.
        unsafe { bindings::destroy_workqueue(self.as_ptr()) };
    }
}
