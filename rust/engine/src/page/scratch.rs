// SPDX-License-Identifier: GPL-2.0

//! Room for the guards of a hit that spans several pages, which is too much for a kernel stack.

use crate::error::Result;
use crate::platform::Platform;
use crate::sync::atomic::{AtomicBool, Ordering::Relaxed};
use crate::sync::{PerCpu, Section};
use crate::units::MAX_TRANSFER_PAGES;
use core::{cell::UnsafeCell, mem::MaybeUninit};

type Slot = MaybeUninit<[usize; 2]>;

/// The room of one CPU.
struct ScratchArray {
    /// Set while the slots are in use. Only the stash's CPU touches it, inside a section.
    busy: AtomicBool,
    slots: UnsafeCell<[Slot; MAX_TRANSFER_PAGES]>,
}

// SAFETY: `ScratchArrays::with` is the only way to the slots. It takes the stash of the CPU on which its
// section runs, and no other task runs there meanwhile.
unsafe impl Sync for ScratchArray {}

/// A stash for each CPU.
pub(crate) struct ScratchArrays<P: Platform>(PerCpu<P, ScratchArray>);

impl<P: Platform> ScratchArrays<P> {
    pub(crate) fn new() -> Result<Self> {
        let scratch = || ScratchArray {
            busy: AtomicBool::new(false),
            slots: UnsafeCell::new([const { MaybeUninit::uninit() }; MAX_TRANSFER_PAGES]),
        };
        PerCpu::new(|| Ok(scratch())).map(Self)
    }

    /// Takes all of `guards`, or none. If `proceed` then gives a value, passes that and each guard to
    /// `each`, in order.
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
            // SAFETY: The slots are ours while `busy` is set, and have room for this many `T`.
            unsafe { slots.add(len).write(guard) };
            len += 1;
        }
        // SAFETY: The first `len` slots have just been written.
        let held = unsafe { core::slice::from_raw_parts(slots, len) };
        let mut value = if complete { proceed(held) } else { None };
        // SAFETY: As above, and each is read once.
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
