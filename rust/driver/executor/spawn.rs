// SPDX-License-Identifier: GPL-2.0

//! The engine's background tasks, which may outlive the device that started them.

use super::task::{release, Queues, Task};
use crate::sys::{memory, module_ref::ModulePin, shim, text::Name, workqueue::Workqueue};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use core::{alloc::Layout, future::Future, ptr};
use kernel::bindings;
use rcache_engine::platform::{AllocMode, ExecContext};
use rcache_engine::{task::Resume, Error, Result};

/// The two workqueues that poll spawned tasks: one with worker threads, and one that runs in soft interrupts.
/// Relaxed, because both are set while the module loads, before any use.
static THREADS: AtomicPtr<bindings::workqueue_struct> = AtomicPtr::new(ptr::null_mut());
static SOFTIRQS: AtomicPtr<bindings::workqueue_struct> = AtomicPtr::new(ptr::null_mut());

/// Creates the workqueues in [`THREADS`] and [`SOFTIRQS`], and destroys them when dropped.
pub(crate) struct Spawner {
    _queues: [Workqueue; 2],
}

impl Spawner {
    pub(crate) fn start() -> Result<Self> {
        let name = &Name::of(format_args!("rcache"));
        let (threads, softirqs) = (Workqueue::unbound(name)?, Workqueue::softirq(name)?);
        THREADS.store(threads.as_ptr(), Relaxed);
        SOFTIRQS.store(softirqs.as_ptr(), Relaxed);
        Ok(Self {
            _queues: [threads, softirqs],
        })
    }
}

/// The heap allocation of a background task. It keeps the module loaded until its future ends.
#[repr(C)]
struct Spawned<F> {
    task: Task,
    module: ModulePin,
    future: F,
}

/// Runs `future` in the background. An `eager` task may also be polled in a soft interrupt or by the task that
/// wakes it. Any other is polled only in a worker thread.
pub(crate) fn spawn<F: Future<Output = ()> + Send + 'static>(future: F, eager: bool) -> Result {
    const { assert!(align_of::<Spawned<F>>() <= bindings::PAGE_SIZE) };
    let module = ModulePin::new()?;
    let size = Layout::new::<Spawned<F>>().size();
    let this = shim::rcache_kvmalloc(size, memory::gfp(AllocMode::MaySleep)).cast::<Spawned<F>>();
    if this.is_null() {
        return Err(Error::NO_MEMORY);
    }
    let queues = Queues {
        threads: THREADS.load(Relaxed),
        softirqs: if eager {
            SOFTIRQS.load(Relaxed)
        } else {
            ptr::null_mut()
        },
    };
    // SAFETY: The allocation is new, and aligned because its size is a multiple of the alignment. The
    // workqueues live while the module is pinned, and a new task is in the busy state, as `enqueue` requires.
    unsafe {
        Task::init(this.cast(), queues, run_spawned::<F>);
        (&raw mut (*this).module).write(module);
        (&raw mut (*this).future).write(future);
        Task::enqueue(this.cast(), Resume::InThread);
    }
    Ok(())
}

/// # Safety
///
/// `task` is the first field of a `Spawned<F>`. The task is busy, and the caller owns it.
unsafe fn run_spawned<F: Future<Output = ()>>(task: *const Task, exec_context: ExecContext) {
    let this = task.cast::<Spawned<F>>().cast_mut();
    // SAFETY: The future ends only once, so `module` is moved out only once. The allocation is not used after
    // `release` drops the owner's reference.
    unsafe {
        if Task::run(this.cast(), &raw mut (*this).future, exec_context).is_some() {
            let _module = (&raw const (*this).module).read();
            release(this.cast());
        }
    }
}
