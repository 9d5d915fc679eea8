// SPDX-License-Identifier: GPL-2.0

//! The kernel as the engine's [`Platform`].

use super::{disk::Disk, memory, request::Request, shim, task, thread::Thread, timer::Sleep};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::{alloc::Layout, fmt, future::Future, ptr::NonNull, task::Waker};
use kernel::types::{NotThreadSafe, Opaque};
use kernel::{bindings, pr_err, pr_notice, pr_warn};
use rcache_engine::platform::{AllocMode, ExecContext, Level, Page, Platform, RawLock};
use rcache_engine::units::Nanos;
use rcache_engine::Result;

/// The running kernel.
pub(crate) enum Kernel {}

/// A stretch with soft interrupts off, which RCU counts as a read-side critical section. It may not
/// begin in a hard interrupt.
pub(crate) struct Section {
    cpu: u32,
    _this_thread: NotThreadSafe,
}

impl Drop for Section {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: This thread entered the section when it made `self`.
        unsafe { shim::rcache_section_leave() };
    }
}

/// A `spinlock_t` that is held with soft interrupts off. No hard interrupt takes it.
pub(crate) struct SpinLock(Opaque<bindings::spinlock_t>);

// SAFETY: A spinlock is made to be shared, and belongs to no thread while it is free.
unsafe impl Send for SpinLock {}
// SAFETY: As above.
unsafe impl Sync for SpinLock {}

// SAFETY: It is the kernel's lock. An unused one holds no pointer to itself, so it may move.
unsafe impl RawLock for SpinLock {
    fn new() -> Self {
        let lock = Opaque::zeroed();
        // SAFETY: The memory is ours.
        unsafe { shim::rcache_spin_lock_init(lock.get()) };
        Self(lock)
    }

    #[inline]
    fn lock(&self) {
        // SAFETY: `new` initialised it.
        unsafe { shim::rcache_spin_lock_bh(self.0.get()) };
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: The caller holds it.
        unsafe { shim::rcache_spin_unlock_bh(self.0.get()) };
    }
}

// SAFETY: `memory` honours layouts. A section runs with soft interrupts and preemption off, so it
// has its CPU to itself, and normal and expedited grace periods both wait for it.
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
        // SAFETY: The contracts are the same.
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
        // SAFETY: The contracts are the same.
        unsafe { memory::free_page(page) }
    }

    #[inline]
    unsafe fn page_data(page: NonNull<Page>) -> NonNull<u8> {
        // SAFETY: The page came from `alloc_page`, so it is mapped.
        unsafe { NonNull::new_unchecked(memory::page_address(memory::struct_page(page))) }
    }

    #[inline]
    fn enter() -> Section {
        Section {
            // SAFETY: Dropping the result leaves the section again.
            cpu: unsafe { shim::rcache_section_enter() },
            _this_thread: NotThreadSafe,
        }
    }

    #[inline]
    fn cpu(section: &Section) -> usize {
        section.cpu as usize
    }

    fn cpus() -> usize {
        shim::rcache_nr_cpu_ids() as usize
    }

    #[inline]
    fn spin() {
        core::hint::spin_loop();
    }

    fn start_grace() -> usize {
        // SAFETY: It may be called anywhere.
        unsafe { bindings::start_poll_synchronize_rcu() }
    }

    fn grace_passed(grace: usize) -> bool {
        // SAFETY: It may be called anywhere.
        unsafe { bindings::poll_state_synchronize_rcu(grace) }
    }

    async fn synchronize() {
        task::may_sleep().await;
        // SAFETY: This poll may sleep.
        unsafe { bindings::synchronize_rcu_expedited() };
    }

    #[inline]
    fn now() -> Nanos {
        // SAFETY: It may be called anywhere but in an NMI.
        unsafe { bindings::ktime_get() as Nanos }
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
        // SAFETY: The running task is alive. It gets the priority of the driver's workers.
        unsafe { bindings::set_user_nice(bindings::get_current(), bindings::MIN_NICE as isize) };
    }

    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Result {
        super::spawn::spawn(task, false)
    }

    fn spawn_eager(task: impl Future<Output = ()> + Send + 'static) -> Result {
        super::spawn::spawn(task, true)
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
        super::crc::crc32c(crc, data)
    }

    fn random() -> u64 {
        // SAFETY: It may be called anywhere.
        unsafe { bindings::get_random_u64() }
    }

    fn log(level: Level, line: fmt::Arguments<'_>) {
        match level {
            Level::Error => pr_err!("{}\n", line),
            Level::Warning => pr_warn!("{}\n", line),
            Level::Notice => pr_notice!("{}\n", line),
        }
    }

    /// Not `WARN_ONCE`, which stops a machine with `panic_on_warn` and so loses its dirty data.
    fn broken_invariant(what: &'static str) {
        /// It orders nothing.
        static REPORTED: AtomicBool = AtomicBool::new(false);
        if !REPORTED.swap(true, Relaxed) {
            pr_warn!("BUG: broken invariant at {}\n", what);
            // SAFETY: It may be called anywhere.
            unsafe { bindings::dump_stack() };
        }
    }
}
