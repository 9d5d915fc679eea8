// SPDX-License-Identifier: GPL-2.0

//! Yielding, sleeping and timeouts.

use super::run_until;
use crate::{platform::Platform, units::Nanos};
use core::{future::poll_fn, future::Future, task::Poll};

/// Lets other work run. Afterwards the task is in a context that may sleep.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|context| {
        if core::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Waits for `duration`.
pub fn sleep<P: Platform>(duration: Nanos) -> impl Future<Output = ()> + Send {
    P::sleep_until(P::now().saturating_add(duration))
}

/// Runs `future` with an optional `deadline`. If the deadline passes first, drops the future and returns `None`.
pub fn before<P: Platform, T>(
    deadline: Option<Nanos>,
    future: impl Future<Output = T>,
) -> impl Future<Output = Option<T>> {
    let timer = async move {
        match deadline {
            Some(deadline) => P::sleep_until(deadline).await,
            None => core::future::pending().await,
        }
    };
    run_until(future, timer)
}
