// SPDX-License-Identifier: GPL-2.0

//! Waits for a group of submitted bios to end.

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

/// The value of [`BioCompletion::pending`] once all bios have ended and none will touch the completion again.
const COMPLETE: u32 = u32::MAX;

/// A future that is ready when all its bios have ended, and yields their status. Dropping it waits for the bios
/// too. Its *owner* is the task that adds the bios and polls it.
pub(super) struct BioCompletion {
    /// The number of bios in flight, plus one while the owner is adding bios or polling. Zero while the last
    /// bio takes the waker, and [`COMPLETE`] afterwards. Each decrement releases and the last acquires, which
    /// orders the bios' data, `status` and `waker`.
    pending: AtomicU32,
    /// `BLK_STS_OK`, or the error of one of the bios that failed.
    status: AtomicU8,
    /// Only the owner touches this while it is counted in `pending`. Otherwise only the last bio to end does.
    waker: UnsafeCell<Option<Waker>>,
    /// Whether the owner still has its initial count in `pending`, which it does until the first poll. Only the
    /// owner accesses this.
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

    /// Counts `bio` and sets its `bi_end_io`. Called before the bio is submitted or ended.
    ///
    /// # Safety
    ///
    /// The caller owns `bio`, and the completion has not been polled.
    #[inline]
    pub(super) unsafe fn add(self: Pin<&Self>, bio: *mut bindings::bio) {
        self.pending.fetch_add(1, Relaxed);
        // SAFETY: The completion is pinned, and waits for the bio before it is freed.
        unsafe {
            (*bio).bi_private = ptr::from_ref(&*self).cast_mut().cast();
            (*bio).bi_end_io = Some(bio_ended);
        }
    }

    /// Makes the completion end with an error, even if all its bios succeed.
    pub(super) fn fail(&self, status: blk_status_t) {
        self.status.store(status, Relaxed);
    }

    /// Returns the status once every bio has ended. Until then, stores the waker for the last bio to wake.
    #[inline]
    fn poll_complete(&self, context: &mut Context<'_>) -> Poll<blk_status_t> {
        // SAFETY: The type is not `Sync`, so the caller is the owner, and bios never touch this field.
        let was_counted = unsafe { self.owner_counted.get().replace(false) };
        if was_counted || self.retake_count() {
            if self.pending.load(Acquire) != 1 {
                // SAFETY: The owner is counted in `pending`, so no bio touches the waker.
                match unsafe { &mut *self.waker.get() } {
                    Some(waker) => waker.clone_from(context.waker()),
                    none => *none = Some(context.waker().clone()),
                }
                if self.pending.fetch_sub(1, AcqRel) != 1 {
                    return Poll::Pending;
                }
            }
            // SAFETY: All bios have ended, so only the owner can touch the waker.
            unsafe { *self.waker.get() = None };
            self.pending.store(COMPLETE, Relaxed);
        }
        Poll::Ready(self.status.load(Relaxed))
    }

    /// Counts the owner in `pending` again, for a later poll. Returns `false` if all bios have ended.
    #[inline]
    fn retake_count(&self) -> bool {
        loop {
            match self.pending.load(Acquire) {
                COMPLETE => return false,
                // The last bio is taking the waker. That is brief, and on another CPU: it runs with soft
                // interrupts off, so no poll can interrupt it.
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

/// The `bi_end_io` of every bio of a [`BioCompletion`]. The last bio to end wakes the owner.
///
/// # Safety
///
/// `bio` was passed to [`BioCompletion::add`], and has ended.
unsafe extern "C" fn bio_ended(bio: *mut bindings::bio) {
    let irqs_off = shim::rcache_irqs_off();
    // SAFETY: The bio is counted in `pending`, and the completion cannot be freed before that is `COMPLETE`.
    // The bio is put first, because its `bio_set` may be freed as soon as the completion is.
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
        // The engine's locks and sections must not be used with interrupts off, so queue the task instead of
        // polling it here. Do that too if the disk is another cache, or the nested completions of a tall stack
        // of caches would overflow the CPU's stack.
        Some(waker) if irqs_off || is_stacked => waker.wake(),
        Some(waker) => task::wake_at(waker, ExecContext::Completion),
        None => {}
    }
}
