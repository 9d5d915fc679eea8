// SPDX-License-Identifier: GPL-2.0

//! Real threads, each of which is a CPU of its own.

mod epoch;

use crate::{memory, ram::RamDisk, Request};
use rcache_engine::platform::{AllocMode, Level, Page, Platform, RawLock};
use rcache_engine::units::Nanos;
use rcache_engine::{Error, Kind, Result};
use std::future::{poll_fn, Future};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};
use std::{alloc::Layout, cell::Cell, fmt, pin::pin, ptr::NonNull, thread};

/// The platform.
pub struct Threads;

thread_local! {
    /// The earliest timer that the last poll on this thread waits for.
    static DEADLINE: Cell<Nanos> = const { Cell::new(Nanos::MAX) };
    static SPINS: Cell<u8> = const { Cell::new(0) };
}

struct Unpark(thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Runs `future` on this thread.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return value;
        }
        match DEADLINE.replace(Nanos::MAX) {
            Nanos::MAX => thread::park(),
            deadline => {
                let left = deadline.saturating_sub(Threads::now());
                thread::park_timeout(Duration::from_nanos(left));
            }
        }
    }
}

/// A spinlock.
pub struct SpinLock(AtomicBool);

// SAFETY: One swap at a time finds it free, and acquires what the last unlock released.
unsafe impl RawLock for SpinLock {
    fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    #[inline]
    fn lock(&self) {
        while self.0.swap(true, Ordering::Acquire) {
            while self.0.load(Ordering::Relaxed) {
                Threads::spin();
            }
        }
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.0.store(false, Ordering::Release);
    }
}

/// A thread that is joined when this is dropped.
pub struct Joined(Option<thread::JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        let ended = self.0.take().is_none_or(|thread| thread.join().is_ok());
        assert!(ended || thread::panicking(), "a thread has panicked");
    }
}

fn start(
    name: String,
    task: impl Future<Output = ()> + Send + 'static,
) -> Result<thread::JoinHandle<()>> {
    let started = thread::Builder::new().name(name).spawn(|| block_on(task));
    started.map_err(|_| Error::NO_MEMORY)
}

impl crate::Machine for Threads {}

// SAFETY: See `epoch` for sections and grace periods.
unsafe impl Platform for Threads {
    type Lock = SpinLock;
    type Section = epoch::Section;
    type Grace = u64;
    type Thread = Joined;
    type Disk = RamDisk;
    type Request = Request;

    memory::platform_items!();

    #[inline]
    fn enter() -> epoch::Section {
        epoch::Section::enter()
    }

    #[inline]
    fn cpu(section: &epoch::Section) -> usize {
        section.cpu()
    }

    fn cpus() -> usize {
        epoch::cpus()
    }

    /// Unlike a section in the kernel, the thread that is waited for may have lost its core.
    fn spin() {
        SPINS.set(SPINS.get().wrapping_add(1));
        match SPINS.get() {
            0 => thread::yield_now(),
            _ => std::hint::spin_loop(),
        }
    }

    fn start_grace() -> u64 {
        epoch::start_grace()
    }

    fn grace_passed(grace: u64) -> bool {
        epoch::grace_passed(grace)
    }

    async fn synchronize() {
        let grace = epoch::start_grace();
        while !epoch::grace_passed(grace) {
            thread::yield_now();
        }
    }

    fn now() -> Nanos {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed().as_nanos() as Nanos
    }

    fn sleep_until(deadline: Nanos) -> impl Future<Output = ()> + Send {
        poll_fn(move |_| {
            if Self::now() >= deadline {
                return Poll::Ready(());
            }
            DEADLINE.set(DEADLINE.get().min(deadline));
            Poll::Pending
        })
    }

    fn thread(
        name: fmt::Arguments<'_>,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Joined> {
        start(name.to_string(), task).map(|thread| Joined(Some(thread)))
    }

    fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Result {
        start("rcache-work".into(), task).map(drop)
    }

    fn open(_: &str) -> Result<RamDisk> {
        Err(Kind::NotFound.because("there are no other disks"))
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

    fn log(_: Level, line: fmt::Arguments<'_>) {
        eprintln!("{line}");
    }
}
