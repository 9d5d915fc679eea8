// SPDX-License-Identifier: GPL-2.0

//! Owning handles for pages, and lists of such pages.

use super::{data::bytes, Flags, GuardMode, Page, State};
use crate::platform::{AllocMode, Memory, Piece, Platform};
use crate::sync::atomic::{AtomicPtr, AtomicU64, Ordering};
use crate::units::{Extent, Mask, PageKey, PageNo, PAGE_SECTORS};
use crate::{sync::Section, tree::Rejection, tree::Tree};
use core::{marker::PhantomData, mem::ManuallyDrop, ptr, ptr::NonNull};

/// An owned page that is not part of the cache, and that no other task can reach. Dropping the frame frees the page.
pub struct Frame<P: Platform>(NonNull<Page>, PhantomData<P>);

// SAFETY: The frame owns the page, and methods that take `&self` only read.
unsafe impl<P: Platform> Send for Frame<P> {}
// SAFETY: The frame owns the page, and methods that take `&self` only read.
unsafe impl<P: Platform> Sync for Frame<P> {}

impl<P: Platform> Frame<P> {
    /// Allocates a page with arbitrary contents.
    pub fn alloc(mode: AllocMode) -> Option<Self> {
        P::alloc_page(mode).map(Self::new)
    }

    /// Allocates a page with arbitrary contents, preferably on the NUMA node `node`.
    pub fn alloc_on(node: usize, mode: AllocMode) -> Option<Self> {
        P::alloc_page_on(node, mode).map(Self::new)
    }

    /// Takes ownership of a page that has just been allocated, and initialises its header.
    #[inline]
    fn new(page: NonNull<Page>) -> Self {
        let header = page.as_ptr();
        // SAFETY: The page has just been allocated, so nothing else accesses its header.
        unsafe {
            (&raw mut (*header).next).write(AtomicPtr::new(ptr::null_mut()));
            (&raw mut (*header).previous).write(AtomicPtr::new(ptr::null_mut()));
            (&raw mut (*header).key).write(AtomicU64::new(0));
            (&raw mut (*header).state).write(AtomicU64::new(State::DEAD.0));
        }
        Self(page, PhantomData)
    }

    /// The page's NUMA node.
    #[inline]
    pub fn node(&self) -> usize {
        // SAFETY: The frame owns the page.
        unsafe { P::node_of(self.0) }
    }

    /// See [`Platform::frame_number`].
    #[inline]
    pub(super) fn number(&self) -> Option<u64> {
        // SAFETY: The frame owns the page.
        unsafe { P::frame_number(self.0) }
    }

    fn page(&self) -> &Page {
        // SAFETY: The frame owns the page.
        unsafe { self.0.as_ref() }
    }

    /// The page's 4 KiB of data.
    pub fn data(&self) -> &[u8] {
        // SAFETY: The frame owns the page.
        unsafe { &*bytes::<P>(self.page(), Mask::ALL) }
    }

    /// The page's 4 KiB of data, for writing.
    pub fn data_mut(&mut self) -> &mut [u8] {
        // SAFETY: The frame owns the page.
        unsafe { &mut *bytes::<P>(self.page(), Mask::ALL) }
    }

    /// A number that the owner may store with the page, for any purpose. It is kept in the header's key field.
    pub fn label(&self) -> u64 {
        self.page().key().0
    }

    /// Sets the [`Frame::label`].
    pub fn set_label(&mut self, label: u64) {
        self.page().key.store(label, Ordering::Relaxed);
    }

    /// A transfer [`Piece`] that maps the start of this page to `extent`, truncated to one page.
    pub fn piece(&mut self, extent: Extent) -> Piece<'_, P> {
        let extent = extent.within(Extent::between(0, extent.start() + PAGE_SECTORS));
        let memory = Memory::Page(self.page(), 0);
        Piece { extent, memory }
    }
}

impl<P: Platform> Drop for Frame<P> {
    fn drop(&mut self) {
        // SAFETY: The frame owns the page.
        unsafe { P::free_page(self.0) };
    }
}

/// A page of a pool that is not live. An RCU reader may still be looking at its header, so it must not be freed before
/// a grace period. Dropping the handle therefore leaks the page.
#[must_use]
pub struct FreePage<P: Platform>(ManuallyDrop<Frame<P>>);

impl<P: Platform> From<Frame<P>> for FreePage<P> {
    fn from(frame: Frame<P>) -> Self {
        Self(ManuallyDrop::new(frame))
    }
}

impl<P: Platform> FreePage<P> {
    /// The page's NUMA node.
    #[inline]
    pub(crate) fn node(&self) -> usize {
        self.0.node()
    }

