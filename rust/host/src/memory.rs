// SPDX-License-Identifier: GPL-2.0

//! Allocators for pages and objects that imitate the kernel's memory layout and accounting.

use rcache_engine::platform::Page;
use rcache_engine::tree::FULL_NODE;
use rcache_engine::units::PAGE_SIZE;
use std::alloc::{self, Layout};
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};
use std::{mem::MaybeUninit, ptr, ptr::NonNull, sync::Mutex};

const CHUNK_PAGES: usize = 1024;

/// Stands in for `struct page`. The page's data is in a separate mapping, so it takes no RAM until it is touched.
#[repr(C, align(64))]
struct Descriptor {
    header: MaybeUninit<Page>,
    data: NonNull<u8>,
    /// The descriptor's index among all descriptors, which serves as the page frame number.
    number: u64,
}

struct FreePage(NonNull<Page>);

// SAFETY: Nobody uses a free page, and `FREE_PAGES` and `CHUNKS` only hand out addresses.
unsafe impl Send for FreePage {}

/// The free list. Pages are never unmapped, so a test that creates many caches faults each page in only once.
static FREE_PAGES: Mutex<Vec<FreePage>> = Mutex::new(Vec::new());
/// The first page of each chunk. Lock order: [`FREE_PAGES`] first, then this.
static CHUNKS: Mutex<Vec<FreePage>> = Mutex::new(Vec::new());
/// The mapping that all new chunks share as their data after [`share_data`], or null. Relaxed ordering is enough,
/// because it is set before any other thread starts.
static SHARED_DATA: AtomicPtr<u8> = AtomicPtr::new(ptr::null_mut());

/// Set once the allocation of a page or an object has failed. Relaxed ordering is enough, because each thread cares
/// only about its own allocations.
static HAS_RUN_OUT: AtomicBool = AtomicBool::new(false);

/// Whether an allocation has failed. The engine keeps running after that, but with a smaller cache than was configured.
pub fn has_run_out() -> bool {
    HAS_RUN_OUT.load(Relaxed)
}

fn note_failure<T>() -> Option<T> {
    HAS_RUN_OUT.store(true, Relaxed);
    None
}

fn map_chunk() -> Option<NonNull<u8>> {
    let (bytes, access) = (CHUNK_PAGES * PAGE_SIZE, libc::PROT_READ | libc::PROT_WRITE);
    let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: The kernel chooses the address of the new mapping, so no existing memory is replaced.
    let chunk = unsafe { libc::mmap(ptr::null_mut(), bytes, access, kind, -1, 0) };
    NonNull::new(chunk.cast()).filter(|_| chunk != libc::MAP_FAILED)
}

fn allocate_chunk() -> Option<impl Iterator<Item = FreePage>> {
    let chunk = NonNull::new(SHARED_DATA.load(Relaxed)).or_else(map_chunk)?;
    let mut chunks = CHUNKS.lock().ok()?;
    let descriptor = |index| Descriptor {
        header: MaybeUninit::uninit(),
        // SAFETY: `index` is below `CHUNK_PAGES`, so the address lies within the mapping.
        data: unsafe { chunk.add(index * PAGE_SIZE) },
        number: (chunks.len() * CHUNK_PAGES + index) as u64,
    };
    let descriptors = Vec::from_iter((0..CHUNK_PAGES).map(descriptor)).leak();
    let first = NonNull::from(descriptors).cast::<Descriptor>();
    chunks.push(FreePage(first.cast()));
    // SAFETY: `index` is below `CHUNK_PAGES`, which is the number of descriptors.
    let page = move |index| FreePage(unsafe { first.add(index) }.cast());
    Some((0..CHUNK_PAGES).rev().map(page))
}

/// Makes all pages of future chunks share the same 4 MiB of zeroes, so that a pool can be larger than the machine's
/// RAM. Also replaces the free list with an empty one that has capacity for `room` pages. That avoids the cost of
/// growing and copying the list, which the kernel does not have.
///
/// # Safety
///
/// Only one thread uses pages, and it writes nothing but zeroes to them.
pub unsafe fn share_data(room: usize) -> Option<()> {
    let chunk = map_chunk()?;
    // SAFETY: The mapping is new, so nothing else uses it. The write faults it in now, because the kernel's pages never
    // take page faults in use.
    unsafe { chunk.write_bytes(0, CHUNK_PAGES * PAGE_SIZE) };
    SHARED_DATA.store(chunk.as_ptr(), Relaxed);
    *FREE_PAGES.lock().ok()? = Vec::with_capacity(room);
    Some(())
}

/// See [`Platform::frame_number`](rcache_engine::Platform::frame_number).
///
/// # Safety
///
/// `page` came from [`alloc_page`].
#[inline]
pub unsafe fn frame_number(page: NonNull<Page>) -> u64 {
    // SAFETY: `page` points to the start of a descriptor, whose `number` never changes.
    unsafe { (*page.cast::<Descriptor>().as_ptr()).number }
}

