// SPDX-License-Identifier: GPL-2.0

//! A blk-mq request, as the engine sees it.

use super::{memory::page_address, shim};
use core::{marker::PhantomData, mem::offset_of, ptr};
use kernel::{bindings, static_assert, types::Opaque};
use rcache_engine::platform::{self, Clear, Op};
use rcache_engine::units::{Extent, SECTOR_SIZE};

const OP_MASK: u32 = (1 << bindings::REQ_OP_BITS) - 1;
pub(super) const FUA: u32 = 1 << bindings::req_flag_bits___REQ_FUA;
pub(super) const ATOMIC: u32 = 1 << bindings::req_flag_bits___REQ_ATOMIC;
pub(super) const NO_UNMAP: u32 = 1 << bindings::req_flag_bits___REQ_NOUNMAP;

/// # Invariants
///
/// It has been dispatched to the driver and has not been ended. Until then the block layer changes
/// neither the fields that are read here nor its bios.
#[repr(transparent)]
pub(crate) struct Request(Opaque<bindings::request>);

// SAFETY: By the invariants, what is read through a reference does not change.
unsafe impl Sync for Request {}

impl Request {
    /// # Safety
    ///
    /// `request` meets the invariants for `'a`.
    #[inline]
    pub(super) unsafe fn from_raw<'a>(request: *mut bindings::request) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*request.cast() }
    }

    #[inline]
    pub(super) fn flags(&self) -> u32 {
        // SAFETY: By the invariants.
        unsafe { (*self.0.get()).cmd_flags }
    }

    /// Null for a flush.
    #[inline]
    pub(super) fn first_bio(&self) -> *mut bindings::bio {
        // SAFETY: By the invariants.
        unsafe { (*self.0.get()).bio }
    }

    /// Its bio, if it has exactly one.
    #[inline]
    pub(super) fn only_bio(&self) -> Option<*mut bindings::bio> {
        // SAFETY: By the invariants.
        unsafe { self.first_bio().as_ref() }?
            .bi_next
            .is_null()
            .then(|| self.first_bio())
    }

    #[inline]
    pub(super) fn priority(&self) -> u16 {
        // SAFETY: By the invariants.
        unsafe { self.first_bio().as_ref() }.map_or(0, |bio| bio.bi_ioprio)
    }

    /// Whether its submitter has asked not to be put to sleep.
    #[inline]
    pub(super) fn forbids_waiting(&self) -> bool {
        self.flags() & super::origin::NOWAIT != 0
    }

    /// What it asks for, unless that is something that the queue's limits do not offer.
    #[inline]
    pub(super) fn known_op(&self) -> Option<Op> {
        let flags = self.flags();
        let fua = flags & FUA != 0;
        let clear = |how| Some(Op::Clear { how, fua });
        match flags & OP_MASK {
            bindings::req_op_REQ_OP_READ => Some(Op::Read),
            bindings::req_op_REQ_OP_WRITE if flags & ATOMIC != 0 => Some(Op::AtomicWrite { fua }),
            bindings::req_op_REQ_OP_WRITE => Some(Op::Write { fua }),
            bindings::req_op_REQ_OP_FLUSH => Some(Op::Flush),
            bindings::req_op_REQ_OP_DISCARD => clear(Clear::Discard),
            bindings::req_op_REQ_OP_WRITE_ZEROES if flags & NO_UNMAP != 0 => {
                clear(Clear::ZeroInPlace)
            }
            bindings::req_op_REQ_OP_WRITE_ZEROES => clear(Clear::Zero),
            _ => None,
        }
    }

    /// A cursor at the start of its data, if it has any.
    #[inline]
    pub(super) fn data(&self) -> Cursor<'_> {
        let bio = match self.flags() & OP_MASK {
            bindings::req_op_REQ_OP_READ | bindings::req_op_REQ_OP_WRITE => self.first_bio(),
            _ => ptr::null_mut(),
        };
        // SAFETY: The bios of a read or a write have data, and last as long as the request.
        unsafe { Cursor::at(bio) }
    }
}

impl platform::Request for Request {
    #[inline]
    fn op(&self) -> Op {
        // The queue fails an unknown operation as soon as it has turned out to be no hit.
        self.known_op().unwrap_or(Op::Flush)
    }

    #[inline]
    fn extent(&self) -> Extent {
        // SAFETY: By the invariants.
        let (start, bytes) = unsafe { ((*self.0.get()).__sector, (*self.0.get()).__data_len) };
        Extent::between(
            start,
            start.wrapping_add(u64::from(bytes) / SECTOR_SIZE as u64),
        )
    }

    /// A cgroup at its memory limit cannot use more page cache, and so gains from the cache.
    #[inline]
    fn is_buffered(&self) -> bool {
        /// Reclaim keeps a full cgroup a little below its limit, so the last eighth counts as full.
        const MARGIN_SHIFT: u32 = 3;
        // SAFETY: The request holds its pages, and one of the page cache may be asked for its cgroup.
        self.data().page().is_some_and(|page| unsafe {
            shim::rcache_in_page_cache(page) && !shim::rcache_memcg_near_limit(page, MARGIN_SHIFT)
        })
    }

    #[inline]
    fn cursor(&self) -> impl platform::Cursor {
        self.data()
    }
}

/// Where `bvec_iter` has its offset into the current vector, whose name differs between kernels.
const VECTOR_OFFSET: usize = offset_of!(bindings::bvec_iter, bi_idx) + size_of::<u32>();
static_assert!(
    offset_of!(bindings::bvec_iter, bi_idx) == 12 && size_of::<bindings::bvec_iter>() == 20
);

