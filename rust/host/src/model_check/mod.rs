// SPDX-License-Identifier: GPL-2.0

//! Threads of the model checker, which may switch between them at any atomic access.
//!
//! It explores orders of accesses, not weak memory. Time stands still. Freed memory is poisoned and
//! not used again, so a late reader fails.

mod interrupt;

pub(crate) use interrupt::interrupt;
pub use interrupt::serve;

use crate::{memory, ram::RamDisk, Request};
use rcache_engine::platform::{AllocMode, ExecContext, Level, Page, Platform, RawLock};
use rcache_engine::units::Nanos;
use rcache_engine::{Kind, Result};
use shuttle::sync::atomic::{AtomicBool, Ordering};
use shuttle::{future::block_on, scheduler::TaskId, thread};
use std::{alloc::Layout, cell::RefCell, fmt, future::Future, ptr::NonNull, task::Waker};

const CPUS: usize = 3;
const POISON: u8 = 0x6b;

/// The platform.
pub struct ModelCheck;

/// The outermost section on a CPU.
#[derive(Clone, Copy)]
struct Occupant {
    thread: TaskId,
    depth: u32,
    serial: u64,
}

#[derive(Default)]
struct World {
    cpus: [Option<Occupant>; CPUS],
    sections: u64,
    pages_left: u64,
    freed: Vec<(NonNull<u8>, Layout)>,
}

// All of the checker's threads run on one thread of the system.
thread_local! {
    static WORLD: RefCell<World> = RefCell::default();
}

/// Starts an execution, on a machine with so many `pages`.
pub fn reset(pages: u64) {
    let old = WORLD.replace(World {
        pages_left: pages,
        ..World::default()
    });
    for (ptr, layout) in old.freed {
        // SAFETY: It was allocated so, and the execution that used it has ended.
        unsafe { memory::free(ptr, layout) };
    }
}

/// A section, with its CPU.
pub struct Section(usize);

impl World {
    fn enter(&mut self, thread: TaskId) -> Option<Section> {
        let is_own = |cpu: &Option<Occupant>| cpu.is_some_and(|cpu| cpu.thread == thread);
        let cpu = self.cpus.iter().position(is_own);
        let cpu = cpu.or_else(|| self.cpus.iter().position(Option::is_none))?;
        self.sections += 1;
        let outermost = Occupant {
            thread,
            depth: 0,
            serial: self.sections,
        };
        self.cpus[cpu].get_or_insert(outermost).depth += 1;
        Some(Section(cpu))
    }
}

impl Drop for Section {
    fn drop(&mut self) {
        WORLD.with_borrow_mut(|world| {
            world.cpus[self.0].take_if(|occupant| {
                occupant.depth -= 1;
                occupant.depth == 0
            })
        });
    }
}

/// A spinlock.
pub struct SpinLock(AtomicBool);

// SAFETY: One swap at a time finds it free.
unsafe impl RawLock for SpinLock {
    fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    fn lock(&self) {
        while self.0.swap(true, Ordering::Acquire) {
            thread::yield_now();
        }
    }

    unsafe fn unlock(&self) {
        self.0.store(false, Ordering::Release);
    }
}

impl crate::Machine for ModelCheck {}

// SAFETY: A section has its CPU to itself, and a grace period waits for all earlier ones.
unsafe impl Platform for ModelCheck {
    type Lock = SpinLock;
    type Section = Section;
    type Grace = u64;
    type Thread = ();
    type Disk = RamDisk;
    type Request = Request;

    fn alloc(layout: Layout, _: AllocMode) -> Option<NonNull<u8>> {
        memory::alloc(layout)
    }

    unsafe fn free(ptr: NonNull<u8>, layout: Layout) {
        // SAFETY: By the caller's promise, nobody uses it.
        unsafe { ptr.write_bytes(POISON, layout.size()) };
        WORLD.with_borrow_mut(|world| world.freed.push((ptr, layout)));
    }

    fn footprint(layout: Layout) -> usize {
        memory::footprint(layout)
    }

    fn alloc_page(_: AllocMode) -> Option<NonNull<Page>> {
        WORLD.with_borrow_mut(|world| {
            world.pages_left = world.pages_left.checked_sub(1)?;
            memory::alloc_page()
        })
    }

    unsafe fn free_page(page: NonNull<Page>) {
        // SAFETY: By the caller's promise.
        unsafe {
            page.write_bytes(POISON, 1);
            memory::free_page(page);
        }
    }

    unsafe fn page_data(page: NonNull<Page>) -> NonNull<u8> {
        // SAFETY: By the caller's promise.
        unsafe { memory::page_data(page) }
    }

    fn enter() -> Section {
        loop {
            let thread = shuttle::current::me();
            match WORLD.with_borrow_mut(|world| world.enter(thread)) {
                Some(section) => return section,
                None => thread::yield_now(),
            }
        }
    }

    fn cpu(section: &Section) -> usize {
        section.0
    }

    fn cpus() -> usize {
        CPUS
    }

    fn spin() {
        thread::yield_now();
    }

    fn start_grace() -> u64 {
        WORLD.with_borrow(|world| world.sections)
    }

    fn grace_passed(grace: u64) -> bool {
        WORLD.with_borrow(|world| world.cpus.iter().flatten().all(|cpu| cpu.serial > grace))
    }

    async fn synchronize() {
        interrupt::move_to_thread().await;
        let grace = Self::start_grace();
        while !Self::grace_passed(grace) {
            thread::yield_now();
        }
    }

    fn now() -> Nanos {
        0
    }

    fn sleep_until(_: Nanos) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    fn thread(_: fmt::Arguments<'_>, task: impl Future<Output = ()> + Send + 'static) -> Result {
        Self::spawn(task)
    }

    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Result {
        let task = Box::pin(task);
        thread::spawn(|| block_on(task));
        Ok(())
    }

    fn exec_context(_: &Waker) -> ExecContext {
        interrupt::polled().map_or(ExecContext::Thread, |(_, exec_context)| exec_context)
    }

    fn allow_completion(_: &Waker) {
        interrupt::polled().inspect(|(task, _)| task.state.allow_completion());
    }

    fn open(_: &str) -> Result<RamDisk> {
        Err(Kind::NotFound.because("there are no other disks"))
    }

    fn crc32c(crc: u32, data: &[u8]) -> u32 {
        crate::crc32c(crc, data)
    }

    fn random() -> u64 {
        0
    }

    fn broken_invariant(what: &'static str) {
        panic!("broken invariant at {what}");
    }

    fn log(_: Level, line: fmt::Arguments<'_>) {
        eprintln!("{line}");
    }
}
