// SPDX-License-Identifier: GPL-2.0

//! RCU read-side sections and grace periods in user space, implemented with epochs.
//!
//! A section publishes the epoch in which it began. A grace period starts a new epoch, and has passed once no section
//! of an older epoch is left. Entering a section needs no memory barrier, because the start of a grace period forces a
//! barrier on every thread with `membarrier(2)`. So either the grace period sees the section's epoch, or the section
//! sees every unlink that preceded the grace period.

use rcache_engine::sync::Padded;
use std::sync::atomic::{compiler_fence, fence, AtomicBool, AtomicU64, Ordering};
use std::{cell::Cell, marker::PhantomData, sync::LazyLock, thread};

/// Each thread needs a simulated CPU of its own. This many are added to the machine's cores, for the engine's threads.
const SPARE_CPUS: usize = 8;

#[derive(Default)]
struct Cpu {
    /// The epoch in which this CPU's outermost section began, or zero outside a section. Leaving a section stores it
    /// with `Release`, and the check for the end of a grace period loads it with `Acquire`.
    epoch: AtomicU64,
    /// Whether a thread owns this CPU. The flag's `Release` and `Acquire` pass the engine's per-CPU data from one owner
    /// to the next.
    taken: AtomicBool,
    /// Whether the kernel lacks `membarrier(2)`, so that entering a section needs a full memory barrier.
    needs_fence: bool,
}

static CPUS: LazyLock<Vec<Padded<Cpu>>> = LazyLock::new(|| {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let cpu = || Cpu {
        needs_fence: !*HAS_MEMBARRIER,
        ..Cpu::default()
    };
    Vec::from_iter((0..cores + SPARE_CPUS).map(|_| Padded(cpu())))
});
/// The current epoch. A section that loads a value with `Acquire` sees every unlink made before that epoch began.
static EPOCH: Padded<AtomicU64> = Padded(AtomicU64::new(1));
static HAS_MEMBARRIER: LazyLock<bool> =
    LazyLock::new(|| membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED));

fn membarrier(command: libc::c_int) -> bool {
    // SAFETY: The call takes no pointers.
    unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
}

/// The CPU that a thread owns. Keep this struct within two registers: a larger struct is passed on the stack, which
/// stalls every cache hit.
#[derive(Clone, Copy)]
struct Seat {
    index: usize,
    cpu: &'static Cpu,
}

/// Frees a thread's CPU when the thread ends.
struct Tenancy(Seat);

impl Drop for Tenancy {
    fn drop(&mut self) {
        SEAT.set(None);
        self.0.cpu.taken.store(false, Ordering::Release);
    }
}

thread_local! {
    static TENANCY: Tenancy = {
        let is_free = |cpu: &Padded<Cpu>| !cpu.taken.swap(true, Ordering::Acquire);
        let index = CPUS.iter().position(is_free).expect("more threads than CPUs");
        Tenancy(Seat { index, cpu: &CPUS[index] })
    };
    /// A copy of the `Seat` in `TENANCY`. It is faster to access, because this thread-local has no destructor.
    static SEAT: Cell<Option<Seat>> = const { Cell::new(None) };
    static DEPTH: Cell<u32> = const { Cell::new(0) };
}

#[cold]
fn take_seat() -> Seat {
    let seat = TENANCY.with(|tenancy| tenancy.0);
    SEAT.set(Some(seat));
    seat
}

/// An RCU read-side section.
pub struct Section(Seat, PhantomData<*mut ()>);

impl Section {
    #[inline]
    pub(super) fn enter() -> Self {
        let seat = SEAT.get().unwrap_or_else(take_seat);
        if DEPTH.replace(DEPTH.get() + 1) == 0 {
            let epoch = EPOCH.load(Ordering::Acquire);
            seat.cpu.epoch.store(epoch, Ordering::Release);
            match seat.cpu.needs_fence {
                true => fence(Ordering::SeqCst),
                false => compiler_fence(Ordering::SeqCst),
            }
        }
        Self(seat, PhantomData)
    }

    #[inline]
    pub(super) fn cpu(&self) -> usize {
        self.0.index
    }
}

impl Drop for Section {
    #[inline]
    fn drop(&mut self) {
        if DEPTH.replace(DEPTH.get() - 1) == 1 {
            self.0.cpu.epoch.store(0, Ordering::Release);
        }
    }
}

pub(super) fn cpus() -> usize {
    CPUS.len()
}

pub(super) fn start_grace() -> u64 {
    fence(Ordering::SeqCst);
    assert!(!*HAS_MEMBARRIER || membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED));
    EPOCH.fetch_add(1, Ordering::SeqCst) + 1
}

pub(super) fn grace_passed(grace: u64) -> bool {
    let is_older = |cpu: &Padded<Cpu>| (1..grace).contains(&cpu.epoch.load(Ordering::Acquire));
    !CPUS.iter().any(is_older)
}
