// SPDX-License-Identifier: GPL-2.0

//! A deterministic world of machines and drives, on one thread.
//!
//! Every choice comes from the thread's `fastrand` generator: which task runs, on which CPU, how
//! long I/O takes and what fails. A task may also be preempted wherever the kernel could do that,
//! by running others on top of its stack. Breaking a rule of [`Platform`] panics.

mod context;
mod disk;
mod drive;
mod heap;
mod medium;
mod node;
mod reservations;

pub use context::{undisturbed, unstolen_time};
pub use disk::SimDisk;
pub use drive::{Drive, Link, Spec};
pub use medium::{Medium, Sector};
pub use node::{Node, Task};
pub use reservations::{PathState, Protocol};

use crate::{executor, memory, Request};
use context::{Section, SpinLock};
use rcache_engine::platform::{AllocMode, ExecContext, Level, Page, Platform};
use rcache_engine::task::COMPLETION_SECTORS;
use rcache_engine::units::{Nanos, MILLISECOND, SECTOR_SIZE};
use rcache_engine::{Device, IoResult, Result};
use std::future::{poll_fn, Future};
use std::{alloc::Layout, fmt, pin::pin, ptr::NonNull, sync::LazyLock, task::Waker};

/// The machines that can reach a drive.
pub const HOSTS: usize = 2;

/// The platform. Its objects belong to the thread and the [`run`] that made them.
pub struct Sim;

/// Runs `scenario` in a new world. Machines that are still up at the end are crashed.
pub fn run(seed: u64, scenario: impl Future<Output = ()>) {
    fastrand::seed(seed);
    context::reset();
    node::reset();
    drive::reset();
    let root = async {
        scenario.await;
        node::crash_all();
    };
    executor::block_on(root, context::step);
    heap::sweep();
}

/// Serves `request` as the driver does: first in the dispatch, and in a completion where it allows that.
pub async fn serve(device: &Device<Sim>, request: &Request) -> IoResult {
    let mut serving = pin!(crate::serve(device, request));
    let mut exec_context =
        [ExecContext::Submitter, ExecContext::Dispatch][usize::from(chance(0.2))];
    poll_fn(|task| {
        let before = request.copied();
        let (poll, eager) = context::poll_at(exec_context, || serving.as_mut().poll(task));
        let sectors = (request.copied() - before) / SECTOR_SIZE as u64;
        assert!(
            exec_context != ExecContext::Completion || sectors <= COMPLETION_SECTORS,
            "a long copy in a completion"
        );
        exec_context = if eager {
            ExecContext::Completion
        } else {
            ExecContext::Thread
        };
        poll
    })
    .await
}

/// True with the given probability.
pub fn chance(probability: f64) -> bool {
    probability > 0.0 && fastrand::f64() < probability
}

/// A number up to `most`, with each order of magnitude about as likely as any other.
pub fn up_to(most: u64) -> u64 {
    fastrand::u64(..=most >> fastrand::u32(..=most.max(1).ilog2().min(12)))
}

/// Prints a line of the history, if `TRACE` is set in the environment.
pub fn trace(line: fmt::Arguments<'_>) {
    static ENABLED: LazyLock<bool> = LazyLock::new(|| std::env::var_os("TRACE").is_some());
    if *ENABLED {
        let seconds = executor::now() as f64 / 1e9;
        eprintln!("{seconds:12.6} {:?}: {line}", Node::current());
    }
}

impl crate::Machine for Sim {
    /// Each machine has 64 MiB to spare.
    fn can_spare(pages: u64) -> bool {
        pages <= 1 << 14
    }
}

// SAFETY: There is one thread, which does not switch tasks within a section, so no other section
// can be running.
unsafe impl Platform for Sim {
    type Lock = SpinLock;
    type Section = Section;
    type Grace = Nanos;
    type Thread = node::Thread;
    type Disk = SimDisk;
    type Request = Request;

