// SPDX-License-Identifier: GPL-2.0

//! The tree's nodes, and the tagged pointers between them.

use crate::platform::{AllocMode, Platform};
use crate::sync::atomic::{AtomicPtr, AtomicU8, Ordering};
use core::{alloc::Layout, marker::PhantomData, ptr, ptr::NonNull};

/// The width of a digit: the number of key bits that one node branches on.
pub(super) const DIGIT_BITS: u32 = 6;
const DIGITS: usize = 1 << DIGIT_BITS;
const DIGIT_MASK: u64 = DIGITS as u64 - 1;
/// The number of slots in a sparse node. With five, the node fills exactly one 64-byte cache line.
pub(super) const SPARSE_SLOTS: usize = 5;

const NO_DIGIT: u8 = u8::MAX;

const SPARSE: usize = 1;
const FULL: usize = 2;
const TAG: usize = SPARSE | FULL;

const UNLOCKED: u8 = 0;
const LOCKED: u8 = 1;
/// The node has been replaced. It is never changed again, because readers may still be traversing it.
const DEAD: u8 = 2;

/// The spinlock that a writer takes on the slots of one node. Locking has acquire ordering, and unlocking has release
/// ordering.
pub(super) struct BitLock(AtomicU8);

pub(super) struct Locked<'a>(&'a BitLock);

impl BitLock {
    pub(super) fn new() -> Self {
        Self(AtomicU8::new(UNLOCKED))
    }

    /// Takes the lock, unless the node is dead.
    #[inline]
    pub(super) fn lock<P: Platform>(&self) -> Option<Locked<'_>> {
        loop {
            match (self.0).compare_exchange(UNLOCKED, LOCKED, Ordering::Acquire, Ordering::Acquire)
            {
                Ok(_) => return Some(Locked(self)),
                Err(DEAD) => return None,
                Err(_) => P::spin(),
            }
        }
    }
}

impl Locked<'_> {
    pub(super) fn kill(self) {
        let lock = core::mem::ManuallyDrop::new(self).0;
        lock.0.store(DEAD, Ordering::Release);
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0 .0.store(UNLOCKED, Ordering::Release);
    }
}

/// Holds an [`Entry`]. Stores are releases and loads are acquires, so a reader sees a fully initialised node or item.
#[repr(transparent)]
pub(super) struct Slot(AtomicPtr<()>);

impl Slot {
    pub(super) fn empty() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    #[inline]
    pub(super) fn get(&self) -> Entry<'_> {
        Entry(self.0.load(Ordering::Acquire), PhantomData)
    }

    #[inline]
    pub(super) fn set(&self, entry: Entry<'_>) {
        self.0.store(entry.0, Ordering::Release);
    }
}

/// A tagged pointer that is null, an item or a node. Its target stays allocated for `'a`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Entry<'a>(*mut (), PhantomData<&'a ()>);

impl<'a> Entry<'a> {
    pub(super) const EMPTY: Self = Self(ptr::null_mut(), PhantomData);

    pub(super) fn of_item<T>(item: &'a T) -> Self {
        const { assert!(align_of::<T>() > TAG) };
        Self(ptr::from_ref(item).cast_mut().cast(), PhantomData)
    }

    #[inline]
    pub(super) fn node(self) -> Option<Node<'a>> {
        (self.0.addr() & TAG != 0).then_some(Node(self))
    }

    /// # Safety
    ///
    /// The entry is not a node, and comes from a tree whose items have type `T`.
    #[inline]
    pub(super) unsafe fn item<T>(self) -> Option<&'a T> {
        // SAFETY: The caller guarantees that the pointer is null or came from `of_item` with a `T`.
        unsafe { self.0.cast::<T>().as_ref() }
    }
}

#[repr(C)]
pub(super) struct Header {
    /// The lowest key that the node covers. The low six bits of that key are always zero, so they are reused for the
    /// bit position (shift) of the node's digit. Never changes.
    span: u64,
    /// The next dead node that waits to be freed.
    pub(super) next_dead: Slot,
    /// In a sparse node, the digit that each slot stands for, or `NO_DIGIT` if the slot is unused. A slot's digit never
    /// changes once set, so a reader cannot mistake the entry of one digit for that of another. Stores are releases and
    /// loads are acquires.
    digits: [AtomicU8; SPARSE_SLOTS],
    /// The number of non-empty slots; at least two once the node is in the tree. Protected by `lock`.
    children: AtomicU8,
    pub(super) lock: BitLock,
}

