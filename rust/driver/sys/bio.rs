// SPDX-License-Identifier: GPL-2.0

//! Bios on their way down, and the wait for them.

use super::request::{Cursor, Request, Segment, ATOMIC};
use super::{errno, memory, platform::Kernel, shim, thread::block_on};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU8};
use core::task::{Context, Poll, Waker};
use core::{
    cell::UnsafeCell, future::poll_fn, future::Future, marker::PhantomPinned, pin::Pin, ptr,
};
use kernel::{bindings, prelude::*, types::Opaque};
use rcache_engine::platform::{AllocMode, Memory, Piece, Request as _};
use rcache_engine::units::{Extent, PAGE_SECTORS, PAGE_SIZE};
use rcache_engine::{Error, IoError, IoResult, Platform, Result};

/// The bios that a disk keeps for when memory has run out.
const RESERVED_BIOS: u32 = 16;
/// The vectors of a bio that needs no second allocation.
const FEW_VECTORS: u16 = 4;
const MOST_VECTORS: u16 = bindings::BIO_MAX_VECS as u16;
/// Keeps a bio's size far from overflow, however long its vectors are.
const MOST_BYTES: u32 = 1 << 30;

/// The bios of one disk.
pub(super) struct BioSet(KBox<Opaque<bindings::bio_set>>);

impl BioSet {
    pub(super) fn new() -> Result<Self> {
        let set = Self(KBox::new(Opaque::zeroed(), GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?);
        let flags = bindings::BIOSET_NEED_BVECS | bindings::BIOSET_PERCPU_CACHE;
        // SAFETY: The set is zeroed, and stays in its box.
        match unsafe { bindings::bioset_init(set.0.get(), RESERVED_BIOS, 0, flags as i32) } {
            0 => Ok(set),
            _ => Err(Error::NO_MEMORY),
        }
    }
}

impl Drop for BioSet {
    fn drop(&mut self) {
        // SAFETY: Every `Flight` has ended. This is allowed after a failed `bioset_init` too.
        unsafe { bindings::bioset_exit(self.0.get()) };
    }
}

/// The value of [`Flight::holders`] once the last bio has let go of the flight.
const LANDED: u32 = u32::MAX;

/// Bios that are waited for together. Dropping it waits for them too.
pub(super) struct Flight {
    /// The bios in flight, plus one while the owner holds it; then zero while the last bio takes
    /// the waker; then [`LANDED`]. Letting go releases and the last to do so acquires, which
    /// orders the data, the status and the waker.
    holders: AtomicU32,
    /// Some bio's error.
    status: AtomicU8,
    /// The owner's while it holds the flight, and the last bio's after that.
    waker: UnsafeCell<Option<Waker>>,
    /// Whether the owner holds it. Only the owner looks.
    held: UnsafeCell<bool>,
    _pinned: PhantomPinned,
}

impl Flight {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            holders: AtomicU32::new(1),
            status: AtomicU8::new(errno::STATUS_OK),
            waker: UnsafeCell::new(None),
            held: UnsafeCell::new(true),
            _pinned: PhantomPinned,
        }
    }

    /// Ready once every bio has ended.
    #[inline]
    fn poll_landing(&self, context: &mut Context<'_>) -> Poll<IoResult> {
        // SAFETY: The type is not `Sync`, so this is the owner, and bios never touch the field.
        let was_held = unsafe { self.held.get().replace(false) };
        if was_held || self.hold() {
            if self.holders.load(Acquire) != 1 {
                // SAFETY: The owner holds the flight.
                match unsafe { &mut *self.waker.get() } {
                    Some(waker) => waker.clone_from(context.waker()),
                    none => *none = Some(context.waker().clone()),
                }
                if self.holders.fetch_sub(1, AcqRel) != 1 {
                    return Poll::Pending;
                }
            }
            // SAFETY: No bio is left.
            unsafe { *self.waker.get() = None };
            self.holders.store(LANDED, Relaxed);
        }
        Poll::Ready(errno::from_status(self.status.load(Relaxed)))
    }

    /// Takes hold of the flight again, unless it has landed.
    #[inline]
    fn hold(&self) -> bool {
        loop {
            match self.holders.load(Acquire) {
                LANDED => return false,
                // The last bio is in a section on another CPU.
                0 => Kernel::spin(),
                count
                    if self
                        .holders
                        .compare_exchange(count, count + 1, Acquire, Relaxed)
                        .is_ok() =>
                {
                    return true
                }
                _ => {}
            }
        }
    }

    #[cold]
    fn wait(&self) {
        let _ = block_on(poll_fn(|context| self.poll_landing(context)));
    }
}

impl Future for Flight {
    type Output = IoResult;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<IoResult> {
        self.poll_landing(context)
    }
}

