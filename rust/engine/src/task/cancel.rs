// SPDX-License-Identifier: GPL-2.0

//! Cancelling a future, and cleaning up after one that was cancelled.

use core::{future::Future, pin::Pin, task::Context, task::Poll};

/// Polls both futures until either completes, and drops the other. Returns the result of `wanted`, or `None` if `stop`
/// completed first.
pub fn run_until<W: Future, O: Future>(wanted: W, stop: O) -> RunUntil<W, O> {
    RunUntil { wanted, stop }
}

/// The future of [`run_until`]. It is written by hand because an `async fn` would store both futures twice.
pub struct RunUntil<W, O> {
    wanted: W,
    stop: O,
}

impl<W: Future, O: Future> Future for RunUntil<W, O> {
    type Output = Option<W::Output>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        // SAFETY: Both futures are pinned with `self`, which never moves them.
        let (wanted, stop) = unsafe {
            let Self { wanted, stop } = self.get_unchecked_mut();
            (Pin::new_unchecked(wanted), Pin::new_unchecked(stop))
        };
        match wanted.poll(context) {
            Poll::Ready(value) => Poll::Ready(Some(value)),
            Poll::Pending => stop.poll(context).map(|_| None),
        }
    }
}

/// A scope guard that calls a closure when it is dropped. An operation uses it to roll back if its future is cancelled.
pub struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}
