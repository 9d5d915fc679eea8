// SPDX-License-Identifier: GPL-2.0

//! Running several futures at once within one task.

use crate::units::{Nanos, MILLISECOND};
use crate::{error::Result, mem::Vec, platform::Platform};
use core::{future::poll_fn, future::Future, pin::Pin, task::Poll};

/// How long one poll may keep starting new futures. Submitting to a disk whose queue is full sleeps. Without this
/// limit, futures whose transfers have completed would not be polled meanwhile, and writers would wait for the pages
/// that those futures hold.
const SLICE: Nanos = MILLISECOND;

/// A fixed number of I/O slots. Each holds one future of type `F`, and all run concurrently within one task.
pub struct IoSlots<P: Platform, F>(Vec<P, Option<F>>);

impl<P: Platform, F: Future<Output = ()>> IoSlots<P, F> {
    /// Allocates `count` empty slots.
    pub fn new(count: usize) -> Result<Self> {
        let mut io_slots = Vec::with_capacity(count)?;
        (0..count).try_for_each(|_| io_slots.push_with(|| None))?;
        Ok(Self(io_slots))
    }

    /// The heap memory that the slots use, in bytes.
    pub fn footprint(&self) -> usize {
        self.0.footprint()
    }

    /// Runs the futures that `next` returns, one in each slot, and refills a slot when its future completes. Returns
    /// when all futures have completed and `next` returns `None`.
    pub async fn run(self: Pin<&mut Self>, mut next: impl FnMut() -> Option<F>) {
        // SAFETY: The vector is pinned with `self`, which never moves it.
        let mut io_slots = unsafe { self.map_unchecked_mut(|io_slots| &mut io_slots.0) };
        poll_fn(|context| {
            let (mut running, mut exhausted, mut is_late) = (false, false, false);
            let deadline = P::now().saturating_add(SLICE);
            for mut io_slot in io_slots.as_mut().iter_pinned() {
                loop {
                    if let Some(future) = io_slot.as_mut().as_pin_mut() {
                        if future.poll(context).is_pending() {
                            running = true;
                            break;
                        }
                        io_slot.set(None);
                        // The completed future may have made more work available, so ask `next` again.
                        exhausted = false;
                    }
                    is_late = is_late || !exhausted && running && P::now() > deadline;
                    exhausted = exhausted || is_late || !refill(io_slot.as_mut(), &mut next);
                    if exhausted {
                        break;
                    }
                }
            }
            if is_late {
                context.waker().wake_by_ref();
            }
            match running {
                true => Poll::Pending,
                false => Poll::Ready(()),
            }
        })
        .await;
    }
}

/// Puts the next future into `io_slot`, and returns whether `next` gave any. The future is copied through the stack.
/// This function is not inlined, so that the stack space is free again by the time that I/O is submitted.
#[inline(never)]
fn refill<F>(mut io_slot: Pin<&mut Option<F>>, next: &mut impl FnMut() -> Option<F>) -> bool {
    io_slot.set(next());
    io_slot.is_some()
}
