// SPDX-License-Identifier: GPL-2.0

//! A blk-mq request as the engine sees it, the `REQ_*` flags, and a cursor over a request's data.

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
/// The flags that say how urgent a request is, which its bios inherit. Flags that allow a request to fail, such
/// as `REQ_RAHEAD` and `REQ_FAILFAST_*`, are not inherited.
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

/// Whether write-back throttling (wbt) never delays a bio with these `flags`: a read, or a write with
/// `REQ_SYNC | REQ_IDLE` as direct I/O has.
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
/// `bio` is null for a flush. Otherwise it is the first of the request's bios, which are linked by `bi_next`
/// and neither change nor end while this value is in use. `untagged` is null, or outlives this value.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    bio: *mut bindings::bio,
    start: u64,
    bytes: u32,
    /// For a part of a request, the bytes of the bios' data that come before the part. Otherwise zero.
    skipped: u32,
    flags: u32,
    /// The id of the task that dispatched the request. Zero until [`Request::with_owner`], which only a miss
    /// calls.
    task: u32,
    /// Whether the request belongs to a cgroup other than the root. `false` until [`Request::with_owner`].
    in_cgroup: bool,
    /// The [`Tags`] that count the request if it has given its tag back, and otherwise null.
    untagged: *const Tags,
}