#[repr(C)]
struct Sized<const SLOTS: usize>(Header, [Slot; SLOTS]);

/// The layout of a node with all 64 slots. Its size is not a power of two, so a dedicated slab cache saves memory.
pub const FULL_NODE: Layout = Layout::new::<Sized<DIGITS>>();
const SPARSE_NODE: Layout = Layout::new::<Sized<SPARSE_SLOTS>>();

/// An entry that is a node.
#[derive(Clone, Copy)]
pub(super) struct Node<'a>(pub(super) Entry<'a>);

impl<'a> Node<'a> {
    /// Allocates an empty node that covers `key`, branches on the digit at bit `shift`, and has space for at least
    /// `children` children.
    pub(super) fn alloc<P: Platform>(key: u64, shift: u32, children: usize) -> Option<Self> {
        let (layout, tag, slots) = match children {
            ..=SPARSE_SLOTS => (SPARSE_NODE, SPARSE, SPARSE_SLOTS),
            _ => (FULL_NODE, FULL, DIGITS),
        };
        let header = P::alloc(layout, AllocMode::NoWait)?.cast::<Header>();
        // SAFETY: The allocation is new, and is a header followed by `slots` slots.
        unsafe {
            header.write(Header {
                span: key & !below(shift) | u64::from(shift),
                next_dead: Slot::empty(),
                digits: core::array::from_fn(|_| AtomicU8::new(NO_DIGIT)),
                children: AtomicU8::new(0),
                lock: BitLock::new(),
            });
            (0..slots)
                .for_each(|index| header.add(1).cast::<Slot>().add(index).write(Slot::empty()));
        }
        let tagged = header.as_ptr().map_addr(|address| address | tag);
        Some(Self(Entry(tagged.cast(), PhantomData)))
    }

    /// # Safety
    ///
    /// No reader or writer can reach the node any more.
    pub(super) unsafe fn free<P: Platform>(self) {
        // SAFETY: The node came from `alloc` with this layout.
        unsafe { P::free(NonNull::new_unchecked(self.address()).cast(), self.layout()) };
    }

    #[inline]
    fn address(self) -> *mut Header {
        self.0 .0.map_addr(|address| address & !TAG).cast()
    }

    #[inline]
    pub(super) fn is_full_size(self) -> bool {
        self.0 .0.addr() & FULL != 0
    }

    pub(super) fn layout(self) -> Layout {
        match self.is_full_size() {
            true => FULL_NODE,
            false => SPARSE_NODE,
        }
    }

