// SPDX-License-Identifier: GPL-2.0

//! Sections and grace periods, by epochs.
//!
//! A section publishes the epoch in which it began. A grace period begins a new epoch, and has
//! passed once no older section is left. Entering a section takes no fence: the start of a grace
//! period forces one on every thread with `membarrier`. So either the section's epoch is seen, or
//! the section sees all that was unlinked before.

use rcache_engine::sync::Padded;
use std::sync::atomic::{compiler_fence, fence, AtomicBool, AtomicU64, Ordering};
use std::{cell::Cell, marker::PhantomData, sync::LazyLock, thread};

/// CPUs beyond the machine's cores, for the engine's own threads.
const SPARE_CPUS: usize = 8;

#[derive(Default)]
struct Cpu {
    /// The epoch of its outermost section, or zero. Leaving releases and a grace period acquires.
    epoch: AtomicU64,
    /// Whether a thread is this CPU. It hands the CPU's data from one thread to the next.
    taken: AtomicBool,
    /// Whether this kernel lacks `membarrier`.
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
/// A section that acquires an epoch sees all that was unlinked before it began.
static EPOCH: Padded<AtomicU64> = Padded(AtomicU64::new(1));
static HAS_MEMBARRIER: LazyLock<bool> =
    LazyLock::new(|| membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED));

fn membarrier(command: libc::c_int) -> bool {
    // SAFETY: The call takes no pointers.
    unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
}

/// A thread's CPU. It fits two registers; a larger one goes through the stack and stalls each hit.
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
    /// A copy that is quicker to reach, because it has no destructor.
    static SEAT: Cell<Option<Seat>> = const { Cell::new(None) };
    static DEPTH: Cell<u32> = const { Cell::new(0) };
}

#[cold]
fn take_seat() -> Seat {
    let seat = TENANCY.with(|tenancy| tenancy.0);
    SEAT.set(Some(seat));
    seat
}

/// A section.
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
