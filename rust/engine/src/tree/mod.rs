// SPDX-License-Identifier: GPL-2.0

//! A radix tree that sections search without a lock.
//!
//! Each node tells apart six bits of the key. A node exists only where keys differ, so every node
//! has at least two children and an item hangs from the first node at which it is alone. A lookup
//! follows the digits without looking at the bits between, and compares the whole key at the end.
//! Nodes with few children come in a small size, which bounds the memory for scattered keys.
//!
//! A writer locks the node whose slot it changes. To replace a node it locks the parent, then the
//! node, and leaves it dead and unchanged for the readers that are in it. Every writer checks what
//! it saw once it has its locks, and starts again if that has changed.

mod node;

pub use node::FULL_NODE;

use crate::platform::Platform;
use crate::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use crate::sync::{Padded, Section};
use core::{cell::Cell, marker::PhantomData};
use node::{BitLock, Entry, Locked, Node, RetiredNodes, Slot, DIGIT_BITS};

/// A full node with this few children left becomes a sparse one.
const SHRINK_AT: usize = 3;

/// An item of a [`Tree`].
pub trait Keyed: Sync {
    /// Its key. Once the item has been removed it may change, even while a reader still looks.
    fn tree_key(&self) -> u64;
}

/// Why an item was not inserted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// The key is taken.
    Exists,
    /// A node could not be allocated.
    NoMemory,
}

/// A map from 64-bit keys to items that it does not own.
pub struct Tree<P: Platform, T> {
    root: Slot,
    /// What writers share, away from the root that every lookup reads.
    writers: Padded<Writers>,
    _items: PhantomData<(P, T)>,
}

struct Writers {
    root_lock: BitLock,
    dead: RetiredNodes,
    /// The bytes of all nodes; a statistic that orders nothing.
    bytes: AtomicUsize,
}

/// Looks up consecutive keys, starting from the root only once in 64. Given other keys, or while the
/// tree changes, it may overlook an item.
pub struct Finger<'s, P: Platform, T> {
    tree: &'s Tree<P, T>,
    /// The node in which the last search ended.
    last: Cell<Option<Node<'s>>>,
}

impl<'s, P: Platform, T: Keyed> Finger<'s, P, T> {
    /// The item with `key`.
    #[inline(always)]
    pub fn get(&self, key: u64) -> Option<&'s T> {
        let near = self.last.get().filter(|_| key % (1 << DIGIT_BITS) != 0);
        let mut entry = near.map_or_else(|| self.tree.root.get(), |node| node.0);
        while let Some(node) = entry.node() {
            self.last.set(Some(node));
            entry = node.slot(node.digit(key))?.get();
        }
        self.tree.item(entry).filter(|item| item.tree_key() == key)
    }
}

/// What holds a slot: a node, or the tree itself.
#[derive(Clone, Copy)]
struct SlotOwner<'s>(Option<Node<'s>>);

/// Where a search for a key ended: at an `entry` of `owner` that is no node covering the key.
struct Place<'s> {
    parent: SlotOwner<'s>,
    owner: SlotOwner<'s>,
    entry: Entry<'s>,
}

impl<P: Platform, T: Keyed> Default for Tree<P, T> {
    fn default() -> Self {
        Self {
            root: Slot::empty(),
            writers: Padded(Writers {
                root_lock: BitLock::new(),
                dead: RetiredNodes(Slot::empty()),
                bytes: AtomicUsize::new(0),
            }),
            _items: PhantomData,
        }
    }
}