/// Contiguous memory of a request. It may run on into the pages that follow.
#[derive(Clone, Copy)]
pub(super) struct Segment {
    pub(super) page: *mut bindings::page,
    pub(super) offset: u32,
    pub(super) bytes: u32,
}

impl Segment {
    #[inline]
    fn address(self) -> *mut u8 {
        // SAFETY: Segments come from bios, and without high memory all their pages are mapped.
        unsafe { page_address(self.page) }.wrapping_add(self.offset as usize)
    }
}

/// A position in a request's data.
///
/// # Invariants
///
/// `bio` is null, or one of the request's. Its last `left` bytes start `done` bytes into `vector`,
/// which is valid unless `left` is zero.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a> {
    bio: *const bindings::bio,
    vector: *const bindings::bio_vec,
    done: u32,
    left: u32,
    _request: PhantomData<&'a Request>,
}

impl Cursor<'_> {
    /// # Safety
    ///
    /// `bio` is null, or a bio with data that outlasts the cursor.
    #[inline]
    unsafe fn at(bio: *const bindings::bio) -> Self {
        let (mut vector, mut done, mut left) = (ptr::null(), 0, 0);
        if !bio.is_null() {
            // SAFETY: The caller vouches for the bio. Its iterator is aligned to four bytes.
            unsafe {
                let iter = &raw const (*bio).bi_iter;
                vector = (*bio).bi_io_vec.wrapping_add((*iter).bi_idx as usize);
                done = iter.byte_add(VECTOR_OFFSET).cast::<u32>().read();
                left = (*iter).bi_size;
            }
        }
        Self {
            bio,
            vector,
            done,
            left,
            _request: PhantomData,
        }
    }

    /// The first page of the current vector.
    #[inline]
    fn page(&self) -> Option<*mut bindings::page> {
        // SAFETY: By the invariants, as something is left.
        (self.left != 0).then(|| unsafe { (*self.vector).bv_page })
    }

    /// Moves over the next `bytes`, if they are all in the current vector.
    #[inline(always)]
    fn take_whole(&mut self, bytes: usize) -> Option<Segment> {
        if bytes == 0 || bytes > self.left as usize {
            return None;
        }
        // SAFETY: By the invariants, as something is left.
        let (vector, bytes) = (unsafe { &*self.vector }, bytes as u32);
        if bytes > vector.bv_len.wrapping_sub(self.done) {
            return None;
        }
        let offset = vector.bv_offset.wrapping_add(self.done);
        self.done = self.done.wrapping_add(bytes);
        self.left = self.left.wrapping_sub(bytes);
        if self.done == vector.bv_len {
            (self.vector, self.done) = (self.vector.wrapping_add(1), 0);
        }
        Some(Segment {
            page: vector.bv_page,
            offset,
            bytes,
        })
    }

    /// Moves over the next segment, or its first `most` bytes.
    #[inline]
    fn take(&mut self, most: usize) -> Option<Segment> {
        // SAFETY: By the invariants. A bio with bytes left beyond a vector has another vector.
        let in_vector = unsafe {
            while self.left == 0 {
                if self.bio.is_null() {
                    return None;
                }
                *self = Self::at((*self.bio).bi_next);
            }
            // Only an empty vector is left to be passed here.
            while self.done == (*self.vector).bv_len {
                (self.vector, self.done) = (self.vector.add(1), 0);
            }
            (*self.vector).bv_len.wrapping_sub(self.done)
        };
        self.take_whole(most.min(in_vector.min(self.left) as usize))
    }

    /// Moves over `bytes`, and passes each segment to `each` with the bytes that came before it.
    #[inline]
    pub(super) fn walk(&mut self, bytes: usize, mut each: impl FnMut(Segment, usize)) {
        let mut walked = 0;
        while walked < bytes {
            let Some(segment) = self.take(bytes.wrapping_sub(walked)) else {
                return;
            };
            each(segment, walked);
            walked = walked.wrapping_add(segment.bytes as usize);
        }
    }

    /// The same, with the usual case of one segment inline. The rest takes the cursor by value,
    /// which lets the usual case keep it in registers.
    #[inline(always)]
    fn copy(&mut self, bytes: usize, each: impl Fn(Segment, usize)) {
        #[inline(never)]
        fn in_parts(
            mut cursor: Cursor<'_>,
            bytes: usize,
            each: impl Fn(Segment, usize),
        ) -> Cursor<'_> {
            cursor.walk(bytes, each);
            cursor
        }
        match self.take_whole(bytes) {
            Some(segment) => each(segment, 0),
            None => *self = in_parts(*self, bytes, each),
        }
    }
}

impl platform::Cursor for Cursor<'_> {
    #[inline(always)]
    fn put(&mut self, data: &[u8]) {
        let from = data.as_ptr();
        // SAFETY: The segment is the request's memory, and the walk stays within `data`.
        self.copy(data.len(), move |to, at| unsafe {
            ptr::copy_nonoverlapping(from.add(at), to.address(), to.bytes as usize);
        });
    }

    #[inline(always)]
    fn get(&mut self, data: &mut [u8]) {
        let to = data.as_mut_ptr();
        // SAFETY: As in `put`. The owner may be changing its memory, which only tears its data.
        self.copy(data.len(), move |from, at| unsafe {
            ptr::copy_nonoverlapping(from.address(), to.add(at), from.bytes as usize);
        });
    }

    #[inline]
    fn skip(&mut self, bytes: usize) {
        self.walk(bytes, |_, _| ());
    }
}