    fn alloc(layout: Layout, mode: AllocMode) -> Option<NonNull<u8>> {
        heap::alloc(layout, mode)
    }

    unsafe fn free(ptr: NonNull<u8>, layout: Layout) {
        // SAFETY: By the caller's promise.
        unsafe { heap::free(ptr, layout) }
    }

    fn footprint(layout: Layout) -> usize {
        memory::footprint(layout)
    }

    fn alloc_page(mode: AllocMode) -> Option<NonNull<Page>> {
        heap::alloc_page(mode)
    }

    fn nodes() -> usize {
        heap::NODES
    }

    fn node_near(cpu: usize) -> usize {
        cpu % heap::NODES
    }

    unsafe fn node_of(page: NonNull<Page>) -> usize {
        heap::node_of(page)
    }

    unsafe fn frame_number(page: NonNull<Page>) -> Option<u64> {
        Some(heap::frame_number(page))
    }

    unsafe fn page_at(frame_number: u64) -> Option<NonNull<Page>> {
        Some(heap::page_at(frame_number))
    }

    unsafe fn free_page(page: NonNull<Page>) {
        // SAFETY: By the caller's promise.
        unsafe { heap::free_page(page) }
    }

    #[inline]
    unsafe fn page_data(page: NonNull<Page>) -> NonNull<u8> {
        // SAFETY: By the caller's promise.
        unsafe { memory::page_data(page) }
    }

    #[inline]
    fn enter() -> Section {
        Section::enter()
    }

    #[inline]
    fn cpu(_: &Section) -> usize {
        context::cpu()
    }

    fn cpus() -> usize {
        context::cpus()
    }

    fn spin() {
        panic!("a busy wait for something that is in no section");
    }

    fn start_grace() -> Nanos {
        executor::now() + up_to(30 * MILLISECOND)
    }

    fn grace_passed(grace: Nanos) -> bool {
        executor::now() >= grace
    }

    async fn synchronize() {
        context::sleepable("waiting for a grace period").await;
        context::block();
    }

    #[inline]
    fn now() -> Nanos {
        executor::now()
    }

    fn sleep_until(deadline: Nanos) -> impl Future<Output = ()> + Send {
        executor::sleep_until(deadline)
    }

    fn thread(
        name: fmt::Arguments<'_>,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> Result<node::Thread> {
        node::Thread::start(&name.to_string(), Box::pin(task))
    }

    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Result {
        node::spawn_work(Box::pin(task))
    }

    fn spawn_eager(task: impl Future<Output = ()> + Send + 'static) -> Result {
        let (mut task, mut eager) = (Box::pin(task), false);
        Self::spawn(poll_fn(move |context| {
            let exec_context = match context::take_lent(context.waker()) {
                _ if eager => ExecContext::Completion,
                true => ExecContext::Submitter,
                false => ExecContext::Thread,
            };
            let poll;
            (poll, eager) = context::poll_at(exec_context, || task.as_mut().poll(context));
            poll
        }))
    }

    fn wake_here(waker: Waker, exec_context: ExecContext) {
        if exec_context == ExecContext::Submitter {
            context::lend_exec_context(&waker);
        }
        waker.wake();
    }

    fn exec_context(_: &Waker) -> ExecContext {
        context::exec_context()
    }

    fn allow_completion(_: &Waker) {
        context::allow_completion();
    }

    fn open(path: &str) -> Result<SimDisk> {
        SimDisk::open(path)
    }

    fn crc32c(crc: u32, data: &[u8]) -> u32 {
        crate::crc32c(crc, data)
    }

    fn random() -> u64 {
        fastrand::u64(..)
    }

    fn broken_invariant(what: &'static str) {
        panic!("broken invariant at {what}");
    }

    fn log(level: Level, line: fmt::Arguments<'_>) {
        // Formatting is part of what is tested.
        let line = line.to_string();
        trace(format_args!("{level:?}: {line}"));
    }
}
