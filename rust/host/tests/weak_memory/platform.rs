// SPDX-License-Identifier: GPL-2.0

//! A platform for loom, with two CPUs and memory allocation but no tasks, timers or disks. As in the kernel, entering
//! or leaving an RCU read-side section is not a memory barrier.

use rcache_engine::platform::{AllocMode, Level, Page, Platform, RawLock};
use rcache_engine::{units::Nanos, Kind, Result};
use rcache_host::{memory, ram::RamDisk, Request};
use std::{alloc::Layout, cell::Cell, fmt, future::Future, ptr::NonNull};

pub struct Loom;

loom::thread_local!(static CPU: Cell<usize> = Cell::new(0));

pub fn move_to_second_cpu() {
    CPU.with(|cpu| cpu.set(1));
}

/// A lock that cannot be created. The code under test must not use a spinlock.
pub enum NoLock {}

// SAFETY: The type has no values, so no lock ever exists.
unsafe impl RawLock for NoLock {
    fn new() -> Self {
        panic!("a spinlock would hide a missing ordering");
    }

    fn lock(&self) {}

    unsafe fn unlock(&self) {}
}

const NO_TASKS: Result = Err(Kind::Unsupported.because("there are no tasks"));

// SAFETY: Each of a test's two threads has its own CPU, and no grace period ends.
unsafe impl Platform for Loom {
    type Lock = NoLock;
    type Section = usize;
    type Grace = ();
    type Thread = ();
    type Disk = RamDisk;
    type Request = Request;

    rcache_host::platform_items!();

    fn enter() -> usize {
        CPU.with(Cell::get)
    }

    fn cpu(section: &usize) -> usize {
        *section
    }

    fn cpus() -> usize {
        2
    }

    fn spin() {
        loom::thread::yield_now();
    }

    fn start_grace() {}

    fn grace_passed((): ()) -> bool {
        false
    }

    fn synchronize() -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    fn now() -> Nanos {
        0
    }

    fn sleep_until(_: Nanos) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    fn thread(_: fmt::Arguments<'_>, _: impl Future<Output = ()> + Send + 'static) -> Result {
        NO_TASKS
    }

    fn spawn(_: impl Future<Output = ()> + Send + 'static) -> Result {
        NO_TASKS
    }

    fn open(_: &str) -> Result<RamDisk> {
        Err(Kind::NotFound.because("there are no disks"))
    }

    fn crc32c(crc: u32, data: &[u8]) -> u32 {
        rcache_host::crc32c(crc, data)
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
