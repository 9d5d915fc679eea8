// SPDX-License-Identifier: GPL-2.0

//! Waiting for a condition.

use super::atomic::{fence, AtomicU64, Ordering};
use super::wait_list::{Turn, WaitList, Waiter};
use crate::platform::Platform;
use core::{future::poll_fn, pin::pin, task::Poll, task::Waker};

/// The progress value that a waiter needs before its condition can be true. A notification of less progress does not
/// wake the waiter.
struct WaitKey(u64);

impl Turn for WaitKey {
    fn waits_for(&self, _: &Self) -> bool {
        false
    }
}

/// A wait queue of tasks, each waiting for a condition that another task makes true.
///
/// A waiter adds itself to the queue and then checks its condition. A notifier changes the condition and then checks
/// for waiters. Both issue a full memory barrier between the two steps, so at least one of them sees the other and no
/// wake-up is lost, whatever ordering the condition's own variables use.
pub struct Event<P: Platform>(WaitList<P, WaitKey>);

impl<P: Platform> Default for Event<P> {
    fn default() -> Self {
        Self(WaitList::new())
    }
}

impl<P: Platform> Event<P> {
    /// Waits until `ready` returns true.
    pub async fn until(&self, mut ready: impl FnMut() -> bool) {
        self.until_some(0, || ready().then_some(())).await;
    }

    /// Waits until `ready` returns `Some`, and returns that value. [`Event::notify_progress`] wakes this waiter only if
    /// its `progress` is at least `wait_key`.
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

    /// Wakes every waiter, so that each checks its condition again.
    #[inline]
    pub fn notify(&self) {
        self.notify_progress(u64::MAX);
    }

    /// Wakes the waiters whose wait key is at most `progress`.
    #[inline]
    pub fn notify_progress(&self, progress: u64) {
        fence(Ordering::SeqCst);
        if self.0.is_occupied() {
            self.0
                .dismiss(usize::MAX, |wait_key| wait_key.0 <= progress);
        }
    }

    /// Dequeues the first waiter whose wait key satisfies `chosen`, and returns its waker. The caller must wake it.
    #[inline]
    pub fn take_waiter(&self, chosen: impl Fn(u64) -> bool) -> Option<Waker> {
        fence(Ordering::SeqCst);
        (self.0.is_occupied()).then(|| self.0.take(|wait_key| chosen(wait_key.0)))?
    }

    /// Wakes the first `count` waiters. The caller must make sure that the others are woken later.
    #[inline]
    pub fn notify_some(&self, count: usize) {
        fence(Ordering::SeqCst);
        if self.0.is_occupied() {
            self.0.dismiss(count, |_| true);
        }
    }
}

/// Lets tasks ask a server thread for one round of its work, and wait for that round. The round starts after the
/// request was made, and one round serves all requests made before it.
pub struct Tickets<P: Platform> {
    /// The last ticket issued. Taking a ticket is a release and the server's load is an acquire, so a round sees
    /// everything that its requesters did beforehand.
    issued: AtomicU64,
    /// The last ticket served. Storing it is a release, which makes the round's results visible to the requesters.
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
    /// Takes a ticket without waiting. The caller must wake the server thread.
    pub fn issue(&self) -> u64 {
        self.issued.fetch_add(1, Ordering::AcqRel).wrapping_add(1)
    }

    /// Takes a ticket, calls `wake` to wake the server thread, and waits until the ticket has been served.
    pub async fn ask(&self, wake: impl FnOnce()) -> u64 {
        let ticket = self.issue();
        wake();
        let served = || (self.served.load(Ordering::Acquire) >= ticket).then_some(ticket);
        self.event.until_some(ticket, served).await
    }

    /// The newest ticket, unless it has been served already. The server calls this before a round, and passes the
    /// result to [`Tickets::serve`] afterwards.
    pub fn waiting(&self) -> Option<u64> {
        let issued = self.issued.load(Ordering::Acquire);
        (issued != self.served.load(Ordering::Relaxed)).then_some(issued)
    }

    /// Ends a round: marks all tickets up to `ticket` as served, and wakes their holders.
    pub fn serve(&self, ticket: u64) {
        self.served.store(ticket, Ordering::Release);
        self.event.notify_progress(ticket);
    }
}
