// SPDX-License-Identifier: GPL-2.0

//! Choosing where a request goes on. The `platform` module has the rules.

use super::yield_now;
use crate::platform::{ExecContext, Platform};
use crate::units::Extent;
use core::{future::poll_fn, future::Future, pin::Pin, task::Poll, task::Waker};

/// The most that one poll in a completion copies: 128 KiB. Beyond that, a context switch is small
/// beside the copy, and spreads the work from the interrupt's CPU to those of the submitters.
pub const COMPLETION_SECTORS: u64 = 256;

/// Awaits `wait`, which may end in a completion. Nothing else in the task waits meanwhile.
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

/// Awaits `work`, and polls it only in a thread. A task that waits for several things at once needs this,
/// since one of them may allow a completion where another does not.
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

/// Wakes a task of [`Platform::spawn_eager`], and polls it before this returns if that is safe here.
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

/// Goes on in a thread, if a submitter is polling.
#[inline]
pub async fn leave_submitter<P: Platform>() {
    if exec_context::<P>().await == ExecContext::Submitter {
        yield_now().await;
    }
}

/// Leaves a completion, if work on all of `extent` would take too long there.
#[inline]
pub async fn leave_completion_if_large<P: Platform>(extent: Extent) {
    if extent.sectors() > COMPLETION_SECTORS && exec_context::<P>().await == ExecContext::Completion
    {
        yield_now().await;
    }
}
