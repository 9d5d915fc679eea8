// SPDX-License-Identifier: GPL-2.0

//! Builds bios from the pieces of a transfer, and submits them.

use super::backlog::{Backlog, Saved};
use super::{bio_attrs::BioAttrs, completion::BioCompletion, continuity::SectorsSent};
use crate::sys::block::request::{Cursor, Request, Segment, ATOMIC};
use crate::sys::{errno, kernel::Kernel, memory, shim};
use core::{pin::Pin, ptr};
use kernel::{bindings, prelude::*, types::Opaque};
use rcache_engine::platform::{AllocMode, Memory, Piece, Request as _};
use rcache_engine::units::{Extent, PAGE_SECTORS, PAGE_SIZE};
use rcache_engine::{Error, IoError, Result};

/// The bios in each disk's mempool, which keep I/O going when memory has run out.
const RESERVED_BIOS: u32 = 16;
/// The most vectors that fit inline in a bio (`BIO_INLINE_VECS`), with no second allocation.
const FEW_VECTORS: u16 = 4;
const MAX_VECTORS: u16 = bindings::BIO_MAX_VECS as u16;
/// A bio stops growing at 1 GiB, which keeps its 32-bit size from overflowing however long its vectors are.
const MAX_BYTES: u32 = 1 << 30;

/// The `bio_set` that one disk's bios are allocated from. Each bio has front padding for a [`Saved`].
pub(super) struct BioSet(KBox<Opaque<bindings::bio_set>>);

impl BioSet {
    pub(super) fn new() -> Result<Self> {
        let set = Self(KBox::new(Opaque::zeroed(), GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?);
        let flags = bindings::BIOSET_NEED_BVECS | bindings::BIOSET_PERCPU_CACHE;
        let front = size_of::<Saved>() as u32;
        // SAFETY: The set is zeroed, and stays in its box.
        match unsafe { bindings::bioset_init(set.0.get(), RESERVED_BIOS, front, flags as i32) } {
            0 => Ok(set),
            _ => Err(Error::NO_MEMORY),
        }
    }
}

impl Drop for BioSet {
    fn drop(&mut self) {
        // SAFETY: Every `BioCompletion` has ended, so no bio is left. `bioset_exit` is also allowed after a
        // failed `bioset_init`.
        unsafe { bindings::bioset_exit(self.0.get()) };
    }
}

/// The settings that all bios of a [`Batch`] share: their device, flags and attributes, and how they are
/// allocated and submitted.
pub(super) struct Route<'a> {
    pub(super) set: &'a BioSet,
    pub(super) bdev: *mut bindings::block_device,
    /// The operation and its flags.
    pub(super) flags: u32,
    pub(super) attrs: BioAttrs,
    /// Whether allocating a bio may sleep. Only a thread of ours may wait for the mempool: a request's
    /// submitter may have the mempool's bios on its own `current->bio_list`, and would wait for itself.
    pub(super) alloc: AllocMode,
    pub(super) submission: Submission<'a>,
    /// Counts the sectors written. `None` for a tier device or a mirror.
    pub(super) sent: Option<&'a SectorsSent>,
}

/// Who submits the bios of a [`Batch`].
#[derive(Clone, Copy)]
pub(super) enum Submission<'a> {
    /// The task that builds the bios calls `submit_bio_noacct` itself.
    Direct,
    /// The bios go to [`Backlog::send`], with these values for its `task` and `may_try`.
    Backlog(&'a Backlog, u32, bool),
}

/// Builds and submits the bios that one [`BioCompletion`] waits for. Its methods may sleep if the route allows
/// that. Dropping the batch submits the last bio.
///
/// Each bio is submitted before the batch waits for the next to be allocated, as a mempool requires. If the
/// batch may not wait and an allocation fails, the completion ends with `BLK_STS_AGAIN`.
pub(super) struct Batch<'f, 'a> {
    completion: Pin<&'f BioCompletion>,
    route: Route<'a>,
    /// The bio that is being filled, or null.
    bio: *mut bindings::bio,
    /// The sector that follows the data of `bio`.
    end: u64,
    /// Whether allocating a bio has failed. All later pieces are then left out, because sending only some would
    /// tear an atomic write.
    alloc_failed: bool,
    /// The request that the last piece came from, a cursor into that request's data, and the sector that the
    /// cursor points at.
    source: Option<(&'a Request, Cursor<'a>, u64)>,
}

