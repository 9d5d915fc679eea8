// SPDX-License-Identifier: GPL-2.0

//! The kernel as the engine's [`Platform`].

use crate::backend::disk::Disk;
use crate::executor::{spawn, task, thread::Thread, timer::Sleep};
use crate::sys::block::request::Request;
use crate::sys::sync::{self, Section, SpinLock};
use crate::sys::{crc, kernel::Kernel, memory, shim};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::{alloc::Layout, fmt, future::Future, ptr::NonNull, task::Waker};
use kernel::{bindings, pr_err, pr_notice, pr_warn};
use rcache_engine::platform::{AllocMode, ExecContext, Level, Page, Platform};
use rcache_engine::units::Nanos;
use rcache_engine::Result;

/// The engine's cache of one disk.
pub(crate) type Device = rcache_engine::Device<Kernel>;
/// The engine's pool of pages, which one or more caches share.
pub(crate) type Pool = rcache_engine::ManagedPool<Kernel>;

// SAFETY: The functions in `memory` honour the size and alignment of a layout. A section runs with soft
// interrupts and preemption off, so it has its CPU to itself, and both normal and expedited RCU grace periods
// wait for it.
unsafe impl Platform for Kernel {
    type Lock = SpinLock;
    type Section = Section;
    type Grace = usize;
    type Thread = Thread;
    type Disk = Disk;
    type Request = Request;

    #[inline]
    fn alloc(layout: Layout, mode: AllocMode) -> Option<NonNull<u8>> {
        memory::alloc(layout, mode)
    }

    #[inline]
    unsafe fn free(ptr: NonNull<u8>, layout: Layout) {
        // SAFETY: The trait method and the function in `memory` have the same safety conditions.
        unsafe { memory::free(ptr, layout) }
    }

    #[inline]
    fn footprint(layout: Layout) -> usize {
        memory::footprint(layout)
    }

    fn alloc_page(mode: AllocMode) -> Option<NonNull<Page>> {
        memory::alloc_page(mode)
    }

    fn alloc_page_on(node: usize, mode: AllocMode) -> Option<NonNull<Page>> {
        memory::alloc_page_on(node, mode)
    }

    fn nodes() -> usize {
        shim::rcache_nr_node_ids() as usize
    }

    fn node_near(cpu: usize) -> usize {
        shim::rcache_node_near(cpu as u32) as usize
    }

    unsafe fn node_of(page: NonNull<Page>) -> usize {
        // SAFETY: The page is allocated.
        unsafe { shim::rcache_page_to_nid(memory::struct_page(page)) as usize }
    }

    unsafe fn frame_number(page: NonNull<Page>) -> Option<u64> {
        // SAFETY: The page is allocated.
        Some(unsafe { shim::rcache_page_to_pfn(memory::struct_page(page)) } as u64)
    }

    unsafe fn page_at(frame_number: u64) -> Option<NonNull<Page>> {
        // SAFETY: The page is allocated.
        memory::header_of(unsafe { shim::rcache_pfn_to_page(frame_number as usize) })
    }

    fn count_reclaimable(node: usize, change: i64) {
        shim::rcache_count_reclaimable(node as u32, change as isize);
    }

    unsafe fn free_page(page: NonNull<Page>) {
        // SAFETY: The trait method and the function in `memory` have the same safety conditions.
        unsafe { memory::free_page(page) }
    }

    #[inline]
    unsafe fn page_data(page: NonNull<Page>) -> NonNull<u8> {
        // SAFETY: The page came from `alloc_page`, so it is mapped.
        unsafe { NonNull::new_unchecked(memory::page_address(memory::struct_page(page))) }
    }

    #[inline]
    fn enter() -> Section {
        Section::enter()
    }

    #[inline]
    fn cpu(section: &Section) -> usize {
        section.cpu()
    }

    fn cpus() -> usize {
        shim::rcache_nr_cpu_ids() as usize
    }

    #[inline]
    fn spin() {
        core::hint::spin_loop();
    }

    fn start_grace() -> usize {
        // SAFETY: This kernel function may be called from any context.
        unsafe { bindings::start_poll_synchronize_rcu() }
    }

    fn grace_passed(grace: usize) -> bool {
        // SAFETY: This kernel function may be called from any context.
        unsafe { bindings::poll_state_synchronize_rcu(grace) }
    }

    async fn synchronize() {
        task::may_sleep().await;
        // SAFETY: `may_sleep` has moved this task to a thread, where sleeping is allowed.
        unsafe { bindings::synchronize_rcu_expedited() };
    }

    #[inline]
    fn now() -> Nanos {
        sync::now()
    }

    fn sleep_until(deadline: Nanos) -> impl Future<Output = ()> + Send {
        Sleep::until(deadline)
    }

    fn thread(
        name: fmt::Arguments<'_>,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Thread> {
        Thread::start(name, task)
    }

    fn raise_priority() {
        // SAFETY: The running task is alive. `MIN_NICE` is also the priority of the driver's `WQ_HIGHPRI`
        // workers.
        unsafe { bindings::set_user_nice(bindings::get_current(), bindings::MIN_NICE as isize) };
    }

    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Result {
        spawn::spawn(task, false)
    }

    fn spawn_eager(task: impl Future<Output = ()> + Send + 'static) -> Result {
        spawn::spawn(task, true)
    }

    #[inline]
    fn wake_here(waker: Waker, exec_context: ExecContext) {
        task::wake_at(waker, exec_context);
    }

    #[inline]
    fn exec_context(waker: &Waker) -> ExecContext {
        task::exec_context(waker)
    }

    #[inline]
    fn allow_completion(waker: &Waker) {
        task::allow_completion(waker);
    }

    fn open(path: &str) -> Result<Disk> {
        Disk::open_auxiliary(path)
    }

    fn crc32c(crc: u32, data: &[u8]) -> u32 {
        crc::crc32c(crc, data)
    }

    fn random() -> u64 {
        // SAFETY: This kernel function may be called from any context.
        unsafe { bindings::get_random_u64() }
    }

    fn log(level: Level, line: fmt::Arguments<'_>) {
        match level {
            Level::Error => pr_err!("{}\n", line),
            Level::Warning => pr_warn!("{}\n", line),
            Level::Notice => pr_notice!("{}\n", line),
        }
    }

    /// Logs the first broken invariant with a stack trace. This avoids `WARN_ONCE`, which would stop a machine
    /// that has `panic_on_warn`, and so lose its dirty data.
    fn broken_invariant(what: &'static str) {
        /// Whether a broken invariant has been logged. Relaxed: the flag orders no other memory.
        static REPORTED: AtomicBool = AtomicBool::new(false);
        if !REPORTED.swap(true, Relaxed) {
            pr_warn!("BUG: broken invariant at {}\n", what);
            // SAFETY: This kernel function may be called from any context.
            unsafe { bindings::dump_stack() };
        }
    }
}
