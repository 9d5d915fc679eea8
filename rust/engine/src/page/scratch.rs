// SPDX-License-Identifier: GPL-2.0

//! Per-CPU scratch arrays for the page guards of a hit that spans several pages. Up to 257 guards are too large for a
//! kernel stack.

use crate::error::Result;
use crate::platform::Platform;
use crate::sync::atomic::{AtomicBool, Ordering::Relaxed};
use crate::sync::{PerCpu, Section};
use crate::units::MAX_TRANSFER_PAGES;
use core::{cell::UnsafeCell, mem::MaybeUninit};

type Slot = MaybeUninit<[usize; 2]>;

/// The scratch array of one CPU.
struct ScratchArray {
    /// Set while the slots are in use. Only the array's own CPU accesses it, inside a section.
    busy: AtomicBool,
    slots: UnsafeCell<[Slot; MAX_TRANSFER_PAGES]>,
}

// SAFETY: The slots are reachable only through `ScratchArrays::with`. That function uses the array of the CPU on which
// its section runs, and no other task runs on that CPU meanwhile.
unsafe impl Sync for ScratchArray {}

/// A scratch array for each CPU.
pub(crate) struct ScratchArrays<P: Platform>(PerCpu<P, ScratchArray>);

impl<P: Platform> ScratchArrays<P> {
    pub(crate) fn new() -> Result<Self> {
        let scratch = || ScratchArray {
            busy: AtomicBool::new(false),
            slots: UnsafeCell::new([const { MaybeUninit::uninit() }; MAX_TRANSFER_PAGES]),
        };
        PerCpu::new(|| Ok(scratch())).map(Self)
    }

    /// Collects all the guards that `guards` yields, and calls `proceed` with them. If `proceed` returns a value, calls
    /// `each` with that value and each guard in order, and returns the value. Drops the guards and returns `None` if
    /// any guard is `None`, if `proceed` returns `None`, or if this CPU's array is in use or too small.
    #[inline(always)]
    pub(crate) fn with<T, V>(
        &self,
        section: &Section<P>,
        guards: impl Iterator<Item = Option<T>>,
        proceed: impl FnOnce(&[T]) -> Option<V>,
        mut each: impl FnMut(&mut V, T),
    ) -> Option<V> {
        const { assert!(size_of::<T>() <= size_of::<Slot>() && align_of::<T>() <= align_of::<Slot>()) };
        let scratch = self.0.local(section);
        if scratch.busy.load(Relaxed) {
            return None;
        }
        scratch.busy.store(true, Relaxed);
        let (slots, mut len, mut complete) = (scratch.slots.get().cast::<T>(), 0, true);
        for guard in guards {
            let Some(guard) = guard.filter(|_| len < MAX_TRANSFER_PAGES) else {
                complete = false;
                break;
            };
            // SAFETY: This call has exclusive use of the slots while `busy` is set, and they have space for
            // `MAX_TRANSFER_PAGES` values of `T`.
            unsafe { slots.add(len).write(guard) };
            len += 1;
        }
        // SAFETY: The first `len` slots have just been written.
        let held = unsafe { core::slice::from_raw_parts(slots, len) };
        let mut value = if complete { proceed(held) } else { None };
        // SAFETY: The first `len` slots are initialised, and each is read only once.
        let guards = (0..len).map(|index| unsafe { slots.add(index).read() });
        match &mut value {
            Some(value) => guards.for_each(|guard| each(value, guard)),
            None => guards.for_each(drop),
        }
        scratch.busy.store(false, Relaxed);
        value
    }

    pub(crate) fn footprint(&self) -> usize {
        self.0.footprint()
    }
}
