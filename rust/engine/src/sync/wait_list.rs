// SPDX-License-Identifier: GPL-2.0

//! An intrusive queue of waiting tasks. It needs no allocation, because each node is stored in its task's future.

use super::atomic::AtomicBool;
use super::atomic::Ordering::{Acquire, Relaxed, Release};
use super::Lock;
use crate::platform::Platform;
use core::{cell::Cell, iter, marker::PhantomPinned, pin::Pin, ptr::NonNull, task::Waker};

/// The payload of a waiter, which decides which earlier waiters block it.
pub(super) trait Turn: Send + Sync {
    /// Whether this waiter is blocked until `earlier` has left the list.
    fn waits_for(&self, earlier: &Self) -> bool;
}

type Link<T> = Cell<Option<NonNull<Node<T>>>>;

/// A waiter's node in the list. Its `Cell` fields are accessed only under the list's lock.
struct Node<T> {
    earlier: Link<T>,
    later: Link<T>,
    linked: Cell<bool>,
    waker: Cell<Option<Waker>>,
    turn: T,
}

impl<T> Node<T> {
    fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

/// # Invariants
///
/// Every link points to the node of a pinned [`Waiter`], which unlinks the node before it is dropped.
struct Chain<T> {
    first: Link<T>,
    last: Link<T>,
}

// SAFETY: Only the holder of the chain accesses the nodes' `Cell` fields, and the `Turn` payloads are `Sync`.
unsafe impl<T: Turn> Send for Chain<T> {}

impl<T: Turn> Chain<T> {
    fn follow(&self, link: &Link<T>) -> Option<&Node<T>> {
        // SAFETY: By the type's invariants the node belongs to a live waiter, and that waiter cannot unlink it and be
        // dropped without the lock that the caller holds.
        link.get().map(|node| unsafe { node.as_ref() })
    }

    /// Iterates over the nodes from `link` to the end. The caller may unlink the node that it has just been given.
    fn from<'a>(&'a self, link: &Link<T>) -> impl Iterator<Item = &'a Node<T>> {
        iter::successors(self.follow(link), |node| self.follow(&node.later))
    }

    fn append(&self, node: &Node<T>) {
        let this = Some(NonNull::from(node));
        let last = self.follow(&self.last);
        last.map_or(&self.first, |last| &last.later).set(this);
        node.earlier.set(self.last.replace(this));
        node.later.set(None);
        node.linked.set(true);
    }

    fn unlink(&self, node: &Node<T>) {
        let (earlier, later) = (self.follow(&node.earlier), self.follow(&node.later));
        let forward = earlier.map_or(&self.first, |earlier| &earlier.later);
        let backward = later.map_or(&self.last, |later| &later.earlier);
        forward.set(node.later.get());
        backward.set(node.earlier.get());
        node.linked.set(false);
    }

    fn is_blocked(&self, node: &Node<T>) -> bool {
        let back = |node: &Node<T>| self.follow(&node.earlier);
        iter::successors(back(node), |node| back(node))
            .any(|earlier| node.turn.waits_for(&earlier.turn))
    }
}

/// Waiters in the order of their arrival.
pub(super) struct WaitList<P: Platform, T> {
    chain: Lock<P, Chain<T>>,
    /// Whether the chain has any nodes, for checking without the lock. It is written under the lock. Clearing it is a
    /// release and reading it is an acquire, so a task that finds the list empty sees what the last waiter did before
    /// it left.
    occupied: AtomicBool,
}

impl<P: Platform, T: Turn> WaitList<P, T> {
    pub(super) fn new() -> Self {
        let (first, last) = (Cell::new(None), Cell::new(None));
        Self {
            chain: Lock::new(Chain { first, last }),
            occupied: AtomicBool::new(false),
        }
    }

    #[inline]
    pub(super) fn is_occupied(&self) -> bool {
        self.occupied.load(Acquire)
    }

    /// Calls `each` for every waiter, under the list's lock.
    pub(super) fn with_all(&self, mut each: impl FnMut(&T)) {
        let chain = self.chain.lock();
        chain.from(&chain.first).for_each(|node| each(&node.turn));
    }

    /// Like [`WaitList::with_all`], but does not take the lock if the list appears to be empty.
    #[inline]
    pub(super) fn for_each(&self, each: impl FnMut(&T)) {
        if self.is_occupied() {
            self.with_all(each);
        }
    }

    /// Removes the first waiter for which `chosen` returns true, and returns its waker for the caller to wake.
    pub(super) fn take(&self, chosen: impl Fn(&T) -> bool) -> Option<Waker> {
        let chain = self.chain.lock();
        let node = chain.from(&chain.first).find(|node| chosen(&node.turn))?;
        chain.unlink(node);
        self.occupied.store(chain.first.get().is_some(), Release);
        node.waker.take()
    }

