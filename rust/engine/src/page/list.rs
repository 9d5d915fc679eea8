// SPDX-License-Identifier: GPL-2.0

//! Pages that one task owns, and lists of them.

use super::{data::bytes, Flags, GuardMode, Page, State};
use crate::platform::{AllocMode, Memory, Piece, Platform};
use crate::sync::atomic::{AtomicPtr, AtomicU64, Ordering};
use crate::units::{Extent, Mask, PageKey, PageNo, PAGE_SECTORS};
use crate::{sync::Section, tree::Rejection, tree::Tree};
use core::{marker::PhantomData, mem::ManuallyDrop, ptr, ptr::NonNull};

/// A page that only its owner knows of. Dropping it frees it.
pub struct Frame<P: Platform>(NonNull<Page>, PhantomData<P>);

// SAFETY: It owns the page, and shared access only reads.
unsafe impl<P: Platform> Send for Frame<P> {}
// SAFETY: As above.
unsafe impl<P: Platform> Sync for Frame<P> {}

impl<P: Platform> Frame<P> {
    /// A page of arbitrary data.
    pub fn alloc(mode: AllocMode) -> Option<Self> {
        P::alloc_page(mode).map(Self::new)
    }

    /// The same, from the memory of `node` while that has room.
    pub fn alloc_on(node: usize, mode: AllocMode) -> Option<Self> {
        P::alloc_page_on(node, mode).map(Self::new)
    }

    /// Takes a page that has just been allocated.
    #[inline]
    fn new(page: NonNull<Page>) -> Self {
        let header = page.as_ptr();
        // SAFETY: The header is ours to initialise.
        unsafe {
            (&raw mut (*header).next).write(AtomicPtr::new(ptr::null_mut()));
            (&raw mut (*header).previous).write(AtomicPtr::new(ptr::null_mut()));
            (&raw mut (*header).key).write(AtomicU64::new(0));
            (&raw mut (*header).state).write(AtomicU64::new(State::DEAD.0));
        }
        Self(page, PhantomData)
    }

    /// Its NUMA node.
    #[inline]
    pub fn node(&self) -> usize {
        // SAFETY: It owns the page.
        unsafe { P::node_of(self.0) }
    }

    /// See [`Platform::frame_number`].
    #[inline]
    pub(super) fn number(&self) -> Option<u64> {
        // SAFETY: It owns the page.
        unsafe { P::frame_number(self.0) }
    }

    fn page(&self) -> &Page {
        // SAFETY: It owns the page.
        unsafe { self.0.as_ref() }
    }

    /// Its data.
    pub fn data(&self) -> &[u8] {
        // SAFETY: It owns the page.
        unsafe { &*bytes::<P>(self.page(), Mask::ALL) }
    }

    /// Its data.
    pub fn data_mut(&mut self) -> &mut [u8] {
        // SAFETY: It owns the page.
        unsafe { &mut *bytes::<P>(self.page(), Mask::ALL) }
    }

    /// A number for the owner's use.
    pub fn label(&self) -> u64 {
        self.page().key().0
    }

    /// Sets the [`Frame::label`].
    pub fn set_label(&mut self, label: u64) {
        self.page().key.store(label, Ordering::Relaxed);
    }

    /// The page as the start of `extent` in a transfer.
    pub fn piece(&mut self, extent: Extent) -> Piece<'_, P> {
        let extent = extent.within(Extent::between(0, extent.start() + PAGE_SECTORS));
        let memory = Memory::Page(self.page(), 0);
        Piece { extent, memory }
    }
}

impl<P: Platform> Drop for Frame<P> {
    fn drop(&mut self) {
        // SAFETY: It owns the page.
        unsafe { P::free_page(self.0) };
    }
}

/// A pool's page that is not live. A section may still look at its header, so dropping it leaks it.
#[must_use]
pub struct FreePage<P: Platform>(ManuallyDrop<Frame<P>>);

impl<P: Platform> From<Frame<P>> for FreePage<P> {
    fn from(frame: Frame<P>) -> Self {
        Self(ManuallyDrop::new(frame))
    }
}

impl<P: Platform> FreePage<P> {
    /// Its NUMA node.
    #[inline]
    pub(crate) fn node(&self) -> usize {
        self.0.node()
    }