    #[inline]
    pub(super) fn header(self) -> &'a Header {
        // SAFETY: The node stays allocated for `'a`.
        unsafe { &*self.address() }
    }

    #[inline]
    fn slots(self) -> &'a [Slot] {
        let len = if self.is_full_size() {
            DIGITS
        } else {
            SPARSE_SLOTS
        };
        // SAFETY: The node stays allocated for `'a`, and `alloc` put `len` slots after the header.
        unsafe { core::slice::from_raw_parts(self.address().add(1).cast(), len) }
    }

    #[inline]
    pub(super) fn shift(self) -> u32 {
        (self.header().span & DIGIT_MASK) as u32
    }

    #[inline]
    pub(super) fn first_key(self) -> u64 {
        self.header().span & !DIGIT_MASK
    }

    #[inline]
    pub(super) fn last_key(self) -> u64 {
        self.first_key() | below(self.shift())
    }

    #[inline]
    pub(super) fn covers(self, key: u64) -> bool {
        key & !below(self.shift()) == self.first_key()
    }

    #[inline]
    pub(super) fn digit(self, key: u64) -> u8 {
        (key.wrapping_shr(self.header().span as u32) & DIGIT_MASK) as u8
    }

    /// The slot for `digit`, or `None` if the node is sparse and has no slot for that digit.
    #[inline]
    pub(super) fn slot(self, digit: u8) -> Option<&'a Slot> {
        if self.is_full_size() {
            return self.slots().get(usize::from(digit));
        }
        self.sparse_slot(digit).map(|(_, slot)| slot)
    }

    #[inline]
    fn sparse_slot(self, digit: u8) -> Option<(&'a AtomicU8, &'a Slot)> {
        let mut slots = self.header().digits.iter().zip(self.slots());
        slots.find(|(candidate, _)| candidate.load(Ordering::Acquire) == digit)
    }

    #[inline]
    pub(super) fn child(self, digit: u8) -> Entry<'a> {
        self.slot(digit).map_or(Entry::EMPTY, Slot::get)
    }

    /// Iterates over the children whose digit is at least `from`, in ascending order.
    pub(super) fn children_from(self, from: u8) -> impl Iterator<Item = (u8, Entry<'a>)> {
        let header = self.header();
        let mut digits = match self.is_full_size() {
            true => u64::MAX,
            false => (header.digits.iter())
                .filter_map(|digit| 1u64.checked_shl(digit.load(Ordering::Acquire).into()))
                .fold(0, |set, digit| set | digit),
        } & u64::MAX.wrapping_shl(from.into());
        core::iter::from_fn(move || {
            let digit = (digits != 0).then(|| digits.trailing_zeros() as u8)?;
            digits &= digits.wrapping_sub(1);
            Some((digit, self.child(digit)))
        })
        .filter(|(_, child)| *child != Entry::EMPTY)
    }

    /// Calls `each` with every child and its digit, in no particular order. The caller holds the node's lock.
    #[inline]
    pub(super) fn for_each_child(self, mut each: impl FnMut(u8, Entry<'a>)) {
        let digits = &self.header().digits;
        for (index, slot) in self.slots().iter().enumerate() {
            let child = slot.get();
            match digits.get(index).filter(|_| !self.is_full_size()) {
                _ if child == Entry::EMPTY => {}
                Some(digit) => each(digit.load(Ordering::Relaxed), child),
                None => each(index as u8, child),
            }
        }
    }

    /// Adds a child to a node under construction. The node must have a free slot, must not be in the tree yet, and must
    /// not have had a child removed.
    #[inline]
    pub(super) fn append(self, digit: u8, child: Entry<'_>) {
        let mut index = usize::from(digit);
        if !self.is_full_size() {
            index = self.child_count();
            (self.header().digits.get(index))
                .inspect(|place| place.store(digit, Ordering::Release));
        }
        self.slots().get(index).inspect(|slot| slot.set(child));
        self.count(1);
    }

    #[inline]
    pub(super) fn child_count(self) -> usize {
        usize::from(self.header().children.load(Ordering::Relaxed))
    }

    /// Stores `child` under `digit`, which must have no child yet. Returns false if the node is sparse and has no slot
    /// left. The caller holds the node's lock.
    #[inline]
    pub(super) fn add(self, digit: u8, child: Entry<'_>) -> bool {
        if let Some(slot) = self.slot(digit) {
            slot.set(child);
        } else if let Some((place, slot)) = self.sparse_slot(NO_DIGIT) {
            slot.set(child);
            place.store(digit, Ordering::Release);
        } else {
            return false;
        }
        self.count(1);
        true
    }

    /// Empties the slot for `digit`. The caller holds the node's lock.
    #[inline]
    pub(super) fn clear(self, digit: u8) {
        if let Some(slot) = self.slot(digit) {
            slot.set(Entry::EMPTY);
            self.count(-1);
        }
    }

    #[inline]
    fn count(self, change: i8) {
        let children = &self.header().children;
        let count = children.load(Ordering::Relaxed).wrapping_add_signed(change);
        children.store(count, Ordering::Relaxed);
    }
}

/// The bits of a key that vary within a node whose digit is at `shift`.
#[inline]
const fn below(shift: u32) -> u64 {
    !(!DIGIT_MASK).wrapping_shl(shift)
}

/// A lock-free stack of dead nodes that wait to be freed. `push` is a release and `take` is an acquire, which orders
/// the accesses to the nodes' `next_dead` links.
pub(super) struct RetiredNodes(pub(super) Slot);

impl RetiredNodes {
    pub(super) fn push(&self, node: Node<'_>) {
        let Slot(top) = &self.0;
        let mut next = top.load(Ordering::Relaxed);
        loop {
            node.header().next_dead.0.store(next, Ordering::Relaxed);
            match top.compare_exchange(next, node.0 .0, Ordering::Release, Ordering::Relaxed) {
                Ok(_) => return,
                Err(seen) => next = seen,
            }
        }
    }

    /// Moves all the nodes to a new stack.
    pub(super) fn take(&self) -> Self {
        let top = self.0 .0.swap(ptr::null_mut(), Ordering::Acquire);
        Self(Slot(AtomicPtr::new(top)))
    }
}
