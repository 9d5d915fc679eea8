// SPDX-License-Identifier: GPL-2.0

//! Memory that is laid out, and counted, like the kernel's.

use rcache_engine::platform::Page;
use rcache_engine::tree::FULL_NODE;
use rcache_engine::units::PAGE_SIZE;
use std::alloc::{self, Layout};
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};
use std::{mem::MaybeUninit, ptr, ptr::NonNull, sync::Mutex};

const CHUNK_PAGES: usize = 1024;

/// Stands in for `struct page`. The data lies apart, so it takes no memory until it is touched.
#[repr(C, align(64))]
struct Descriptor {
    header: MaybeUninit<Page>,
    data: NonNull<u8>,
    /// Its place among all descriptors.
    number: u64,
}

struct FreePage(NonNull<Page>);

// SAFETY: Nobody uses a free page, and the tables below only hand out addresses.
unsafe impl Send for FreePage {}

/// Pages never go back to the system, so a test that makes many caches faults them in once.
static FREE_PAGES: Mutex<Vec<FreePage>> = Mutex::new(Vec::new());
/// The first page of each chunk. It is locked after [`FREE_PAGES`].
static CHUNKS: Mutex<Vec<FreePage>> = Mutex::new(Vec::new());
/// The data that all new chunks have, if they share it. Relaxed: it is set before there are threads.
static SHARED_DATA: AtomicPtr<u8> = AtomicPtr::new(ptr::null_mut());

/// Set once a page or an object could not be had. Relaxed: each thread looks after its own allocations.
static HAS_RUN_OUT: AtomicBool = AtomicBool::new(false);

/// Whether an allocation has failed. The engine goes on then, with a smaller cache than it was given.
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
    // SAFETY: The kernel chooses where the new mapping goes.
    let chunk = unsafe { libc::mmap(ptr::null_mut(), bytes, access, kind, -1, 0) };
    NonNull::new(chunk.cast()).filter(|_| chunk != libc::MAP_FAILED)
}

fn allocate_chunk() -> Option<impl Iterator<Item = FreePage>> {
    let chunk = NonNull::new(SHARED_DATA.load(Relaxed)).or_else(map_chunk)?;
    let mut chunks = CHUNKS.lock().ok()?;
    let descriptor = |index| Descriptor {
        header: MaybeUninit::uninit(),
        // SAFETY: This lies within the mapping.
        data: unsafe { chunk.add(index * PAGE_SIZE) },
        number: (chunks.len() * CHUNK_PAGES + index) as u64,
    };
    let descriptors = Vec::from_iter((0..CHUNK_PAGES).map(descriptor)).leak();
    let first = NonNull::from(descriptors).cast::<Descriptor>();
    chunks.push(FreePage(first.cast()));
    // SAFETY: There are so many descriptors.
    let page = move |index| FreePage(unsafe { first.add(index) }.cast());
    Some((0..CHUNK_PAGES).rev().map(page))
}

/// From now on, all pages that are allocated share 4 MiB of zeroes, so a pool can be larger than the machine.
/// The free list gets `room` for so many pages at once, since the kernel's never has to be copied.
///
/// # Safety
///
/// Only one thread uses pages, and it writes nothing but zeroes to them.
pub unsafe fn share_data(room: usize) -> Option<()> {
    let chunk = map_chunk()?;
    // SAFETY: The mapping is new. The kernel's pages take no faults, so these take theirs now.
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
    // SAFETY: It is the start of a descriptor, whose `number` never changes.
    unsafe { (*page.cast::<Descriptor>().as_ptr()).number }
}

/// The page that has this [`frame_number`].
pub fn page_at(number: u64) -> Option<NonNull<Page>> {
    let first = CHUNKS.lock().ok()?.get(number as usize / CHUNK_PAGES)?.0;
    // SAFETY: Each chunk has so many descriptors.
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
    // SAFETY: It is the start of a descriptor, whose `data` never changes.
    unsafe { (*page.cast::<Descriptor>().as_ptr()).data }
}

/// The kernel aligns an object whose size is a power of two to that size.
#[inline]
fn aligned(layout: Layout) -> Layout {
    match layout.size() {
        64 => layout.align_to(64).unwrap_or(layout),
        _ => layout,
    }
}

/// Allocates `layout`, unless its size is zero.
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
    // SAFETY: By the caller's promise.
    unsafe { alloc::dealloc(ptr.as_ptr(), aligned(layout)) };
}

/// The bytes that `layout` takes in the kernel: a full node has a slab of its own, and the rest goes
/// by the size classes of `kvmalloc`.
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

/// The items of a platform that takes its memory straight from this module.
#[macro_export]
macro_rules! platform_items {
    () => {
        #[inline]
        fn alloc(layout: Layout, _: AllocMode) -> Option<NonNull<u8>> {
            memory::alloc(layout)
        }

        #[inline]
        unsafe fn free(ptr: NonNull<u8>, layout: Layout) {
            // SAFETY: By the caller's promise.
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
            // SAFETY: By the caller's promise.
            unsafe { memory::free_page(page) }
        }

        #[inline]
        unsafe fn page_data(page: NonNull<Page>) -> NonNull<u8> {
            // SAFETY: By the caller's promise.
            unsafe { memory::page_data(page) }
        }

        #[inline]
        unsafe fn frame_number(page: NonNull<Page>) -> Option<u64> {
            // SAFETY: By the caller's promise.
            Some(unsafe { memory::frame_number(page) })
        }

        unsafe fn page_at(frame_number: u64) -> Option<NonNull<Page>> {
            memory::page_at(frame_number)
        }
    };
}
pub(crate) use platform_items;