    #[inline]
    pub(super) fn number(&self) -> Option<u64> {
        self.0.number()
    }

    /// Its memory. A section that still knows of the page looks only at its header.
    #[inline]
    pub(crate) fn frame(&mut self) -> FrameMut<'_, P> {
        FrameMut(self.0.page(), PhantomData)
    }

    /// Makes this a copy of the killed page `old` of `tree`, and puts it in that one's place, live.
    ///
    /// # Safety
    ///
    /// The caller has killed `old` in this `section`, when it had `state`, and owns it afterwards.
    pub(super) unsafe fn succeed(
        mut self,
        (old, state): (&Page, State),
        tree: &Tree<P, Page>,
        section: &Section<P>,
    ) -> NewPage<P> {
        // SAFETY: Nobody had hold of the old page, and now nobody can.
        self.0
            .data_mut()
            .copy_from_slice(unsafe { &*bytes::<P>(old, Mask::ALL) });
        let page = self.0.page();
        page.key.store(old.key().0, Ordering::Relaxed);
        // SAFETY: As in `enter`.
        unsafe { tree.substitute(section, page) };
        page.state.store(state.0, Ordering::Release);
        NewPage(self.0)
    }

    /// Makes this the empty, live page `key` of `tree`, with `sectors` held.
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

    /// Makes this the live page `key` of `tree`, with `flags` and the data that it has in `sectors`.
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
        // SAFETY: Only `Queues` takes a page out of the tree, as a `FreePage`. Its key changes after
        // that, and it is freed a grace period later.
        if let Err(rejection) = unsafe { tree.insert(section, page) } {
            return Err((self, rejection));
        }
        (page.state).store(state.with(Flags::LIVE).0, Ordering::Release);
        Ok(NewPage(self.0))
    }
}

/// The data of a [`FreePage`] page, for as long as that is borrowed.
pub(crate) struct FrameMut<'a, P: Platform>(&'a Page, PhantomData<P>);

impl<'a, P: Platform> FrameMut<'a, P> {
    /// The data of the first run of `sectors`.
    #[inline]
    pub(crate) fn data(&mut self, sectors: Mask) -> &mut [u8] {
        // SAFETY: The page is not live, and its owner is borrowed exclusively.
        unsafe { &mut *bytes::<P>(self.0, sectors) }
    }

    /// The runs of `sectors`, for a transfer of the page `number` of a disk.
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

/// A live page that the manager has yet to adopt.
#[must_use]
pub struct NewPage<P: Platform>(ManuallyDrop<Frame<P>>);

impl<P: Platform> NewPage<P> {
    #[inline]
    pub(crate) fn address(&self) -> NonNull<Page> {
        self.0 .0
    }
}

/// A handle that owns a page's links.
pub trait Owner {
    /// Gives up the handle.
    fn into_page(self) -> NonNull<Page>;

    /// Takes it back.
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
/// It owns the handles of `len` pages, from `first` along `next` to `last`.
pub struct List<T: Owner> {
    first: *mut Page,
    last: *mut Page,
    len: u64,
    _owns: PhantomData<T>,
}

// SAFETY: It is a collection of `T`.
unsafe impl<T: Owner + Send> Send for List<T> {}
// SAFETY: A shared list tells only its length.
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

    /// Whether there are none.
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
            // SAFETY: By the invariants.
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
        // SAFETY: By the invariants; the list no longer counts the page.
        unsafe {
            self.first = page.as_ref().next.load(Ordering::Relaxed);
            Some(T::from_page(page))
        }
    }

    /// Splits it into the pages that are `chosen`, and the others.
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
    /// The memory of each page, in order.
    #[inline]
    pub(crate) fn frames(&mut self) -> impl Iterator<Item = FrameMut<'_, P>> {
        let mut next = self.first;
        (0..self.len).map(move |_| {
            // SAFETY: By the invariants. Each page comes once, while the list is borrowed exclusively.
            let page = unsafe { &*next };
            next = page.next.load(Ordering::Relaxed);
            FrameMut(page, PhantomData)
        })
    }

    /// Gives the pages back to the system, once no section can know of them. `each` sees them first.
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