impl Drop for Flight {
    #[inline]
    fn drop(&mut self) {
        if self.holders.load(Acquire) != LANDED {
            self.wait();
        }
    }
}

/// # Safety
///
/// `bio` was sent by a [`Batch`], and has ended.
unsafe extern "C" fn bio_ended(bio: *mut bindings::bio) {
    // SAFETY: The bio holds its flight, which cannot be dropped before it has landed. The bio goes
    // first, because its set may go with the flight.
    let waker = unsafe {
        let (flight, status) = ((*bio).bi_private.cast::<Flight>(), (*bio).bi_status);
        bindings::bio_put(bio);
        if status != errno::STATUS_OK {
            (*flight).status.store(status, Relaxed);
        }
        let _section = Kernel::enter();
        if (*flight).holders.fetch_sub(1, AcqRel) != 1 {
            return;
        }
        let waker = (*(*flight).waker.get()).take();
        (*flight).holders.store(LANDED, Release);
        waker
    };
    if let Some(waker) = waker {
        waker.wake();
    }
}

/// Builds the bios of a [`Flight`]. It may sleep, and dropping it sends the last one.
///
/// Each bio is sent before the batch waits for another, as the set's reserve demands.
pub(super) struct Batch<'f, 'a> {
    flight: Pin<&'f Flight>,
    set: &'a BioSet,
    bdev: *mut bindings::block_device,
    flags: u32,
    /// The bio that is being filled, or null.
    bio: *mut bindings::bio,
    /// The sector behind that bio's data.
    end: u64,
    /// The request that the last piece came from, and the sector at which the cursor stands.
    source: Option<(&'a Request, Cursor<'a>, u64)>,
}

impl<'f, 'a> Batch<'f, 'a> {
    /// Starts bios with the operation and flags `flags`.
    ///
    /// # Safety
    ///
    /// `flight` has not been polled. `set`, `bdev` and all memory that is added outlive it.
    #[inline]
    pub(super) unsafe fn new(
        flight: Pin<&'f Flight>,
        set: &'a BioSet,
        bdev: *mut bindings::block_device,
        flags: u32,
    ) -> Self {
        Self {
            flight,
            set,
            bdev,
            flags,
            bio: ptr::null_mut(),
            end: 0,
            source: None,
        }
    }

    /// Sends a bio without data, for less than 4 GiB.
    pub(super) fn command(&mut self, extent: Extent) {
        self.begin(extent.start(), 0);
        // SAFETY: The bio is ours.
        unsafe { (*self.bio).bi_iter.bi_size = extent.bytes() as u32 };
        self.send();
    }

    /// Adds zeroes to a write.
    pub(super) fn zeroes(&mut self, extent: Extent) {
        for part in chunks(extent, PAGE_SECTORS) {
            self.make_room(part, 1);
            self.append(Segment {
                page: shim::rcache_zero_page(),
                offset: 0,
                bytes: part.bytes() as u32,
            });
        }
    }

    /// Adds a piece to a read or a write.
    #[inline]
    pub(super) fn piece(&mut self, Piece { extent, memory, .. }: Piece<'a, Kernel>) {
        match memory {
            Memory::Page(page, offset) if offset.saturating_add(extent.bytes()) <= PAGE_SIZE => {
                let page = memory::struct_page(page.into());
                self.make_room(extent, 1);
                self.append(Segment {
                    page,
                    offset: offset as u32,
                    bytes: extent.bytes() as u32,
                });
            }
            Memory::Request(request) if extent.within(request.extent()) == extent => {
                self.forward(request, extent)
            }
            _ => self
                .flight
                .status
                .store(errno::to_status(IoError::Failed), Relaxed),
        }
    }

    fn forward(&mut self, request: &'a Request, extent: Extent) {
        let (mut cursor, at) = match self.source {
            Some((last, cursor, at)) if ptr::eq(last, request) && at <= extent.start() => {
                (cursor, at)
            }
            _ => (request.data(), request.extent().start()),
        };
        cursor.walk(Extent::between(at, extent.start()).bytes(), |_, _| ());
        // A bio must end on a block boundary, and segments need not.
        for part in chunks(extent, PAGE_SECTORS) {
            let (mut ahead, mut segments) = (cursor, 0u16);
            ahead.walk(part.bytes(), |_, _| segments = segments.saturating_add(1));
            self.make_room(part, segments);
            cursor.walk(part.bytes(), |segment, _| self.append(segment));
        }
        self.source = Some((request, cursor, extent.end()));
    }

    /// Sees to a bio that ends where `extent` starts, and has room for `vectors` more.
    #[inline]
    fn make_room(&mut self, extent: Extent, vectors: u16) {
        // SAFETY: The bio is ours, if there is one.
        let fits = unsafe { self.bio.as_ref() }
            .is_some_and(|bio| self.end == extent.start() && bio.bi_iter.bi_size < MOST_BYTES)
            && (self.free_vectors() >= vectors || self.grow() && self.free_vectors() >= vectors);
        if !fits && self.flags & ATOMIC != 0 {
            self.begin_atomic(extent.start());
        } else if !fits {
            self.begin(extent.start(), vectors.clamp(FEW_VECTORS, MOST_VECTORS));
        }
        self.end = extent.end();
    }

