// SPDX-License-Identifier: GPL-2.0

//! A future that waits for a time.

use crate::sys::sync;
use core::task::{Context, Poll, Waker};
use core::{cell::UnsafeCell, future::Future, pin::Pin};
use kernel::{bindings, types::Opaque};
use rcache_engine::units::Nanos;

/// A timer may fire late by 1/64 of its duration, so that the kernel can group wake-ups.
const SLACK: Nanos = 64;

/// A future that is ready at `deadline` on the monotonic clock.
///
/// # Invariants
///
/// `timer` is initialised whenever `waker` is `Some`. `waker` changes only while the timer is stopped.
#[repr(C)]
pub(crate) struct Sleep {
    timer: Opaque<bindings::hrtimer>,
    waker: UnsafeCell<Option<Waker>>,
    deadline: Nanos,
}

// SAFETY: Any thread may cancel a timer, and the waker is `Send`.
unsafe impl Send for Sleep {}

impl Sleep {
    pub(crate) fn until(deadline: Nanos) -> Self {
        Self {
            timer: Opaque::uninit(),
            waker: UnsafeCell::new(None),
            deadline: deadline.min(i64::MAX as Nanos),
        }
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let left = self.deadline.saturating_sub(sync::now());
        if left == 0 {
            return Poll::Ready(());
        }
        let (timer, mode) = (self.timer.get(), bindings::hrtimer_mode_HRTIMER_MODE_ABS);
        // SAFETY: The timer is pinned, and `drop` stops it. Its callback only reads the waker, and is not
        // running when the waker is replaced.
        unsafe {
            match &*self.waker.get() {
                Some(waker) if waker.will_wake(context.waker()) => return Poll::Pending,
                Some(_) => _ = bindings::hrtimer_cancel(timer),
                None => bindings::hrtimer_setup(
                    timer,
                    Some(expired),
                    bindings::CLOCK_MONOTONIC as i32,
                    mode,
                ),
            }
            *self.waker.get() = Some(context.waker().clone());
            bindings::hrtimer_start_range_ns(timer, self.deadline as i64, left / SLACK, mode);
        }
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        // SAFETY: The callback only reads the waker. By the type's invariants, the timer is initialised if
        // there is a waker.
        unsafe {
            if (*self.waker.get()).is_some() {
                bindings::hrtimer_cancel(self.timer.get());
            }
        }
    }
}

/// # Safety
///
/// `timer` is the first field of a [`Sleep`], and this is called as that timer's callback.
unsafe extern "C" fn expired(timer: *mut bindings::hrtimer) -> bindings::hrtimer_restart {
    // SAFETY: Whoever changes or drops the waker waits for this callback first.
    if let Some(waker) = unsafe { &*(*timer.cast::<Sleep>()).waker.get() } {
        waker.wake_by_ref();
    }
    // SAFETY: Zero is `HRTIMER_NORESTART`, which each kernel's bindings spell differently.
    unsafe { core::mem::zeroed() }
}
