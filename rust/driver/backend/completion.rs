// SPDX-License-Identifier: GPL-2.0

//! The wait for bios that have been sent.

use crate::executor::{task, thread::block_on};
use crate::sys::block::bdev::Bdev;
use crate::sys::{errno, shim, sync::Section};
use core::future::{poll_fn, Future};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU8};
use core::task::{Context, Poll, Waker};
use core::{cell::UnsafeCell, marker::PhantomPinned, pin::Pin, ptr};
use kernel::bindings::{self, blk_status_t};
use rcache_engine::platform::ExecContext;

/// The value of [`Flight::holders`] once the last bio has let go of the flight.
const COMPLETE: u32 = u32::MAX;

/// Bios that are waited for together. Dropping it waits for them too.
pub(super) struct BioCompletion {
    /// The bios in flight, plus one while the owner holds it; then zero while the last bio takes
    /// the waker; then [`LANDED`]. Letting go releases and the last to do so acquires, which
    /// orders the data, the status and the waker.
    pending: AtomicU32,
    /// Some bio's error.
    status: AtomicU8,
    /// The owner's while it holds the flight, and the last bio's after that.
    waker: UnsafeCell<Option<Waker>>,
    /// Whether the owner holds it. Only the owner looks.
    owner_counted: UnsafeCell<bool>,
    _pinned: PhantomPinned,
}

impl BioCompletion {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            pending: AtomicU32::new(1),
            status: AtomicU8::new(errno::STATUS_OK),
            waker: UnsafeCell::new(None),
            owner_counted: UnsafeCell::new(true),
            _pinned: PhantomPinned,
        }
    }

    /// Makes `bio` one of the flight's, before it is sent or ended.
    ///
    /// # Safety
    ///
    /// `bio` is the caller's, and the flight has not been polled.
    #[inline]
    pub(super) unsafe fn add(self: Pin<&Self>, bio: *mut bindings::bio) {
        self.pending.fetch_add(1, Relaxed);
        // SAFETY: The flight is pinned, and waits for the bio before it goes.
        unsafe {
            (*bio).bi_private = ptr::from_ref(&*self).cast_mut().cast();
            (*bio).bi_end_io = Some(bio_ended);
        }
    }

    /// Makes it end with `status`, whatever its bios do.
    pub(super) fn fail(&self, status: blk_status_t) {
        self.status.store(status, Relaxed);
    }

    /// Ready once every bio has ended.
    #[inline]
    fn poll_complete(&self, context: &mut Context<'_>) -> Poll<blk_status_t> {
        // SAFETY: The type is not `Sync`, so this is the owner, and bios never touch the field.
        let was_counted = unsafe { self.owner_counted.get().replace(false) };
        if was_counted || self.retake_count() {
            if self.pending.load(Acquire) != 1 {
                // SAFETY: The owner holds the flight.
                match unsafe { &mut *self.waker.get() } {
                    Some(waker) => waker.clone_from(context.waker()),
                    none => *none = Some(context.waker().clone()),
                }
                if self.pending.fetch_sub(1, AcqRel) != 1 {
                    return Poll::Pending;
                }
            }
            // SAFETY: No bio is left.
            unsafe { *self.waker.get() = None };
            self.pending.store(COMPLETE, Relaxed);
        }
        Poll::Ready(self.status.load(Relaxed))
    }

    /// Takes hold of the flight again, unless it has landed.
    #[inline]
    fn retake_count(&self) -> bool {
        loop {
            match self.pending.load(Acquire) {
                COMPLETE => return false,
                // The last bio is on another CPU, where nothing that polls can interrupt it.
                0 => core::hint::spin_loop(),
                count
                    if self
                        .pending
                        .compare_exchange(count, count + 1, Acquire, Relaxed)
                        .is_ok() =>
                {
                    return true
                }
                _ => {}
            }
        }
    }

    #[cold]
    fn wait(&self) {
        let _ = block_on(poll_fn(|context| self.poll_complete(context)));
    }
}

impl Future for BioCompletion {
    type Output = blk_status_t;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<blk_status_t> {
        let poll = self.poll_complete(context);
        if poll.is_pending() {
            task::allow_completion(context.waker());
        }
        poll
    }
}

impl Drop for BioCompletion {
    #[inline]
    fn drop(&mut self) {
        if self.pending.load(Acquire) != COMPLETE {
            self.wait();
        }
    }
}

/// # Safety
///
/// `bio` has boarded a flight, and has ended.
unsafe extern "C" fn bio_ended(bio: *mut bindings::bio) {
    let irqs_off = shim::rcache_irqs_off();
    // SAFETY: The bio holds its flight, which cannot be dropped before it has landed. The bio goes
    // first, because its set may go with the flight.
    let (waker, is_stacked) = unsafe {
        let is_stacked = Bdev::from_raw((*bio).bi_bdev).is_cache();
        let (completion, status) = ((*bio).bi_private.cast::<BioCompletion>(), (*bio).bi_status);
        bindings::bio_put(bio);
        if status != errno::STATUS_OK {
            (*completion).fail(status);
        }
        let _section = (!irqs_off).then(Section::enter);
        if (*completion).pending.fetch_sub(1, AcqRel) != 1 {
            return;
        }
        let waker = (*(*completion).waker.get()).take();
        (*completion).pending.store(COMPLETE, Release);
        (waker, is_stacked)
    };
    match waker {
        // The engine's locks and sections allow no hard interrupt, so this goes on in a soft one.
        // So does the completion of a cache below, or a tall stack of them would overflow the CPU's.
        Some(waker) if irqs_off || is_stacked => waker.wake(),
        Some(waker) => task::wake_at(waker, ExecContext::Completion),
        None => {}
    }
}