impl<'f, 'a> Batch<'f, 'a> {
    /// # Safety
    ///
    /// `completion` has not been polled. Everything that `route` points to, and all memory that is added,
    /// outlive `completion`. Unless the route leaves every bio to a backlog's worker, the caller's context
    /// allows submitting bios.
    #[inline]
    pub(super) unsafe fn new(completion: Pin<&'f BioCompletion>, route: Route<'a>) -> Self {
        Self {
            completion,
            route,
            bio: ptr::null_mut(),
            end: 0,
            alloc_failed: false,
            source: None,
        }
    }

    /// Submits a bio without data, such as a discard or a flush. `extent` is shorter than 4 GiB.
    pub(super) fn command(&mut self, extent: Extent) {
        self.begin(extent.start(), 0);
        // SAFETY: `self.bio` is null, or an unsubmitted bio that this batch owns.
        if let Some(bio) = unsafe { self.bio.as_mut() } {
            bio.bi_iter.bi_size = extent.bytes() as u32;
        }
        self.send();
    }

    /// Adds the kernel's zero page to a write, as often as it takes to cover `extent`.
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
            Memory::Request(request) => match request.only_bio() {
                Some(bio) if extent == request.extent() => self.share(bio, extent.start()),
                _ if extent.within(request.extent()) == extent => self.forward(request, extent),
                _ => self.completion.fail(errno::to_status(IoError::Failed)),
            },
            _ => self.completion.fail(errno::to_status(IoError::Failed)),
        }
    }

    /// Submits a bio for `sector` that borrows all the vectors of `source`, which is a request's only bio.
    #[inline]
    fn share(&mut self, source: *mut bindings::bio, sector: u64) {
        self.begin(sector, 0);
        // SAFETY: The new bio is null or owned by this batch, and the request that owns `source` outlives the
        // completion.
        if let (Some(bio), source) = unsafe { (self.bio.as_mut(), &*source) } {
            bio.bi_flags |= 1 << bindings::BIO_CLONED;
            (bio.bi_io_vec, bio.bi_iter) = (source.bi_io_vec, source.bi_iter);
            bio.bi_iter.bi_sector = sector;
        }
        self.send();
    }

    fn forward(&mut self, request: &'a Request, extent: Extent) {
        let (mut cursor, at) = match self.source {
            Some((last, cursor, at)) if ptr::eq(last, request) && at <= extent.start() => {
                (cursor, at)
            }
            _ => (request.data(), request.extent().start()),
        };
        cursor.walk(Extent::between(at, extent.start()).bytes(), |_, _| ());
        // Make room for 4 KiB at a time: a bio must end on a block boundary, and a request's segments need not.
        for part in chunks(extent, PAGE_SECTORS) {
            let (mut ahead, mut segments) = (cursor, 0u16);
            ahead.walk(part.bytes(), |_, _| segments = segments.saturating_add(1));
            self.make_room(part, segments);
            cursor.walk(part.bytes(), |segment, _| self.append(segment));
        }
        self.source = Some((request, cursor, extent.end()));
    }

    /// Makes sure that the open bio ends where `extent` starts and has room for `vectors` more vectors. If not,
    /// submits it and begins another.
    #[inline]
    fn make_room(&mut self, extent: Extent, vectors: u16) {
        // SAFETY: `self.bio` is null, or an unsubmitted bio that this batch owns.
        let fits = unsafe { self.bio.as_ref() }
            .is_some_and(|bio| self.end == extent.start() && bio.bi_iter.bi_size < MAX_BYTES)
            && (self.free_vectors() >= vectors || self.grow() && self.free_vectors() >= vectors);
        if !fits && self.route.flags & ATOMIC != 0 {
            self.begin_atomic(extent.start());
        } else if !fits {
            self.begin(extent.start(), vectors.clamp(FEW_VECTORS, MAX_VECTORS));
        }
        self.end = extent.end();
    }

    /// Begins the bio of an atomic write with the largest number of vectors, because such a write must be a
    /// single bio. If that bio is full and more data follows, marks it with `EINVAL`, so that the whole write
    /// fails unsubmitted.
    #[cold]
    fn begin_atomic(&mut self, sector: u64) {
        // SAFETY: `self.bio` is null, or an unsubmitted bio that this batch owns.
        match unsafe { self.bio.as_mut() } {
            None => self.begin(sector, MAX_VECTORS),
            Some(bio) => bio.bi_status = errno::to_status(IoError::Errno(bindings::EINVAL as u8)),
        }
    }

    #[inline]
    fn free_vectors(&self) -> u16 {
        // SAFETY: `self.bio` is null, or an unsubmitted bio that this batch owns.
        unsafe { self.bio.as_ref() }.map_or(0, |bio| bio.bi_max_vecs.saturating_sub(bio.bi_vcnt))
    }

    /// Moves the open bio's vectors to a bio with 16 times as many, up to `BIO_MAX_VECS`, if one can be
    /// allocated without waiting. Bios start small because most transfers are, and a transfer's size is not
    /// known beforehand.
    fn grow(&mut self) -> bool {
        let old = self.bio;
        // SAFETY: This batch owns both bios, and the new one has more vectors than the old.
        unsafe {
            let vectors = (*old).bi_max_vecs.saturating_mul(16).min(MAX_VECTORS);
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
        let Route {
            set,
            bdev,
            flags,
            attrs,
            ..
        } = &self.route;
        // SAFETY: The device and the set are alive, and no caller asks for more than `BIO_MAX_VECS` vectors.
        // The bio is allocated without a device, or the kernel would look up this thread's cgroup, which
        // `apply` replaces anyway.
        unsafe {
            let (none, gfp) = (ptr::null_mut(), memory::gfp(mode));
            let bio = bindings::bio_alloc_bioset(none, vectors, *flags, gfp, set.0.get());
            if !bio.is_null() {
                attrs.apply(bio, *bdev);
            }
            bio
        }
    }

    #[inline]
    fn begin(&mut self, sector: u64, vectors: u16) {
        self.send();
        if self.alloc_failed {
            return;
        }
        self.bio = self.alloc(vectors, self.route.alloc);
        // SAFETY: `self.bio` is null, or an unsubmitted bio that this batch owns.
        match unsafe { self.bio.as_mut() } {
            Some(bio) => bio.bi_iter.bi_sector = sector,
            None => {
                self.alloc_failed = true;
                self.completion.fail(shim::RCACHE_STS_AGAIN);
            }
        }
    }

    /// Adds a segment to the bio that `make_room` has prepared.
    #[inline]
    fn append(
        &mut self,
        Segment {
            page,
            offset,
            bytes,
        }: Segment,
    ) {
        if self.bio.is_null() {
            return;
        }
        // SAFETY: This batch owns the bio, and the memory outlives the completion. The offset is within the
        // contiguous pages that start at `page`.
        let added = unsafe {
            let page = page.add(offset as usize / PAGE_SIZE);
            bindings::bio_add_page(self.bio, page, bytes, offset % PAGE_SIZE as u32)
        };
        if added as u32 != bytes {
            // SAFETY: This batch owns the bio, which is not null.
            unsafe { (*self.bio).bi_status = errno::to_status(IoError::Failed) };
        }
    }

    #[inline]
    fn send(&mut self) {
        let bio = core::mem::replace(&mut self.bio, ptr::null_mut());
        if bio.is_null() {
            return;
        }
        // SAFETY: This batch owns the bio, and the completion is not polled while the batch exists.
        unsafe {
            self.completion.add(bio);
            self.route.sent.inspect(|sent| sent.count(bio));
            match ((*bio).bi_status, self.route.submission) {
                (errno::STATUS_OK, Submission::Direct) => bindings::submit_bio_noacct(bio),
                (errno::STATUS_OK, Submission::Backlog(backlog, task, may_try)) => {
                    backlog.send(bio, self.route.attrs, task, may_try)
                }
                // The bio failed while it was built. With a segment missing, the rest of its data would go to
                // the wrong sectors.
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

/// Cuts `extent` into parts of `sectors` sectors each. The last part may be shorter.
pub(super) fn chunks(extent: Extent, sectors: u64) -> impl Iterator<Item = Extent> {
    let part =
        move |start: u64| Extent::between(start, start.saturating_add(sectors).min(extent.end()));
    core::iter::successors(Some(part(extent.start())), move |last| {
        Some(part(last.end()))
    })
    .take_while(|part| !part.is_empty())
}