    /// An atomic write is one bio, which therefore starts as large as any. If a second is needed all
    /// the same, the first fails unsent and takes the rest of the data with it.
    #[cold]
    fn begin_atomic(&mut self, sector: u64) {
        // SAFETY: The bio is ours, if there is one.
        match unsafe { self.bio.as_mut() } {
            None => self.begin(sector, MOST_VECTORS),
            Some(bio) => bio.bi_status = errno::to_status(IoError::Errno(bindings::EINVAL as u8)),
        }
    }

    #[inline]
    fn free_vectors(&self) -> u16 {
        // SAFETY: The bio is ours, if there is one.
        unsafe { self.bio.as_ref() }.map_or(0, |bio| bio.bi_max_vecs.saturating_sub(bio.bi_vcnt))
    }

    /// Moves the open bio's data to a larger one, if that can be had without waiting. Most
    /// transfers are small, and nobody knows beforehand which.
    fn grow(&mut self) -> bool {
        let old = self.bio;
        // SAFETY: Both bios are ours, and the new one has more vectors than the old.
        unsafe {
            let vectors = (*old).bi_max_vecs.saturating_mul(16).min(MOST_VECTORS);
            if vectors <= (*old).bi_max_vecs {
                return false;
            }
            let new = self.alloc(vectors, AllocMode::NoWait);
            if new.is_null() {
                return false;
            }
            ptr::copy_nonoverlapping((*old).bi_io_vec, (*new).bi_io_vec, (*old).bi_vcnt.into());
            ((*new).bi_vcnt, (*new).bi_iter) = ((*old).bi_vcnt, (*old).bi_iter);
            (*new).bi_status = (*old).bi_status;
            bindings::bio_put(old);
            self.bio = new;
        }
        true
    }

    #[inline]
    fn alloc(&self, vectors: u16, mode: AllocMode) -> *mut bindings::bio {
        // SAFETY: The device and the set are alive, and no caller asks for too many vectors.
        unsafe {
            bindings::bio_alloc_bioset(
                self.bdev,
                vectors,
                self.flags,
                memory::gfp(mode),
                self.set.0.get(),
            )
        }
    }

    #[inline]
    fn begin(&mut self, sector: u64, vectors: u16) {
        self.send();
        self.bio = self.alloc(vectors, AllocMode::MaySleep);
        // SAFETY: An allocation from a set cannot fail if it may sleep.
        unsafe { (*self.bio).bi_iter.bi_sector = sector };
    }

    /// Adds to the bio that `make_room` has seen to.
    #[inline]
    fn append(
        &mut self,
        Segment {
            page,
            offset,
            bytes,
        }: Segment,
    ) {
        // SAFETY: The bio is ours, and the memory outlives the flight. The offset is within the
        // contiguous pages that start at `page`.
        let added = unsafe {
            let page = page.add(offset as usize / PAGE_SIZE);
            bindings::bio_add_page(self.bio, page, bytes, offset % PAGE_SIZE as u32)
        };
        if added as u32 != bytes {
            // SAFETY: The bio is ours.
            unsafe { (*self.bio).bi_status = errno::to_status(IoError::Failed) };
        }
    }

    #[inline]
    fn send(&mut self) {
        let bio = core::mem::replace(&mut self.bio, ptr::null_mut());
        if bio.is_null() {
            return;
        }
        self.flight.holders.fetch_add(1, Relaxed);
        // SAFETY: The bio is ours. The flight is pinned, and waits for it before it goes.
        unsafe {
            (*bio).bi_private = ptr::from_ref(&*self.flight).cast_mut().cast();
            (*bio).bi_end_io = Some(bio_ended);
            match (*bio).bi_status {
                errno::STATUS_OK => bindings::submit_bio_noacct(bio),
                // With a segment missing, the rest would land on the wrong sectors.
                _ => bindings::bio_endio(bio),
            }
        }
    }
}

impl Drop for Batch<'_, '_> {
    #[inline]
    fn drop(&mut self) {
        self.send();
    }
}

/// Cuts `extent` into parts of `sectors`, and a rest.
pub(super) fn chunks(extent: Extent, sectors: u64) -> impl Iterator<Item = Extent> {
    let part =
        move |start: u64| Extent::between(start, start.saturating_add(sectors).min(extent.end()));
    core::iter::successors(Some(part(extent.start())), move |last| {
        Some(part(last.end()))
    })
    .take_while(|part| !part.is_empty())
}
