// SPDX-License-Identifier: GPL-2.0

//! Helpers that choose the execution context in which a request's task continues. The `platform` module explains the
//! contexts.

use super::yield_now;
use crate::platform::{ExecContext, Platform};
use crate::units::Extent;
use core::{future::poll_fn, future::Future, pin::Pin, task::Poll, task::Waker};

/// The most data that one poll copies in a completion handler: 128 KiB. For a larger copy, a context switch costs
/// little in comparison, and moves the work from the CPU that takes the interrupt to the CPUs of the submitters.
pub const COMPLETION_SECTORS: u64 = 256;

/// Awaits `wait`, and permits the task to resume in a completion handler (softirq) afterwards. The task must not be
/// waiting for anything else at the same time.
#[inline]
pub fn eagerly<P: Platform, F: Future>(
    mut wait: Pin<&mut F>,
) -> impl Future<Output = F::Output> + use<'_, P, F> {
    poll_fn(move |context| {
        let poll = wait.as_mut().poll(context);
        if poll.is_pending() {
            P::allow_completion(context.waker());
        }
        poll
    })
}

/// Awaits `work`, polling it only in a thread; from any other context the task is first moved to a thread. A task that
/// waits for several things at once needs this, since one of those waits may permit resuming in a completion handler
/// while another does not.
pub fn in_thread<P: Platform, F: Future>(
    mut work: Pin<&mut F>,
) -> impl Future<Output = F::Output> + use<'_, P, F> {
    poll_fn(move |context| match P::exec_context(context.waker()) {
        ExecContext::Thread => work.as_mut().poll(context),
        _ => {
            context.waker().wake_by_ref();
            Poll::Pending
        }
    })
}

/// Wakes a task that was started with [`Platform::spawn_eager`]. If the caller runs in a thread or in a request's
/// submitter, that task is polled inline before this function returns.
#[inline]
pub async fn wake_here<P: Platform>(waker: Waker) {
    match exec_context::<P>().await {
        ExecContext::Thread | ExecContext::Submitter => P::wake_here(waker, ExecContext::Submitter),
        ExecContext::Dispatch | ExecContext::Completion => waker.wake(),
    }
}

#[inline]
fn exec_context<P: Platform>() -> impl Future<Output = ExecContext> {
    poll_fn(|context| Poll::Ready(P::exec_context(context.waker())))
}

/// Moves the current task to a thread if it is running in the context of the request's submitter.
#[inline]
pub async fn leave_submitter<P: Platform>() {
    if exec_context::<P>().await == ExecContext::Submitter {
        yield_now().await;
    }
}

/// Moves the current task to a thread if it is running in a completion handler and `extent` is longer than
/// [`COMPLETION_SECTORS`].
#[inline]
pub async fn leave_completion_if_large<P: Platform>(extent: Extent) {
    if extent.sectors() > COMPLETION_SECTORS && exec_context::<P>().await == ExecContext::Completion
    {
        yield_now().await;
    }
}
