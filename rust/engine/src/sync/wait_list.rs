// SPDX-License-Identifier: GPL-2.0

//! A queue of waiting tasks that needs no allocation: each node lives in its task's future.

use super::atomic::AtomicBool;
use super::atomic::Ordering::{Acquire, Relaxed, Release};
use super::Lock;
use crate::platform::Platform;
use core::{cell::Cell, iter, marker::PhantomPinned, pin::Pin, ptr::NonNull, task::Waker};

/// What a waiter waits for.
pub(super) trait Turn: Send + Sync {
    /// Whether it must let `earlier` leave the list first.
    fn waits_for(&self, earlier: &Self) -> bool;
}

type Link<T> = Cell<Option<NonNull<Node<T>>>>;

/// The cells are only touched under the list's lock.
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
/// Every link leads to the node of a pinned [`Waiter`], which unlinks it before it goes away.
struct Chain<T> {
    first: Link<T>,
    last: Link<T>,
}

// SAFETY: The nodes' cells belong to whoever has the chain, and turns are `Sync`.
unsafe impl<T: Turn> Send for Chain<T> {}

impl<T: Turn> Chain<T> {
    fn follow(&self, link: &Link<T>) -> Option<&Node<T>> {
        // SAFETY: By the invariants, and its waiter needs the lock to go away.
        link.get().map(|node| unsafe { node.as_ref() })
    }

    /// The nodes from `link` on. The caller may unlink the one that it is given.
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
    /// Whether the chain has nodes. It is written under the lock. Clearing it releases and reading it
    /// acquires, so whoever finds the list empty sees what the last waiter did before it left.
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

    /// Shows every waiter to `each`, under the lock.
    pub(super) fn with_all(&self, mut each: impl FnMut(&T)) {
        let chain = self.chain.lock();
        chain.from(&chain.first).for_each(|node| each(&node.turn));
    }

    /// As [`WaitList::with_all`], but it spares the lock if the list seems empty.
    #[inline]
    pub(super) fn for_each(&self, each: impl FnMut(&T)) {
        if self.is_occupied() {
            self.with_all(each);
        }
    }

    /// Removes the first waiter that `chosen` picks, and leaves waking it to the caller.
    pub(super) fn take(&self, chosen: impl Fn(&T) -> bool) -> Option<Waker> {
        let chain = self.chain.lock();
        let node = chain.from(&chain.first).find(|node| chosen(&node.turn))?;
        chain.unlink(node);
        self.occupied.store(chain.first.get().is_some(), Release);
        node.waker.take()
    }

    /// Removes and wakes the first `most` waiters that `chosen` picks.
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

/// A task's place in a [`WaitList`]. Dropping it leaves the list.
pub(super) struct Waiter<'a, P: Platform, T: Turn> {
    list: &'a WaitList<P, T>,
    node: Node<T>,
    /// Whether the node may be linked. Unlike the node, only the owning task touches it.
    joined: AtomicBool,
    _pinned: PhantomPinned,
}

// SAFETY: The node's cells are only touched under the list's lock.
unsafe impl<P: Platform, T: Turn> Send for Waiter<'_, P, T> {}
// SAFETY: As above.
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

    /// Joins the list and returns whether it is this waiter's turn. If not, `waker` is woken when
    /// it is. On joining, `meet` gets this waiter and each one that is already there.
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

    /// What it waits for.
    #[inline]
    pub(super) fn turn(&self) -> &T {
        &self.node.turn
    }

    /// Runs `action` under the lock of its list.
    pub(super) fn under_lock(&self, action: impl FnOnce()) {
        let _chain = self.list.chain.lock();
        action();
    }

    /// If it is in the list, runs `action`, leaves, and shows the others to `each`, all under one hold
    /// of the lock.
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

    /// Leaves the list, and wakes those whose turn that brings.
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