// SAFETY: By the type's invariants, what a `Request` points to either does not change or is atomic.
unsafe impl Send for Request {}
// SAFETY: The reason for `Send` holds for shared access too.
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

    /// Fills in the request's task and cgroup, which only a miss needs. Must be called by the task that
    /// dispatches the request.
    #[inline]
    pub(crate) fn with_owner(self) -> Self {
        // SAFETY: The running task is alive, and by the type's invariants `bio` is null or alive.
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

    /// The [`Tags`] that count the request, if it has given its tag back.
    #[inline]
    pub(crate) fn untagged(&self) -> Option<&Tags> {
        // SAFETY: By the type's invariants, `untagged` is null or outlives `self`.
        unsafe { self.untagged.as_ref() }
    }

    /// The request's first bio, or null for a flush.
    #[inline]
    pub(crate) fn first_bio(&self) -> *mut bindings::bio {
        self.bio
    }

    /// The first bio, if the data of `self` is exactly the data of that bio.
    #[inline]
    pub(crate) fn only_bio(&self) -> Option<*mut bindings::bio> {
        // SAFETY: By the type's invariants, `bio` is null or alive.
        let bio = unsafe { self.bio.as_ref() }?;
        (self.skipped == 0 && { bio.bi_iter.bi_size } == self.bytes).then_some(self.bio)
    }

    #[inline]
    pub(crate) fn priority(&self) -> u16 {
        // SAFETY: By the type's invariants, `bio` is null or alive.
        unsafe { self.bio.as_ref() }.map_or(0, |bio| bio.bi_ioprio)
    }

    /// For a read, flushes the CPU's data cache so that the copied data is visible through every mapping of its
    /// pages. x86 needs no such flush.
    #[inline(always)]
    pub(crate) fn flush_dcache(&self) {
        if !cfg!(CONFIG_X86) && self.known_op() == Some(Op::Read) {
            // SAFETY: By the type's invariants the bios are alive, and the bios of a read have data.
            unsafe { shim::rcache_flush_dcache(self.bio) };
        }
    }

    /// The request's operation, or `None` for an operation that the cache's queue limits do not offer.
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

    /// A cursor at the start of the request's data. For any operation but a read or a write, the cursor is
    /// empty.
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
        // `Flush` is only a placeholder here: it is never a hit, and `start_miss` then fails a request whose
        // operation is unknown.
        self.known_op().unwrap_or(Op::Flush)
    }

    #[inline]
    fn extent(&self) -> Extent {
        let sectors = u64::from(self.bytes) / SECTOR_SIZE as u64;
        Extent::between(self.start, self.start.wrapping_add(sectors))
    }

    /// Whether the request's memory is page cache, in a memory cgroup that is not near its limit. A cgroup at
    /// its limit cannot grow its page cache, and so gains from rcache as direct I/O does.
    #[inline]
    fn is_buffered(&self) -> bool {
        /// Reclaim keeps a full cgroup a little below its limit, so a cgroup within 1/8 of its limit counts as
        /// full.
        const MARGIN_SHIFT: u32 = 3;
        // SAFETY: By the type's invariants, `bio` is null or alive.
        let bio = unsafe { self.bio.as_ref() };
        // Only direct I/O sets `BIO_PAGE_PINNED`. A clone of such a bio lacks the flag, and takes the slower
        // test of the page below.
        if bio.is_none_or(|bio| bio.bi_flags & 1 << bindings::BIO_PAGE_PINNED != 0) {
            return false;
        }
        // SAFETY: The request keeps its pages alive, and a page's memory cgroup is read only if the page is in
        // the page cache.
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

/// The position in `bvec_iter` of the byte offset into the current vector. That field follows `bi_idx`, but its
/// name differs between kernels.
const VECTOR_OFFSET: usize = offset_of!(bindings::bvec_iter, bi_idx) + size_of::<u32>();
static_assert!(
    offset_of!(bindings::bvec_iter, bi_idx) == 12 && size_of::<bindings::bvec_iter>() == 20
);

/// A physically contiguous piece of a request's memory. It may extend past `page` into the pages that follow.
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
/// `bio` is null, or one of the request's bios. The `left` bytes that remain of that bio start `done` bytes
/// into `vector`. `vector` is valid unless `left` is zero.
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
            // SAFETY: The caller guarantees that the bio is alive. Its iterator is aligned to four bytes.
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
        // SAFETY: `left` is not zero, so by the type's invariants `vector` is valid.
        (self.left != 0).then(|| unsafe { (*self.vector).bv_page })
    }

    /// Advances by `bytes` and returns them as one segment, if they all lie in the current vector. Otherwise
    /// does not move.
    #[inline(always)]
    fn take_whole(&mut self, bytes: usize) -> Option<Segment> {
        if bytes == 0 || bytes > self.left as usize {
            return None;
        }
        // SAFETY: `left` is not zero, so by the type's invariants `vector` is valid.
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

    /// Advances over the next segment, or over its first `max_bytes` bytes, and returns what it passed. `None`
    /// at the end of the data.
    #[inline]
    fn take(&mut self, max_bytes: usize) -> Option<Segment> {
        // SAFETY: By the type's invariants, `bio` is alive and `vector` is valid while `left` is not zero. A
        // bio with bytes left beyond one vector has another vector.
        let in_vector = unsafe {
            while self.left == 0 {
                if self.bio.is_null() {
                    return None;
                }
                *self = Self::at((*self.bio).bi_next);
            }
            // Skip vectors of length zero. `take_whole` has already moved past any vector that it used up.
            while self.done == (*self.vector).bv_len {
                (self.vector, self.done) = (self.vector.add(1), 0);
            }
            (*self.vector).bv_len.wrapping_sub(self.done)
        };
        self.take_whole(max_bytes.min(in_vector.min(self.left) as usize))
    }

    /// Advances by `bytes`. Calls `each` with every segment, and with the number of bytes that this call had
    /// passed before that segment.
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

    /// Does what [`Cursor::walk`] does, with the usual case of a single segment inline. The out-of-line case
    /// takes the cursor by value, which lets the usual case keep the cursor in registers.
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
        // SAFETY: The segment is the request's memory, and the walk stays within `data`. If the submitter
        // changes that memory meanwhile, the only effect is that its own data is torn.
        self.copy(data.len(), move |from, at| unsafe {
            ptr::copy_nonoverlapping(from.address(), to.add(at), from.bytes as usize);
        });
    }

    #[inline]
    fn skip(&mut self, bytes: usize) {
        self.walk(bytes, |_, _| ());
    }
}