    #[inline]
    pub(super) fn number(&self) -> Option<u64> {
        self.0.number()
    }

    /// Gives access to the page's data. This is safe because an RCU reader with a stale pointer to the page reads only
    /// its header.
    #[inline]
    pub(crate) fn frame(&mut self) -> FrameMut<'_, P> {
        FrameMut(self.0.page(), PhantomData)
    }

    /// Copies the data and key of the dead page `old` into this page, replaces `old` with this page in `tree`, and
    /// makes this page live with `state`.
    ///
    /// # Safety
    ///
    /// The caller marked `old` dead within this same `section`, and `state` is the state that `old` had before. The
    /// caller owns `old` afterwards.
    pub(super) unsafe fn succeed(
        mut self,
        (old, state): (&Page, State),
        tree: &Tree<P, Page>,
        section: &Section<P>,
    ) -> NewPage<P> {
        // SAFETY: No task held a guard on `old` when it was marked dead, and none can take a guard on a dead page.
        self.0
            .data_mut()
            .copy_from_slice(unsafe { &*bytes::<P>(old, Mask::ALL) });
        let page = self.0.page();
        page.key.store(old.key().0, Ordering::Relaxed);
        // SAFETY: As in `enter_as`, the page keeps its key until `Queues` removes it from the tree, and is freed only a
        // grace period later.
        unsafe { tree.substitute(section, page) };
        page.state.store(state.0, Ordering::Release);
        NewPage(self.0)
    }

    /// Inserts this page into `tree` under `key` and makes it live, with no valid sectors and with `sectors` held in
    /// `mode`.
    #[inline]
    pub fn enter(
        self,
        tree: &Tree<P, Page>,
        section: &Section<P>,
        key: PageKey,
        (sectors, mode): (Mask, GuardMode),
    ) -> Result<NewPage<P>, (Self, Rejection)> {
        self.enter_as(tree, section, key, mode.applied(State::DEAD, sectors))
    }

    /// Inserts this page into `tree` under `key` and makes it live, with `flags` set and `sectors` valid. The caller
    /// has already put the data into those sectors.
    #[inline]
    pub(crate) fn enter_filled(
        self,
        tree: &Tree<P, Page>,
        section: &Section<P>,
        key: PageKey,
        (sectors, flags): (Mask, Flags),
    ) -> Result<NewPage<P>, (Self, Rejection)> {
        self.enter_as(tree, section, key, State::DEAD.filled(sectors).with(flags))
    }

    #[inline(always)]
    fn enter_as(
        self,
        tree: &Tree<P, Page>,
        section: &Section<P>,
        key: PageKey,
        state: State,
    ) -> Result<NewPage<P>, (Self, Rejection)> {
        let page = self.0.page();
        page.key.store(key.0, Ordering::Relaxed);
        // SAFETY: Only `Queues` removes a page from the tree, which turns it into a `FreePage`. The page's key changes
        // only after the removal, and the page is freed only a grace period later.
        if let Err(rejection) = unsafe { tree.insert(section, page) } {
            return Err((self, rejection));
        }
        (page.state).store(state.with(Flags::LIVE).0, Ordering::Release);
        Ok(NewPage(self.0))
    }
}

/// Exclusive access to the data of a [`FreePage`], for as long as that page is borrowed.
pub(crate) struct FrameMut<'a, P: Platform>(&'a Page, PhantomData<P>);

impl<'a, P: Platform> FrameMut<'a, P> {
    /// The data of the first run of adjacent sectors in `sectors`.
    #[inline]
    pub(crate) fn data(&mut self, sectors: Mask) -> &mut [u8] {
        // SAFETY: The page is not live, and its owner is borrowed exclusively.
        unsafe { &mut *bytes::<P>(self.0, sectors) }
    }

    /// One transfer [`Piece`] for each run in `sectors`, addressed to the page `number` on the disk.
    #[inline]
    pub(crate) fn pieces(
        self,
        number: PageNo,
        sectors: Mask,
    ) -> impl Iterator<Item = Piece<'a, P>> {
        sectors.runs().map(move |run| Piece {
            extent: run.extent(number),
            memory: Memory::Page(self.0, run.bytes().start),
        })
    }
}

/// A live page that the manager has not yet put on an eviction queue.
#[must_use]
pub struct NewPage<P: Platform>(ManuallyDrop<Frame<P>>);

impl<P: Platform> NewPage<P> {
    #[inline]
    pub(crate) fn address(&self) -> NonNull<Page> {
        self.0 .0
    }
}

/// An owning handle of a page, which has the right to use the page's list links.
pub trait Owner {
    /// Consumes the handle without freeing the page, and returns the raw pointer.
    fn into_page(self) -> NonNull<Page>;

