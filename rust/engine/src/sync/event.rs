// SPDX-License-Identifier: GPL-2.0

//! Waiting for a condition.

use super::atomic::{fence, AtomicU64, Ordering};
use super::wait_list::{Turn, WaitList, Waiter};
use crate::platform::Platform;
use core::{future::poll_fn, pin::pin, task::Poll, task::Waker};

/// The progress that a waiter needs before its condition can hold.
struct WaitKey(u64);

impl Turn for WaitKey {
    fn waits_for(&self, _: &Self) -> bool {
        false
    }
}

/// Tasks that wait for a condition which others bring about.
///
/// A waiter joins and then checks; a notifier changes the condition and then looks for waiters.
/// Both put a full fence in between, so at least one sees the other, however the condition's own
/// variables are ordered.
pub struct Event<P: Platform>(WaitList<P, WaitKey>);

impl<P: Platform> Default for Event<P> {
    fn default() -> Self {
        Self(WaitList::new())
    }
}

impl<P: Platform> Event<P> {
    /// Waits until `ready` holds.
    pub async fn until(&self, mut ready: impl FnMut() -> bool) {
        self.until_some(0, || ready().then_some(())).await;
    }

    /// Waits until `ready` gives a value, sleeping through notifications of progress below `wait_key`.
    pub async fn until_some<T>(&self, wait_key: u64, mut ready: impl FnMut() -> Option<T>) -> T {
        let waiter = pin!(Waiter::new(&self.0, WaitKey(wait_key)));
        poll_fn(|context| {
            let value = ready().or_else(|| {
                waiter.as_ref().listen(context.waker());
                fence(Ordering::SeqCst);
                ready()
            });
            value.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Makes every waiter check again.
    #[inline]
    pub fn notify(&self) {
        self.notify_progress(u64::MAX);
    }

    /// Makes the waiters with a mark of at most `progress` check again.
    #[inline]
    pub fn notify_progress(&self, progress: u64) {
        fence(Ordering::SeqCst);
        if self.0.is_occupied() {
            self.0
                .dismiss(usize::MAX, |wait_key| wait_key.0 <= progress);
        }
    }

    /// The waker of the first waiter whose mark is `chosen`, which the caller must wake.
    #[inline]
    pub fn take_waiter(&self, chosen: impl Fn(u64) -> bool) -> Option<Waker> {
        fence(Ordering::SeqCst);
        (self.0.is_occupied()).then(|| self.0.take(|wait_key| chosen(wait_key.0)))?
    }

    /// Makes the first `count` waiters check again. Something else has to wake the rest later.
    #[inline]
    pub fn notify_some(&self, count: usize) {
        fence(Ordering::SeqCst);
        if self.0.is_occupied() {
            self.0.dismiss(count, |_| true);
        }
    }
}

/// Asks a thread for one round of its work that starts after the asking. Many askers share a round.
pub struct Tickets<P: Platform> {
    /// The last ticket given out. Taking one releases, and the server acquires, so that a round
    /// sees all that its askers did before.
    issued: AtomicU64,
    /// The last ticket served. It releases the round's results to the askers.
    served: AtomicU64,
    event: Event<P>,
}

impl<P: Platform> Default for Tickets<P> {
    fn default() -> Self {
        Self {
            issued: AtomicU64::new(0),
            served: AtomicU64::new(0),
            event: Event::default(),
        }
    }
}

impl<P: Platform> Tickets<P> {
    /// Takes a ticket. The caller wakes the server.
    pub fn issue(&self) -> u64 {
        self.issued.fetch_add(1, Ordering::AcqRel).wrapping_add(1)
    }

    /// Takes a ticket, calls `wake` to wake the server, and waits for the round.
    pub async fn ask(&self, wake: impl FnOnce()) -> u64 {
        let ticket = self.issue();
        wake();
        let served = || (self.served.load(Ordering::Acquire) >= ticket).then_some(ticket);
        self.event.until_some(ticket, served).await
    }

    /// The last ticket that waits, which a round that starts now will serve.
    pub fn waiting(&self) -> Option<u64> {
        let issued = self.issued.load(Ordering::Acquire);
        (issued != self.served.load(Ordering::Relaxed)).then_some(issued)
    }

    /// Ends the round for the tickets up to `ticket`.
    pub fn serve(&self, ticket: u64) {
        self.served.store(ticket, Ordering::Release);
        self.event.notify_progress(ticket);
    }
}
