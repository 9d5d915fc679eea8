// SPDX-License-Identifier: GPL-2.0

//! Requests whose data lies in one buffer.

use rcache_engine::platform::{self, Memory, Op, Piece, Platform};
use rcache_engine::sync::Counter;
use rcache_engine::units::{Extent, PAGE_SIZE};
use std::{cell::UnsafeCell, ops::Deref, ptr, ptr::NonNull, sync::Arc};

/// A request to a cached device. Only one call into the engine serves a request at a time.
pub struct Request {
    op: Op,
    extent: Extent,
    data: Option<Arc<Data>>,
    /// If this request is a part of a larger request: the offset of this part in `data`, in bytes. Otherwise zero.
    skipped: usize,
    buffered: bool,
    idle: bool,
}

/// The buffer that a request shares with the parts into which it is split.
struct Data {
    /// The data of the whole request.
    bytes: Box<[UnsafeCell<u8>]>,
    /// The number of bytes that cursors have copied. Only the call that serves the request updates this counter.
    copied: Counter,
}

// SAFETY: Only the one call that serves the request, and the transfers which that call starts, reach the data through a
// shared reference. Each of them accesses different sectors.
unsafe impl Sync for Data {}

impl Request {
    /// A request that moves no data.
    #[inline]
    pub fn new(op: Op, extent: Extent) -> Self {
        Self {
            op,
            extent,
            data: None,
            skipped: 0,
            buffered: false,
            idle: false,
        }
    }

    /// A read into `data`, or a write from it.
    pub fn with_data(op: Op, extent: Extent, data: Vec<u8>) -> Self {
        assert_eq!(data.len(), extent.bytes());
        let data = Box::into_raw(data.into_boxed_slice()) as *mut [UnsafeCell<u8>];
        // SAFETY: `UnsafeCell<u8>` has the same layout as `u8`.
        let (bytes, copied) = (unsafe { Box::from_raw(data) }, Counter::default());
        Self {
            data: Some(Arc::new(Data { bytes, copied })),
            ..Self::new(op, extent)
        }
    }

    /// Sets whether the request is buffered I/O, which comes from the page cache.
    pub fn buffered(self, buffered: bool) -> Self {
        Self { buffered, ..self }
    }

    /// Sets whether the request has idle I/O priority (`IOPRIO_CLASS_IDLE`).
    pub fn idle(self, idle: bool) -> Self {
        Self { idle, ..self }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.idle
    }

    /// Points the request at another extent of the same length.
    #[inline]
    pub fn move_to(&mut self, extent: Extent) {
        assert_eq!(extent.sectors(), self.extent.sectors());
        self.extent = extent;
    }

    /// The number of bytes that cursors have copied to or from the request so far.
    pub(crate) fn copied(&self) -> u64 {
        self.data.as_ref().map_or(0, |data| data.copied.get())
    }

    /// The request's data buffer.
    pub fn data(&mut self) -> &mut [u8] {
        // SAFETY: `self` is borrowed exclusively, so nothing else accesses the buffer.
        unsafe { &mut *self.bytes() }
    }

    #[inline]
    fn bytes(&self) -> *mut [u8] {
        let bytes = self.data.as_ref().map_or(&[][..], |data| &data.bytes);
        let start = UnsafeCell::raw_get(bytes.as_ptr()).wrapping_add(self.skipped);
        ptr::slice_from_raw_parts_mut(start, self.extent.bytes().min(bytes.len()))
    }
}

impl platform::Request for Request {
    #[inline]
    fn op(&self) -> Op {
        self.op
    }

    #[inline]
    fn extent(&self) -> Extent {
        self.extent
    }

    #[inline]
    fn is_buffered(&self) -> bool {
        self.buffered
    }

    #[inline]
    fn cursor(&self) -> impl platform::Cursor {
        Cursor {
            data: self.bytes(),
            at: 0,
            request: self,
        }
    }

    fn part(&self, extent: Extent) -> impl Deref<Target = Self> + Send + '_ {
        let extent = extent.within(self.extent);
        Box::new(Self {
            extent,
            data: self.data.clone(),
            skipped: self.skipped + Extent::between(self.extent.start(), extent.start()).bytes(),
            ..*self
        })
    }
}

struct Cursor<'a> {
    data: *mut [u8],
    at: usize,
    request: &'a Request,
}

impl Cursor<'_> {
    /// Advances the cursor by `bytes`, and returns that part of the buffer. Returns `None` if the request has no data.
    #[inline]
    fn take(&mut self, bytes: usize) -> Option<&mut [u8]> {
        if self.data.is_empty() {
            return None;
        }
        let start = self.data.cast::<u8>().wrapping_add(self.at);
        self.at += bytes;
        self.request.data.as_ref()?.copied.add(bytes as u64);
        assert!(self.at <= self.data.len(), "a cursor left its request");
        // SAFETY: The bytes lie within the request's buffer, and only the call that serves the request accesses them.
        Some(unsafe { std::slice::from_raw_parts_mut(start, bytes) })
    }
}

/// Copies in two halves with a thread switch point between them, so that another thread of the model checker can
/// observe a half-finished copy.
#[cfg(feature = "shuttle")]
fn copy(to: &mut [u8], from: &[u8]) {
    let half = from.len() / 2;
    to[..half].copy_from_slice(&from[..half]);
    shuttle::thread::sleep(std::time::Duration::ZERO);
    to[half..].copy_from_slice(&from[half..]);
}

#[cfg(not(feature = "shuttle"))]
#[inline]
fn copy(to: &mut [u8], from: &[u8]) {
    to.copy_from_slice(from);
}

impl platform::Cursor for Cursor<'_> {
    #[inline]
    fn put(&mut self, data: &[u8]) {
        if let Some(own) = self.take(data.len()) {
            copy(own, data);
        }
    }

    #[inline]
    fn get(&mut self, data: &mut [u8]) {
        if let Some(own) = self.take(data.len()) {
            copy(data, own);
        }
    }

    #[inline]
    fn skip(&mut self, bytes: usize) {
        self.at += bytes;
    }
}

/// The buffer that `piece` is read into or written from. A disk may use it until the piece's transfer completes.
pub(crate) fn memory_of<P: Platform<Request = Request>>(piece: &Piece<'_, P>) -> *mut [u8] {
    let (whole, offset) = match piece.memory {
        Memory::Page(page, offset) => {
            // SAFETY: Every page came from `alloc_page`.
            let data = unsafe { P::page_data(NonNull::from(page)) }.as_ptr();
            (ptr::slice_from_raw_parts_mut(data, PAGE_SIZE), offset)
        }
        Memory::Request(request) => {
            assert!(piece.extent.start() >= request.extent.start());
            let before = Extent::between(request.extent.start(), piece.extent.start());
            (request.bytes(), before.bytes())
        }
    };
    let len = piece.extent.bytes();
    assert!(offset + len <= whole.len(), "a piece exceeds its memory");
    ptr::slice_from_raw_parts_mut(whole.cast::<u8>().wrapping_add(offset), len)
}