    /// Removes and wakes the waiters for which `chosen` returns true, oldest first and at most `most` of them.
    pub(super) fn dismiss(&self, most: usize, chosen: impl Fn(&T) -> bool) {
        let chain = self.chain.lock();
        let nodes = chain.from(&chain.first).filter(|node| chosen(&node.turn));
        for node in nodes.take(most) {
            chain.unlink(node);
            node.wake();
        }
        self.occupied.store(chain.first.get().is_some(), Release);
    }
}

/// A task's entry in a [`WaitList`]. Dropping the entry removes it from the list.
pub(super) struct Waiter<'a, P: Platform, T: Turn> {
    list: &'a WaitList<P, T>,
    node: Node<T>,
    /// Whether the node may be linked. Only the owning task accesses this flag, so unlike `node.linked` it can be
    /// checked without the list's lock.
    joined: AtomicBool,
    _pinned: PhantomPinned,
}

// SAFETY: The node's `Cell` fields are accessed only under the list's lock.
unsafe impl<P: Platform, T: Turn> Send for Waiter<'_, P, T> {}
// SAFETY: As for `Send`, the node's `Cell` fields are accessed only under the list's lock.
unsafe impl<P: Platform, T: Turn> Sync for Waiter<'_, P, T> {}

impl<'a, P: Platform, T: Turn> Waiter<'a, P, T> {
    #[inline]
    pub(super) fn new(list: &'a WaitList<P, T>, turn: T) -> Self {
        Self {
            list,
            node: Node {
                earlier: Cell::new(None),
                later: Cell::new(None),
                linked: Cell::new(false),
                waker: Cell::new(None),
                turn,
            },
            joined: AtomicBool::new(false),
            _pinned: PhantomPinned,
        }
    }

    fn join(self: Pin<&Self>, chain: &Chain<T>) {
        if !self.node.linked.get() {
            chain.append(&self.node);
            self.list.occupied.store(true, Relaxed);
            self.joined.store(true, Relaxed);
        }
    }

    /// Joins the list, to be woken by [`WaitList::dismiss`].
    pub(super) fn listen(self: Pin<&Self>, waker: &Waker) {
        let chain = self.list.chain.lock();
        self.join(&chain);
        self.node.waker.set(Some(waker.clone()));
    }

    /// Joins the list unless already in it, and returns true if no earlier waiter blocks this waiter. Otherwise `waker`
    /// is woken once the last blocker has left. On joining, calls `meet` with this waiter and each waiter that is
    /// already in the list.
    #[inline]
    pub(super) fn queue(self: Pin<&Self>, waker: Option<&Waker>, meet: impl Fn(&T, &T)) -> bool {
        let chain = self.list.chain.lock();
        if !self.node.linked.get() {
            (chain.from(&chain.first)).for_each(|other| meet(&self.node.turn, &other.turn));
        }
        self.join(&chain);
        let blocked = chain.is_blocked(&self.node);
        self.node.waker.set(waker.filter(|_| blocked).cloned());
        !blocked
    }

    /// The waiter's payload.
    #[inline]
    pub(super) fn turn(&self) -> &T {
        &self.node.turn
    }

    /// Runs `action` under the lock of the waiter's list.
    pub(super) fn under_lock(&self, action: impl FnOnce()) {
        let _chain = self.list.chain.lock();
        action();
    }

    /// If the waiter is in the list: runs `action`, leaves the list, and calls `each` for every remaining waiter, all
    /// without dropping the list's lock.
    #[inline(always)]
    pub(super) fn leave_after(&self, action: impl FnOnce(), mut each: impl FnMut(&T)) {
        self.joined.store(false, Relaxed);
        let chain = self.list.chain.lock();
        if self.node.linked.get() {
            action();
            self.unlink(&chain);
            chain.from(&chain.first).for_each(|other| each(&other.turn));
        }
    }

    /// Leaves the list, and wakes the waiters that are no longer blocked as a result.
    #[inline]
    pub(super) fn leave(&self) {
        if !self.joined.load(Relaxed) {
            return;
        }
        self.joined.store(false, Relaxed);
        let chain = self.list.chain.lock();
        if self.node.linked.get() {
            self.unlink(&chain);
        }
    }

    #[inline(always)]
    fn unlink(&self, chain: &Chain<T>) {
        let node = &self.node;
        chain.unlink(node);
        (chain.from(&node.later))
            .filter(|later| later.turn.waits_for(&node.turn) && !chain.is_blocked(later))
            .for_each(Node::wake);
        (self.list.occupied).store(chain.first.get().is_some(), Release);
    }
}

impl<P: Platform, T: Turn> Drop for Waiter<'_, P, T> {
    #[inline]
    fn drop(&mut self) {
        self.leave();
    }
}
