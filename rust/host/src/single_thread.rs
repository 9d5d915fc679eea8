// SPDX-License-Identifier: GPL-2.0

//! A platform with one CPU, on which tasks run in the order in which they were woken, and I/O takes no time.
//!
//! Other tasks run only while the root future waits, for example in [`executor::settle`]. The virtual clock advances
//! through [`executor::advance`], or jumps to the next timer when no task is ready.

use crate::{executor, memory, ram::RamDisk, Request};
use rcache_engine::platform::{AllocMode, Level, Page, Platform, RawLock};
use rcache_engine::units::Nanos;
use rcache_engine::{Kind, Result};
use std::{alloc::Layout, fmt, future::Future, ptr::NonNull};

/// Runs `future` and the tasks that it starts.
///
/// # Safety
///
/// No engine object that is created during the run may be used on another thread, because this platform's locks do
/// nothing.
pub unsafe fn run<T>(future: impl Future<Output = T>) -> T {
    executor::block_on(future, || executor::poll_one(|_| 0))
}

/// The single-threaded [`Platform`].
pub struct SingleThread;

/// A lock that does nothing, which is enough with only one thread.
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

// SAFETY: There is one thread, and it does not switch tasks within an RCU read-side section. So no other task can be in
// a section, and every grace period has passed at once.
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

    /// Opens a null disk, which stores no data. `path` is its size in sectors, as a decimal number.
    fn open(path: &str) -> Result<RamDisk> {
        let disk = path.parse().map(RamDisk::null);
        disk.map_err(|_| Kind::NotFound.because("there are no other disks"))
    }

    fn crc32c(crc: u32, data: &[u8]) -> u32 {
        crate::crc32c(crc, data)
    }

    /// Every thread's generator starts from seed 0, so that replaying a trace gives the same result each time.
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
