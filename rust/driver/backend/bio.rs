// SPDX-License-Identifier: GPL-2.0

//! Making bios, and sending them.

use super::backlog::{Backlog, Saved};
use super::{bio_attrs::BioAttrs, completion::BioCompletion, continuity::SectorsSent};
use crate::sys::block::request::{Cursor, Request, Segment, ATOMIC};
use crate::sys::{errno, kernel::Kernel, memory, shim};
use core::{pin::Pin, ptr};
use kernel::{bindings, prelude::*, types::Opaque};
use rcache_engine::platform::{AllocMode, Memory, Piece, Request as _};
use rcache_engine::units::{Extent, PAGE_SECTORS, PAGE_SIZE};
use rcache_engine::{Error, IoError, Result};

/// The bios that a disk keeps for when memory has run out.
const RESERVED_BIOS: u32 = 16;
/// The vectors of a bio that needs no second allocation.
const FEW_VECTORS: u16 = 4;
const MAX_VECTORS: u16 = bindings::BIO_MAX_VECS as u16;
/// Keeps a bio's size far from overflow, however long its vectors are.
const MAX_BYTES: u32 = 1 << 30;

/// The bios of one disk.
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
        // SAFETY: Every `Flight` has ended. This is allowed after a failed `bioset_init` too.
        unsafe { bindings::bioset_exit(self.0.get()) };
    }
}

/// What the bios of a [`Batch`] are like, and where they go.
pub(super) struct Route<'a> {
    pub(super) set: &'a BioSet,
    pub(super) bdev: *mut bindings::block_device,
    /// The operation and its flags.
    pub(super) flags: u32,
    pub(super) attrs: BioAttrs,
    /// Only a thread of ours may wait for a bio: a submitter may have the reserve on its own list.
    pub(super) alloc: AllocMode,
    pub(super) submission: Submission<'a>,
    /// Only a backing device has this.
    pub(super) sent: Option<&'a SectorsSent>,
}

/// Who submits the bios of a [`Batch`].
#[derive(Clone, Copy)]
pub(super) enum Submission<'a> {
    /// The task that builds them.
    Direct,
    /// A backlog, for the task with this id. The flag allows a try from the task that builds them.
    Backlog(&'a Backlog, u32, bool),
}

/// Builds the bios of a [`Flight`]. It may sleep, and dropping it sends the last one.
///
/// Each bio is sent before the batch waits for another, as the set's reserve demands. If it may not
/// wait and gets none, the flight ends with `BLK_STS_AGAIN`.
pub(super) struct Batch<'f, 'a> {
    completion: Pin<&'f BioCompletion>,
    route: Route<'a>,
    /// The bio that is being filled, or null.
    bio: *mut bindings::bio,
    /// The sector behind that bio's data.
    end: u64,
    /// Whether a bio could not be had. What follows is left out, or an atomic write would be torn.
    alloc_failed: bool,
    /// The request that the last piece came from, and the sector at which the cursor stands.
    source: Option<(&'a Request, Cursor<'a>, u64)>,
}

impl<'f, 'a> Batch<'f, 'a> {
    /// # Safety
    ///
    /// `flight` has not been polled. All of `route`, and all memory that is added, outlive it. Unless
    /// the route leaves every bio to a backlog, the caller may submit bios.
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

    /// Sends a bio without data, for less than 4 GiB.
    pub(super) fn command(&mut self, extent: Extent) {
        self.begin(extent.start(), 0);
        // SAFETY: The bio is ours, if there is one.
        if let Some(bio) = unsafe { self.bio.as_mut() } {
            bio.bi_iter.bi_size = extent.bytes() as u32;
        }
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
            Memory::Request(request) => match request.only_bio() {
                Some(bio) if extent == request.extent() => self.share(bio, extent.start()),
                _ if extent.within(request.extent()) == extent => self.forward(request, extent),
                _ => self.completion.fail(errno::to_status(IoError::Failed)),
            },
            _ => self.completion.fail(errno::to_status(IoError::Failed)),
        }
    }

    /// Sends all the data of a request's only bio, whose vectors the new one borrows.
    #[inline]
    fn share(&mut self, source: *mut bindings::bio, sector: u64) {
        self.begin(sector, 0);
        // SAFETY: The new bio is ours, if there is one, and the request outlives the flight.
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
            .is_some_and(|bio| self.end == extent.start() && bio.bi_iter.bi_size < MAX_BYTES)
            && (self.free_vectors() >= vectors || self.grow() && self.free_vectors() >= vectors);
        if !fits && self.route.flags & ATOMIC != 0 {
            self.begin_atomic(extent.start());
        } else if !fits {
            self.begin(extent.start(), vectors.clamp(FEW_VECTORS, MAX_VECTORS));
        }
        self.end = extent.end();
    }

    /// An atomic write is one bio, which therefore starts as large as any. If a second is needed all
    /// the same, the first fails unsent and takes the rest of the data with it.
    #[cold]
    fn begin_atomic(&mut self, sector: u64) {
        // SAFETY: The bio is ours, if there is one.
        match unsafe { self.bio.as_mut() } {
            None => self.begin(sector, MAX_VECTORS),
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
        // SAFETY: The device and the set are alive, and no caller asks for too many vectors. With a
        // device, the allocation would look up the cgroup of this thread for nothing.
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
        // SAFETY: The bio is ours, if there is one.
        match unsafe { self.bio.as_mut() } {
            Some(bio) => bio.bi_iter.bi_sector = sector,
            None => {
                self.alloc_failed = true;
                self.completion.fail(shim::RCACHE_STS_AGAIN);
            }
        }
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
        if self.bio.is_null() {
            return;
        }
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
        // SAFETY: The bio is ours, and the flight is not polled while the batch has it.
        unsafe {
            self.completion.add(bio);
            self.route.sent.inspect(|sent| sent.count(bio));
            match ((*bio).bi_status, self.route.submission) {
                (errno::STATUS_OK, Submission::Direct) => bindings::submit_bio_noacct(bio),
                (errno::STATUS_OK, Submission::Backlog(backlog, task, may_try)) => {
                    backlog.send(bio, self.route.attrs, task, may_try)
                }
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
