// SPDX-License-Identifier: GPL-2.0

//! A blk-mq request, as the engine sees it.

use super::tags::Tags;
use crate::sys::{memory::page_address, shim};
use core::mem::{offset_of, ManuallyDrop};
use core::{marker::PhantomData, ops::Deref, ptr};
use kernel::{bindings, static_assert};
use rcache_engine::platform::{self, Clear, Op};
use rcache_engine::units::{Extent, SECTOR_SIZE};

pub(crate) const OP_MASK: u32 = (1 << bindings::REQ_OP_BITS) - 1;
pub(crate) const FUA: u32 = 1 << bindings::req_flag_bits___REQ_FUA;
pub(crate) const ATOMIC: u32 = 1 << bindings::req_flag_bits___REQ_ATOMIC;
pub(crate) const NO_UNMAP: u32 = 1 << bindings::req_flag_bits___REQ_NOUNMAP;
pub(crate) const SYNC: u32 = 1 << bindings::req_flag_bits___REQ_SYNC;
pub(crate) const IDLE: u32 = 1 << bindings::req_flag_bits___REQ_IDLE;
/// The flags that say how urgent a request is. Those that allow it to fail are left behind.
pub(crate) const HINTS: u32 = SYNC
    | IDLE
    | 1 << bindings::req_flag_bits___REQ_META
    | 1 << bindings::req_flag_bits___REQ_PRIO
    | 1 << bindings::req_flag_bits___REQ_BACKGROUND
    | 1 << bindings::req_flag_bits___REQ_SWAP;
pub(crate) const NOWAIT: u32 = 1 << bindings::req_flag_bits___REQ_NOWAIT;

/// Whether the operation in `flags` is `REQ_OP_READ`.
#[inline]
pub(crate) fn is_read(flags: u32) -> bool {
    flags & OP_MASK == bindings::req_op_REQ_OP_READ
}

/// Whether write-back throttling would let a bio with these `flags` pass: a read, or a direct write.
#[inline]
pub(crate) fn is_never_throttled(flags: u32) -> bool {
    match flags & OP_MASK {
        bindings::req_op_REQ_OP_READ => true,
        _ => flags & (SYNC | IDLE) == SYNC | IDLE,
    }
}

/// What the engine serves: the bios of a blk-mq request, or a part of their data.
///
/// # Invariants
///
/// `bio` is null for a flush. Otherwise it leads along `bi_next` to the request's bios, which neither
/// change nor end while this is in use. `untagged` is null, or outlives it.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    bio: *mut bindings::bio,
    start: u64,
    bytes: u32,
    /// The bytes of the bios that come before its own.
    skipped: u32,
    flags: u32,
    /// The id of the task that dispatched it. It is zero until the request has missed.
    task: u32,
    /// Whether it belongs to another cgroup than the root. It is `false` until then.
    in_cgroup: bool,
    /// What counts it, if it has given its tag back.
    untagged: *const Tags,
}

// SAFETY: By the invariants, what it points to does not change, or is atomic.
unsafe impl Send for Request {}
// SAFETY: As above.
unsafe impl Sync for Request {}

impl Request {
    /// # Safety
    ///
    /// `request` has been dispatched to the driver, and its bios outlast the result.
    #[inline(always)]
    pub(crate) unsafe fn of(request: *mut bindings::request) -> Self {
        // SAFETY: The block layer does not change these fields of a dispatched request.
        unsafe {
            Self {
                bio: (*request).bio,
                start: (*request).__sector,
                bytes: (*request).__data_len,
                skipped: 0,
                flags: (*request).cmd_flags,
                task: 0,
                in_cgroup: false,
                untagged: ptr::null(),
            }
        }
    }

    /// Adds who owns it, which only a miss needs to know. The caller is the task that dispatches it.
    #[inline]
    pub(crate) fn with_owner(self) -> Self {
        // SAFETY: The running task is alive, and by the invariants so is the bio, if there is one.
        let (task, in_cgroup) = unsafe {
            (
                (*bindings::get_current()).pid,
                shim::rcache_bio_in_cgroup(self.bio),
            )
        };
        Self {
            task: task as u32,
            in_cgroup,
            ..self
        }
    }

    pub(crate) fn without_tag(self, tags: &'static Tags) -> Self {
        Self {
            untagged: tags,
            ..self
        }
    }

    #[inline]
    pub(crate) fn flags(&self) -> u32 {
        self.flags
    }

    #[inline]
    pub(crate) fn task(&self) -> u32 {
        self.task
    }

    #[inline]
    pub(crate) fn is_in_cgroup(&self) -> bool {
        self.in_cgroup
    }

    /// What counts it, if it has given its tag back.
    #[inline]
    pub(crate) fn untagged(&self) -> Option<&Tags> {
        // SAFETY: By the invariants.
        unsafe { self.untagged.as_ref() }
    }