impl<P: Platform, T: Keyed> Tree<P, T> {
    #[inline]
    fn item<'s>(&self, entry: Entry<'s>) -> Option<&'s T> {
        // SAFETY: Every entry of this tree that is no node is empty or a `T`.
        entry.node().is_none().then(|| unsafe { entry.item() })?
    }

    /// The item with `key`.
    #[inline(always)]
    pub fn get<'s>(&'s self, section: &'s Section<P>, key: u64) -> Option<&'s T> {
        self.finger(section).get(key)
    }

    /// Starts a series of lookups.
    #[inline(always)]
    pub fn finger<'s>(&'s self, _: &'s Section<P>) -> Finger<'s, P, T> {
        Finger {
            tree: self,
            last: Cell::new(None),
        }
    }

    /// The item with the lowest key from `first` to `last`, and that key. It overlooks only items
    /// that are inserted or removed meanwhile.
    pub fn first_in<'s>(
        &'s self,
        _: &'s Section<P>,
        first: u64,
        last: u64,
    ) -> Option<(u64, &'s T)> {
        self.search(self.root.get(), first, last)
    }

    /// Recurses once for each level, so at most 11 deep.
    fn search<'s>(&self, entry: Entry<'s>, first: u64, last: u64) -> Option<(u64, &'s T)> {
        let Some(node) = entry.node() else {
            let item = self.item(entry)?;
            let key = item.tree_key();
            return (first..=last).contains(&key).then_some((key, item));
        };
        let (first, last) = (first.max(node.first_key()), last.min(node.last_key()));
        if first > last {
            return None;
        }
        let slot_keys = 1u64.wrapping_shl(node.shift()).wrapping_sub(1);
        node.children_from(node.digit(first))
            .take_while(|(digit, _)| *digit <= node.digit(last))
            .find_map(|(digit, child)| {
                // Narrowing the range keeps an item that has changed its key from hiding others.
                let start = node.first_key() | u64::from(digit).wrapping_shl(node.shift());
                self.search(child, first.max(start), last.min(start | slot_keys))
            })
    }

    #[inline]
    fn descend<'s>(&'s self, _: &'s Section<P>, key: u64) -> Place<'s> {
        let (mut parent, mut owner, mut entry) =
            (SlotOwner(None), SlotOwner(None), self.root.get());
        while let Some(node) = entry.node().filter(|node| node.covers(key)) {
            (parent, owner, entry) = (owner, SlotOwner(Some(node)), node.child(node.digit(key)));
        }
        Place {
            parent,
            owner,
            entry,
        }
    }

    #[inline]
    fn slot<'s>(&'s self, owner: SlotOwner<'s>, key: u64) -> Option<&'s Slot> {
        owner
            .0
            .map_or(Some(&self.root), |node| node.slot(node.digit(key)))
    }

    /// Locks `owner` if it is alive and still has `entry` in the place of `key`.
    #[inline]
    fn lock<'s>(&'s self, owner: SlotOwner<'s>, key: u64, entry: Entry<'s>) -> Option<Locked<'s>> {
        let lock = owner
            .0
            .map_or(&self.writers.root_lock, |node| &node.header().lock);
        let locked = lock.lock::<P>()?;
        (self.slot(owner, key).map_or(Entry::EMPTY, Slot::get) == entry).then_some(locked)
    }

    fn alloc<'s>(&self, key: u64, shift: u32, children: usize) -> Option<Node<'s>> {
        let node = Node::alloc::<P>(key, shift, children)?;
        self.writers
            .bytes
            .fetch_add(P::footprint(node.layout()), Relaxed);
        Some(node)
    }

    /// A copy of a locked node with room for `children`, and without the digit `except`.
    fn copy<'s>(&self, node: Node<'s>, children: usize, except: u8) -> Option<Node<'s>> {
        let copy = self.alloc(node.first_key(), node.shift(), children)?;
        node.for_each_child(|digit, child| {
            if digit != except {
                copy.append(digit, child);
            }
        });
        Some(copy)
    }

    /// Puts `entry` in the place of `node`. The caller has locked `parent` too.
    fn replace(&self, parent: SlotOwner<'_>, node: Node<'_>, locked: Locked<'_>, entry: Entry<'_>) {
        if let Some(slot) = self.slot(parent, node.first_key()) {
            slot.set(entry);
        }
        locked.kill();
        self.writers.dead.push(node);
    }

    /// Inserts `item`. It does not sleep.
    ///
    /// # Safety
    ///
    /// If it succeeds, the item keeps its key until it is removed, and stays a `T` until a grace
    /// period after that or until the tree is dropped.
    pub unsafe fn insert(&self, section: &Section<P>, item: &T) -> Result<(), Rejection> {
        let (key, new) = (item.tree_key(), Entry::of_item(item));
        loop {
            let place = self.descend(section, key);
            let outcome = match place.entry == Entry::EMPTY {
                true => self.fill(&place, key, new),
                false => self.split(&place, key, new),
            };
            if let Some(outcome) = outcome {
                return outcome;
            }
        }
    }

    /// Inserts at an empty place. `None` means that the tree has changed.
    #[inline]
    fn fill<'s>(
        &'s self,
        place: &Place<'s>,
        key: u64,
        new: Entry<'_>,
    ) -> Option<Result<(), Rejection>> {
        let locked = self.lock(place.owner, key, Entry::EMPTY)?;
        let Some(node) = place.owner.0 else {
            self.root.set(new);
            return Some(Ok(()));
        };
        let digit = node.digit(key);
        if node.add(digit, new) {
            return Some(Ok(()));
        }
        drop(locked);
        let _parent = self.lock(place.parent, key, node.0)?;
        let locked = self.lock(place.owner, key, Entry::EMPTY)?;
        let Some(larger) = self.copy(node, node.child_count() + 1, digit) else {
            return Some(Err(Rejection::NoMemory));
        };
        larger.append(digit, new);
        self.replace(place.parent, node, locked, larger.0);
        Some(Ok(()))
    }

    /// Inserts beside the entry that has the place, under a node where their keys part.
    fn split<'s>(
        &'s self,
        place: &Place<'s>,
        key: u64,
        new: Entry<'_>,
    ) -> Option<Result<(), Rejection>> {
        let _locked = self.lock(place.owner, key, place.entry)?;
        let other = match place.entry.node() {
            Some(node) => node.first_key(),
            None => self.item(place.entry)?.tree_key(),
        };
        let Some(bit) = (key ^ other).checked_ilog2() else {
            return Some(Err(Rejection::Exists));
        };
        let slot = self.slot(place.owner, key)?;
        let Some(fork) = self.alloc(key, bit - bit % DIGIT_BITS, 2) else {
            return Some(Err(Rejection::NoMemory));
        };
        fork.append(fork.digit(other), place.entry);
        fork.append(fork.digit(key), new);
        slot.set(fork.0);
        Some(Ok(()))
    }

    /// Puts `item` in the place of the one with its key, so that a search always finds one of the two.
    ///
    /// # Safety
    ///
    /// As for [`Tree::insert`]. The tree has such an item, which nobody else removes, and which keeps
    /// its key for a grace period.
    pub unsafe fn substitute(&self, section: &Section<P>, item: &T) {
        let key = item.tree_key();
        loop {
            let Place { owner, entry, .. } = self.descend(section, key);
            if let Some(_locked) = self.lock(owner, key, entry) {
                self.slot(owner, key)
                    .inspect(|slot| slot.set(Entry::of_item(item)));
                return;
            }
        }
    }

    /// Removes the item with `key`, and returns whether there was one. It cannot fail.
    pub fn remove(&self, section: &Section<P>, key: u64) -> bool {
        loop {
            let place = self.descend(section, key);
            if let Some(removed) = self.unhook(&place, key) {
                return removed;
            }
        }
    }

    /// Removes from a place. `None` means that the tree has changed.
    #[inline]
    fn unhook<'s>(&'s self, place: &Place<'s>, key: u64) -> Option<bool> {
        let is_it = || {
            self.item(place.entry)
                .is_some_and(|item| item.tree_key() == key)
        };
        let locked = self.lock(place.owner, key, place.entry)?;
        if !is_it() {
            return Some(false);
        }
        let Some(node) = place.owner.0 else {
            self.root.set(Entry::EMPTY);
            return Some(true);
        };
        let digit = node.digit(key);
        let keeps = if node.is_full_size() { SHRINK_AT } else { 1 };
        if node.child_count() > keeps + 1 {
            node.clear(digit);
            return Some(true);
        }
        drop(locked);
        let _parent = self.lock(place.parent, key, node.0)?;
        let locked = self
            .lock(place.owner, key, place.entry)
            .filter(|_| is_it())?;
        let successor = match node.child_count().saturating_sub(1) {
            1 => {
                let mut only = None;
                node.for_each_child(|other, child| {
                    only = only.or((other != digit).then_some(child))
                });
                only
            }
            left if left <= keeps => self.copy(node, left, digit).map(|smaller| smaller.0),
            _ => None,
        };
        node.clear(digit);
        if let Some(successor) = successor {
            self.replace(place.parent, node, locked, successor);
        }
        Some(true)
    }

    /// Whether nodes have died since the last [`Reclaimer::tend`].
    pub fn has_dead_nodes(&self) -> bool {
        self.writers.dead.0.get() != Entry::EMPTY
    }

    /// The bytes of its nodes, dead ones included.
    pub fn footprint(&self) -> usize {
        self.writers.bytes.load(Relaxed)
    }
}

