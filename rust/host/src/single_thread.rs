// SPDX-License-Identifier: GPL-2.0

//! One CPU on which tasks run in the order of their waking, and I/O takes no time.
//!
//! Other tasks run only while the outermost future waits, for example in [`executor::settle`]. The
//! clock moves by [`executor::advance`], or when everything waits for a timer.

use crate::{executor, memory, ram::RamDisk, Request};
use rcache_engine::platform::{AllocMode, Level, Page, Platform, RawLock};
use rcache_engine::units::Nanos;
use rcache_engine::{Kind, Result};
use std::{alloc::Layout, fmt, future::Future, ptr::NonNull};

/// Runs `future` and the tasks that it starts.
///
/// # Safety
///
/// Nothing of the engine that is made within it is used on another thread: locks do nothing here.
pub unsafe fn run<T>(future: impl Future<Output = T>) -> T {
    executor::block_on(future, || executor::poll_one(|_| 0))
}

/// The platform.
pub struct SingleThread;

/// The lock of a platform with one thread.
pub struct NoLock;

// SAFETY: There is one thread, and it does not switch tasks under a lock.
unsafe impl RawLock for NoLock {
    #[inline]
    fn new() -> Self {
        Self
    }

    #[inline]
    fn lock(&self) {}

    #[inline]
    unsafe fn unlock(&self) {}
}

impl crate::Machine for SingleThread {}

// SAFETY: There is one thread, which does not switch tasks within a section, so no other section
// can be running.
unsafe impl Platform for SingleThread {
    type Lock = NoLock;
    type Section = ();
    type Grace = ();
    type Thread = ();
    type Disk = RamDisk;
    type Request = Request;

    memory::platform_items!();

    #[inline]
    fn enter() {}

    #[inline]
    fn cpu((): &()) -> usize {
        0
    }

    #[inline]
    fn cpus() -> usize {
        1
    }

    fn spin() {
        panic!("a busy wait on the only CPU would never end");
    }

    fn start_grace() {}

    fn grace_passed((): ()) -> bool {
        true
    }

    async fn synchronize() {}

    #[inline]
    fn now() -> Nanos {
        executor::now()
    }

    #[inline]
    fn sleep_until(deadline: Nanos) -> impl Future<Output = ()> + Send {
        executor::sleep_until(deadline)
    }

    fn thread(_: fmt::Arguments<'_>, task: impl Future<Output = ()> + Send + 'static) -> Result {
        Self::spawn(task)
    }

    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Result {
        executor::spawn(Box::pin(task));
        Ok(())
    }

    /// The path is the number of sectors of a disk that moves no data.
    fn open(path: &str) -> Result<RamDisk> {
        let disk = path.parse().map(RamDisk::null);
        disk.map_err(|_| Kind::NotFound.because("there are no other disks"))
    }

    fn crc32c(crc: u32, data: &[u8]) -> u32 {
        crate::crc32c(crc, data)
    }

    /// The same numbers on each thread, so that a replay repeats.
    fn random() -> u64 {
        thread_local!(static RANDOM: std::cell::RefCell<fastrand::Rng> = fastrand::Rng::with_seed(0).into());
        RANDOM.with_borrow_mut(|random| random.u64(..))
    }

    fn broken_invariant(what: &'static str) {
        panic!("broken invariant at {what}");
    }

    fn log(_: Level, line: fmt::Arguments<'_>) {
        eprintln!("{line}");
    }
}