    /// Rebuilds the handle from the pointer that [`Owner::into_page`] returned.
    ///
    /// # Safety
    ///
    /// The page is in the state that the type describes, and has no other handle.
    unsafe fn from_page(page: NonNull<Page>) -> Self;
}

impl<P: Platform> Owner for Frame<P> {
    fn into_page(self) -> NonNull<Page> {
        ManuallyDrop::new(self).0
    }

    unsafe fn from_page(page: NonNull<Page>) -> Self {
        Self(page, PhantomData)
    }
}

macro_rules! owner {
    ($name:ident) => {
        impl<P: Platform> Owner for $name<P> {
            #[inline]
            fn into_page(self) -> NonNull<Page> {
                self.0 .0
            }

            #[inline]
            unsafe fn from_page(page: NonNull<Page>) -> Self {
                Self(ManuallyDrop::new(Frame(page, PhantomData)))
            }
        }
    };
}
owner!(FreePage);
owner!(NewPage);

/// A first-in, first-out list of pages, linked through their headers.
///
/// # Invariants
///
/// The list owns the handles of `len` pages, which are linked through `next` from `first` to `last`.
pub struct List<T: Owner> {
    first: *mut Page,
    last: *mut Page,
    len: u64,
    _owns: PhantomData<T>,
}

// SAFETY: The list only owns values of `T`, which are `Send`.
unsafe impl<T: Owner + Send> Send for List<T> {}
// SAFETY: A `&List` gives access only to the length.
unsafe impl<T: Owner> Sync for List<T> {}

impl<T: Owner> Default for List<T> {
    #[inline]
    fn default() -> Self {
        Self {
            first: ptr::null_mut(),
            last: ptr::null_mut(),
            len: 0,
            _owns: PhantomData,
        }
    }
}

impl<T: Owner> List<T> {
    /// The number of pages.
    #[inline]
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether the list is empty.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Appends a page.
    #[inline]
    pub fn push(&mut self, page: T) {
        let page = page.into_page().as_ptr();
        self.link(page, page, 1);
    }

    /// Appends the pages of `other`.
    #[inline]
    pub fn append(&mut self, other: Self) {
        let other = ManuallyDrop::new(other);
        if !other.is_empty() {
            self.link(other.first, other.last, other.len);
        }
    }

    #[inline]
    fn link(&mut self, first: *mut Page, last: *mut Page, len: u64) {
        match self.len {
            0 => self.first = first,
            // SAFETY: The list is not empty, so by the type's invariants it owns the page `last`.
            _ => unsafe { (*self.last).next.store(first, Ordering::Relaxed) },
        }
        self.last = last;
        self.len = self.len.wrapping_add(len);
    }

    /// Removes the first page.
    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        let page = NonNull::new(self.first)?;
        // SAFETY: By the type's invariants the list owned this page, and `len` no longer includes it.
        unsafe {
            self.first = page.as_ref().next.load(Ordering::Relaxed);
            Some(T::from_page(page))
        }
    }

    /// Splits the list into the pages for which `chosen` returns true, and the others.
    pub fn partition(mut self, mut chosen: impl FnMut(&T) -> bool) -> (Self, Self) {
        let mut lists = (Self::default(), Self::default());
        while let Some(page) = self.pop() {
            match chosen(&page) {
                true => lists.0.push(page),
                false => lists.1.push(page),
            }
        }
        lists
    }

    /// Removes up to `count` pages from the front.
    pub fn split(&mut self, count: u64) -> Self {
        if count >= self.len {
            return core::mem::take(self);
        }
        let mut front = Self::default();
        (0..count)
            .map_while(|_| self.pop())
            .for_each(|page| front.push(page));
        front
    }
}

impl<P: Platform> List<FreePage<P>> {
    /// Iterates over the pages in order, giving access to the data of each.
    #[inline]
    pub(crate) fn frames(&mut self) -> impl Iterator<Item = FrameMut<'_, P>> {
        let mut next = self.first;
        (0..self.len).map(move |_| {
            // SAFETY: By the type's invariants the list owns `len` pages. Each is yielded once, while the list is
            // borrowed exclusively.
            let page = unsafe { &*next };
            next = page.next.load(Ordering::Relaxed);
            FrameMut(page, PhantomData)
        })
    }

    /// Waits for an RCU grace period, and then returns the pages to the system. Calls `each` with every page before
    /// freeing it.
    pub(super) async fn free(mut self, mut each: impl FnMut(&FreePage<P>)) {
        if !self.is_empty() {
            P::synchronize().await;
        }
        while let Some(free) = self.pop() {
            each(&free);
            drop(ManuallyDrop::into_inner(free.0));
        }
    }
}

impl<T: Owner> Drop for List<T> {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}