impl<P: Platform, T> Tree<P, T> {
    /// # Safety
    ///
    /// Nobody can reach the nodes any more.
    unsafe fn free_dead(&self, retired: RetiredNodes) {
        let mut entry = retired.0.get();
        while let Some(node) = entry.node() {
            entry = node.header().next_dead.get();
            self.writers
                .bytes
                .fetch_sub(P::footprint(node.layout()), Relaxed);
            // SAFETY: By the caller's promise.
            unsafe { node.free::<P>() };
        }
    }
}

impl<P: Platform, T> Drop for Tree<P, T> {
    fn drop(&mut self) {
        fn retire(entry: Entry<'_>, retired: &RetiredNodes) {
            if let Some(node) = entry.node() {
                node.children_from(0)
                    .for_each(|(_, child)| retire(child, retired));
                retired.push(node);
            }
        }
        retire(self.root.get(), &self.writers.dead);
        // SAFETY: Readers borrow the tree, so there are none.
        unsafe { self.free_dead(self.writers.dead.take()) };
    }
}

/// Frees one tree's dead nodes, each after a grace period. Dropping it while it is busy leaks them.
pub struct Reclaimer<P: Platform>(Option<(RetiredNodes, P::Grace)>);

impl<P: Platform> Default for Reclaimer<P> {
    fn default() -> Self {
        Self(None)
    }
}

impl<P: Platform> Reclaimer<P> {
    /// Frees the nodes whose time has come, and starts the wait for the next. Returns whether any
    /// still wait.
    pub fn tend<T: Keyed>(&mut self, tree: &Tree<P, T>) -> bool {
        if let Some((retired, _)) = self.0.take_if(|(_, grace)| P::grace_passed(*grace)) {
            // SAFETY: They left the tree before the grace period began.
            unsafe { tree.free_dead(retired) };
        }
        if self.0.is_none() && tree.has_dead_nodes() {
            self.0 = Some((tree.writers.dead.take(), P::start_grace()));
        }
        self.0.is_some()
    }

    /// Frees the nodes that it has taken, waiting for that.
    pub async fn finish<T: Keyed>(self, tree: &Tree<P, T>) {
        if let Some((retired, _)) = self.0 {
            P::synchronize().await;
            // SAFETY: They left the tree before the wait.
            unsafe { tree.free_dead(retired) };
        }
    }
}
