// SPDX-License-Identifier: GPL-2.0

//! The engine's background tasks, which may outlive the device that started them.

use super::task::{release, Queues, Task};
use crate::sys::{memory, module_ref::ModulePin, shim, text::Name, workqueue::Workqueue};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use core::{alloc::Layout, future::Future, ptr};
use kernel::bindings;
use rcache_engine::platform::{AllocMode, ExecContext};
use rcache_engine::{task::Resume, Error, Result};

/// The workqueues of spawned tasks. Relaxed, because they are set before anything else runs.
static THREADS: AtomicPtr<bindings::workqueue_struct> = AtomicPtr::new(ptr::null_mut());
static SOFTIRQS: AtomicPtr<bindings::workqueue_struct> = AtomicPtr::new(ptr::null_mut());

/// Owns [`THREADS`] and [`SOFTIRQS`].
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

#[repr(C)]
struct Spawned<F> {
    task: Task,
    module: ModulePin,
    future: F,
}

/// Runs `future` in the background. Unless it is `eager`, every poll is in a thread.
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
    // SAFETY: The allocation is new, and aligned because its size is a multiple of the alignment.
    // The queues live while the module is pinned, and a new task is busy.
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
/// `task` heads a busy `Spawned<F>`, which is now the caller's.
unsafe fn run_spawned<F: Future<Output = ()>>(task: *const Task, exec_context: ExecContext) {
    let this = task.cast::<Spawned<F>>().cast_mut();
    // SAFETY: The future ends once, and the owner's reference goes last.
    unsafe {
        if Task::run(this.cast(), &raw mut (*this).future, exec_context).is_some() {
            let _module = (&raw const (*this).module).read();
            release(this.cast());
        }
    }
}
