// SPDX-License-Identifier: GPL-2.0

//! Running several futures at once within one task.

use crate::units::{Nanos, MILLISECOND};
use crate::{error::Result, mem::Vec, platform::Platform};
use core::{future::poll_fn, future::Future, pin::Pin, task::Poll};

/// How long one poll goes on starting futures. Sending to a disk whose queue is full sleeps, and
/// meanwhile the futures whose transfers have ended would keep their pages from writers.
const SLICE: Nanos = MILLISECOND;

/// Room for several futures of one type that run at once within one task.
pub struct IoSlots<P: Platform, F>(Vec<P, Option<F>>);

impl<P: Platform, F: Future<Output = ()>> IoSlots<P, F> {
    /// Room for `count` futures.
    pub fn new(count: usize) -> Result<Self> {
        let mut io_slots = Vec::with_capacity(count)?;
        (0..count).try_for_each(|_| io_slots.push_with(|| None))?;
        Ok(Self(io_slots))
    }

    /// The bytes of that room.
    pub fn footprint(&self) -> usize {
        self.0.footprint()
    }

    /// Runs the futures that `next` gives, as many at once as there are lanes, until all have
    /// ended and it has no more.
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
                        // Its end may have made more work available.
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

/// Puts the next future into `io_slot`, and returns whether there was one. The future passes through
/// the stack, and this way that room is free again while I/O is submitted.
#[inline(never)]
fn refill<F>(mut io_slot: Pin<&mut Option<F>>, next: &mut impl FnMut() -> Option<F>) -> bool {
    io_slot.set(next());
    io_slot.is_some()
}