    /// Null for a flush.
    #[inline]
    pub(crate) fn first_bio(&self) -> *mut bindings::bio {
        self.bio
    }

    /// Its bio, if it is all of exactly one.
    #[inline]
    pub(crate) fn only_bio(&self) -> Option<*mut bindings::bio> {
        // SAFETY: By the invariants.
        let bio = unsafe { self.bio.as_ref() }?;
        (self.skipped == 0 && { bio.bi_iter.bi_size } == self.bytes).then_some(self.bio)
    }

    #[inline]
    pub(crate) fn priority(&self) -> u16 {
        // SAFETY: By the invariants.
        unsafe { self.bio.as_ref() }.map_or(0, |bio| bio.bi_ioprio)
    }

    /// Makes what was copied into a read visible through every mapping, which on x86 it is already.
    #[inline(always)]
    pub(crate) fn flush_dcache(&self) {
        if !cfg!(CONFIG_X86) && self.known_op() == Some(Op::Read) {
            // SAFETY: By the invariants, and the bios of a read have data.
            unsafe { shim::rcache_flush_dcache(self.bio) };
        }
    }

    /// What it asks for, unless that is something that the queue's limits do not offer.
    #[inline]
    pub(crate) fn known_op(&self) -> Option<Op> {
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
    #[inline(always)]
    pub(crate) fn data(&self) -> Cursor<'_> {
        let bio = match self.flags() & OP_MASK {
            bindings::req_op_REQ_OP_READ | bindings::req_op_REQ_OP_WRITE => self.first_bio(),
            _ => ptr::null_mut(),
        };
        // SAFETY: The bios of a read or a write have data, and last as long as the request.
        let cursor = unsafe { Cursor::at(bio) };
        match self.skipped {
            0 => cursor,
            bytes => cursor.after(bytes as usize),
        }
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
        let sectors = u64::from(self.bytes) / SECTOR_SIZE as u64;
        Extent::between(self.start, self.start.wrapping_add(sectors))
    }

    /// A cgroup at its memory limit cannot use more page cache, and so gains from the cache.
    #[inline]
    fn is_buffered(&self) -> bool {
        /// Reclaim keeps a full cgroup a little below its limit, so the last eighth counts as full.
        const MARGIN_SHIFT: u32 = 3;
        // SAFETY: By the invariants.
        let bio = unsafe { self.bio.as_ref() };
        // Only direct I/O pins pages. A clone of its bio does not say so, and takes the longer test.
        if bio.is_none_or(|bio| bio.bi_flags & 1 << bindings::BIO_PAGE_PINNED != 0) {
            return false;
        }
        // SAFETY: The request holds its pages, and one of the page cache may be asked for its cgroup.
        self.data().page().is_some_and(|page| unsafe {
            shim::rcache_in_page_cache(page) && !shim::rcache_memcg_near_limit(page, MARGIN_SHIFT)
        })
    }

    #[inline]
    fn should_bypass(&self) -> bool {
        self.untagged().is_some_and(Tags::too_many_untagged)
    }

    #[inline]
    fn cursor(&self) -> impl platform::Cursor {
        self.data()
    }

    fn part(&self, extent: Extent) -> impl Deref<Target = Self> + Send + '_ {
        let extent = extent.within(self.extent());
        let before = Extent::between(self.start, extent.start()).bytes() as u32;
        let part = Self {
            start: extent.start(),
            bytes: extent.bytes() as u32,
            skipped: self.skipped.saturating_add(before),
            ..*self
        };
        ManuallyDrop::new(part)
    }
}

/// Where `bvec_iter` has its offset into the current vector, whose name differs between kernels.
const VECTOR_OFFSET: usize = offset_of!(bindings::bvec_iter, bi_idx) + size_of::<u32>();
static_assert!(
    offset_of!(bindings::bvec_iter, bi_idx) == 12 && size_of::<bindings::bvec_iter>() == 20
);

/// Contiguous memory of a request. It may run on into the pages that follow.
#[derive(Clone, Copy)]
pub(crate) struct Segment {
    pub(crate) page: *mut bindings::page,
    pub(crate) offset: u32,
    pub(crate) bytes: u32,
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
pub(crate) struct Cursor<'a> {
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

    #[cold]
    fn after(mut self, bytes: usize) -> Self {
        self.walk(bytes, |_, _| ());
        self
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
    fn take(&mut self, max_bytes: usize) -> Option<Segment> {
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
        self.take_whole(max_bytes.min(in_vector.min(self.left) as usize))
    }

    /// Moves over `bytes`, and passes each segment to `each` with the bytes that came before it.
    #[inline]
    pub(crate) fn walk(&mut self, bytes: usize, mut each: impl FnMut(Segment, usize)) {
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