/// The page that has this [`frame_number`].
pub fn page_at(number: u64) -> Option<NonNull<Page>> {
    let first = CHUNKS.lock().ok()?.get(number as usize / CHUNK_PAGES)?.0;
    // SAFETY: Each chunk has `CHUNK_PAGES` descriptors, and the offset is below that.
    Some(
        unsafe {
            first
                .cast::<Descriptor>()
                .add(number as usize % CHUNK_PAGES)
        }
        .cast(),
    )
}

/// See [`Platform::alloc_page`](rcache_engine::Platform::alloc_page).
pub fn alloc_page() -> Option<NonNull<Page>> {
    let mut free = FREE_PAGES.lock().ok()?;
    if free.is_empty() {
        free.extend(allocate_chunk().or_else(note_failure)?);
    }
    free.pop().map(|page| page.0)
}

/// Frees a page.
///
/// # Safety
///
/// `page` came from [`alloc_page`] and is not used again.
pub unsafe fn free_page(page: NonNull<Page>) {
    if let Ok(mut free) = FREE_PAGES.lock() {
        free.push(FreePage(page));
    }
}

/// The data of a page.
///
/// # Safety
///
/// `page` came from [`alloc_page`].
#[inline]
pub unsafe fn page_data(page: NonNull<Page>) -> NonNull<u8> {
    // SAFETY: `page` points to the start of a descriptor, whose `data` never changes.
    unsafe { (*page.cast::<Descriptor>().as_ptr()).data }
}

/// Aligns a 64-byte object to 64 bytes, as `kmalloc` does: it aligns any object whose size is a power of two to that
/// size. Other sizes are left alone here.
#[inline]
fn aligned(layout: Layout) -> Layout {
    match layout.size() {
        64 => layout.align_to(64).unwrap_or(layout),
        _ => layout,
    }
}

/// Allocates `layout`. Returns `None` if its size is zero, or if memory has run out.
#[inline]
pub fn alloc(layout: Layout) -> Option<NonNull<u8>> {
    // SAFETY: The size is not zero.
    (layout.size() != 0)
        .then(|| NonNull::new(unsafe { alloc::alloc(aligned(layout)) }))?
        .or_else(note_failure)
}

/// Frees an allocation.
///
/// # Safety
///
/// `ptr` came from [`alloc()`] with this `layout` and is not used again.
#[inline]
pub unsafe fn free(ptr: NonNull<u8>, layout: Layout) {
    // SAFETY: The caller guarantees that `ptr` came from `alloc` with this layout, and is not used again.
    unsafe { alloc::dealloc(ptr.as_ptr(), aligned(layout)) };
}

/// The bytes that an allocation of `layout` takes in the kernel. A full (64-slot) tree node has its own slab cache.
/// Everything else is rounded up to a size class of `kvmalloc`.
#[inline]
pub fn footprint(layout: Layout) -> usize {
    match layout.size() {
        size if layout == FULL_NODE => size.next_multiple_of(64),
        65..=96 => 96,
        129..=192 => 192,
        size @ ..=0x40_0000 => size.next_power_of_two().max(8),
        size => size.next_multiple_of(PAGE_SIZE),
    }
}

/// Implements the memory functions of `Platform`, for a platform that allocates directly from this module.
#[macro_export]
macro_rules! platform_items {
    () => {
        #[inline]
        fn alloc(layout: Layout, _: AllocMode) -> Option<NonNull<u8>> {
            memory::alloc(layout)
        }

        #[inline]
        unsafe fn free(ptr: NonNull<u8>, layout: Layout) {
            // SAFETY: The caller guarantees that `ptr` came from `alloc` with this layout, and is not used again.
            unsafe { memory::free(ptr, layout) }
        }

        #[inline]
        fn footprint(layout: Layout) -> usize {
            memory::footprint(layout)
        }

        fn alloc_page(_: AllocMode) -> Option<NonNull<Page>> {
            memory::alloc_page()
        }

        unsafe fn free_page(page: NonNull<Page>) {
            // SAFETY: The caller guarantees that `page` came from `alloc_page`, and is not used again.
            unsafe { memory::free_page(page) }
        }

        #[inline]
        unsafe fn page_data(page: NonNull<Page>) -> NonNull<u8> {
            // SAFETY: The caller guarantees that `page` came from `alloc_page`.
            unsafe { memory::page_data(page) }
        }

        #[inline]
        unsafe fn frame_number(page: NonNull<Page>) -> Option<u64> {
            // SAFETY: The caller guarantees that `page` came from `alloc_page`.
            Some(unsafe { memory::frame_number(page) })
        }

        unsafe fn page_at(frame_number: u64) -> Option<NonNull<Page>> {
            memory::page_at(frame_number)
        }
    };
}
pub(crate) use platform_items;
