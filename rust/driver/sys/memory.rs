// SPDX-License-Identifier: GPL-2.0

//! Allocations and pages.

use super::shim::{self, RCACHE_GFP_NOIO_NORETRY, RCACHE_GFP_NOMEMALLOC};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use core::{alloc::Layout, mem::offset_of, ptr, ptr::NonNull};
use kernel::{bindings, prelude::*, types::NotThreadSafe};
use rcache_engine::platform::{AllocMode, Page};
use rcache_engine::tree::FULL_NODE;
use rcache_engine::{Error, Result};

/// The offset in `struct page` at which the engine's [`Page`] starts. A `Page` covers the five words that
/// belong to whoever has allocated the page: `lru.next`, `lru.prev`, `mapping`, `index` and `private`.
const HEADER: usize = offset_of!(bindings::page, __bindgen_anon_1);
/// The index of `mapping` among those five words. The kernel reads that word even in pages that it does not
/// own, so it must be left unchanged.
const MAPPING: usize = 2;
const WORDS: usize = 5;

static_assert!(HEADER == size_of::<usize>());
static_assert!(size_of::<Page>() == size_of::<[usize; WORDS]>());
const _: () = {
    type Words = bindings::page__bindgen_ty_1__bindgen_ty_1;
    assert!(size_of::<Words>() == size_of::<Page>());
    assert!(offset_of!(Words, mapping) == MAPPING * size_of::<usize>());
    assert!(offset_of!(Words, private) == (WORDS - 1) * size_of::<usize>());
};

/// The slab cache for the engine's full-size tree nodes, which `kmalloc` would round up to nearly twice their
/// size. Relaxed, because the pointer is set while the module loads, before any use.
static NODES: AtomicPtr<bindings::kmem_cache> = AtomicPtr::new(ptr::null_mut());

/// Creates the slab cache in [`NODES`], and destroys it when dropped.
pub(crate) struct NodeCache(());

impl NodeCache {
    pub(crate) fn create() -> Result<Self> {
        let (size, align) = (FULL_NODE.size() as u32, FULL_NODE.align() as u32);
        // SAFETY: The name is a C string.
        let cache =
            unsafe { shim::rcache_kmem_cache_create(c"rcache_node".as_char_ptr(), size, align) };
        NODES.store(
            NonNull::new(cache).ok_or(Error::NO_MEMORY)?.as_ptr(),
            Relaxed,
        );
        Ok(Self(()))
    }
}

impl Drop for NodeCache {
    fn drop(&mut self) {
        // SAFETY: The module is being unloaded, so no tree is left.
        unsafe { bindings::kmem_cache_destroy(NODES.load(Relaxed)) };
    }
}

/// The GFP flags for `mode`. Even `MaySleep` has `__GFP_NORETRY`: a small `GFP_NOIO` allocation would otherwise
/// retry forever, while the writes that could free memory may be waiting for the thread that allocates.
#[inline]
pub(crate) fn gfp(mode: AllocMode) -> bindings::gfp_t {
    match mode {
        AllocMode::NoWait => bindings::GFP_NOWAIT | bindings::__GFP_NOWARN,
        AllocMode::MaySleep => RCACHE_GFP_NOIO_NORETRY | bindings::__GFP_NOWARN,
    }
}

#[inline]
pub(crate) fn alloc(layout: Layout, mode: AllocMode) -> Option<NonNull<u8>> {
    let memory = if layout == FULL_NODE {
        // SAFETY: The slab cache lives as long as the module.
        unsafe { shim::rcache_kmem_cache_alloc(NODES.load(Relaxed), gfp(mode)) }
    } else if layout.align() <= bindings::PAGE_SIZE {
        // `kmalloc` aligns to the largest power of two that divides the size, so pad the size to the alignment.
        shim::rcache_kvmalloc(layout.pad_to_align().size(), gfp(mode))
    } else {
        ptr::null_mut()
    };
    NonNull::new(memory.cast())
}

/// # Safety
///
/// `memory` came from [`alloc`] with this `layout`, and is not used again.
#[inline]
pub(crate) unsafe fn free(memory: NonNull<u8>, layout: Layout) {
    let memory = memory.as_ptr().cast();
    // SAFETY: `layout` is the one that `alloc` was given, so this picks the allocator that `alloc` used.
    unsafe {
        match layout == FULL_NODE {
            true => bindings::kmem_cache_free(NODES.load(Relaxed), memory),
            false => bindings::kvfree_atomic(memory),
        }
    }
}

#[inline]
pub(crate) fn footprint(layout: Layout) -> usize {
    let size = layout.pad_to_align().size();
    match layout == FULL_NODE {
        true => size,
        // SAFETY: The function only computes a size.
        false => unsafe { bindings::kmalloc_size_roundup(size) },
    }
}

pub(crate) fn alloc_page(mode: AllocMode) -> Option<NonNull<Page>> {
    // SAFETY: The flags are valid.
    header_of(unsafe { bindings::alloc_pages(gfp(mode) | RCACHE_GFP_NOMEMALLOC, 0) })
}

/// Allocates a page, preferably on NUMA node `node`. The kernel falls back to other nodes when that one is low
/// on free memory.
pub(crate) fn alloc_page_on(node: usize, mode: AllocMode) -> Option<NonNull<Page>> {
    header_of(shim::rcache_alloc_page_on(
        node as u32,
        gfp(mode) | RCACHE_GFP_NOMEMALLOC,
    ))
}

/// The engine's [`Page`] within `page`, or `None` if `page` is null.
#[inline]
pub(crate) fn header_of(page: *mut bindings::page) -> Option<NonNull<Page>> {
    NonNull::new(page).and_then(|_| NonNull::new(page.wrapping_byte_add(HEADER).cast()))
}

/// # Safety
///
/// `page` came from [`alloc_page`], and is not used again.
pub(crate) unsafe fn free_page(page: NonNull<Page>) {
    for word in (0..WORDS).filter(|word| *word != MAPPING) {
        // SAFETY: These words of `struct page` belong to the driver until the page is freed.
        unsafe { page.cast::<usize>().add(word).write(0) };
    }
    // SAFETY: This gives up the reference that `alloc_page` took.
    unsafe { bindings::__free_pages(struct_page(page), 0) };
}

/// The `struct page` that `page` is part of.
#[inline]
pub(crate) fn struct_page(page: NonNull<Page>) -> *mut bindings::page {
    page.as_ptr().wrapping_byte_sub(HEADER).cast()
}

/// The kernel's `page_address`. It is computed inline on x86-64, because every hit needs it twice.
///
/// # Safety
///
/// `page` points to the `struct page` of some memory.
#[inline]
pub(crate) unsafe fn page_address(page: *const bindings::page) -> *mut u8 {
    #[cfg(CONFIG_X86_64)]
    // SAFETY: The page is an element of the array at `vmemmap_base`, and both bases are fixed
    // at boot.
    unsafe {
        let frame = page.offset_from(bindings::vmemmap_base as *const bindings::page) as usize;
        bindings::page_offset_base.wrapping_add(frame << bindings::PAGE_SHIFT) as *mut u8
    }
    #[cfg(not(CONFIG_X86_64))]
    // SAFETY: The caller guarantees that `page` points to a `struct page`.
    unsafe {
        shim::rcache_page_address(page).cast()
    }
}

/// `MemAvailable` in pages, less the memory that our unmovable pages cannot use: `ZONE_MOVABLE` and free CMA
/// pages.
pub(crate) fn available_pages() -> u64 {
    // SAFETY: The function only reads counters.
    let available = u64::try_from(unsafe { bindings::si_mem_available() }).unwrap_or(0);
    let movable =
        (0..shim::rcache_nr_node_ids())
            .flat_map(zones)
            .map(|zone| match zone.is_movable {
                true => zone.free.saturating_add(zone.file),
                false => zone.free_cma,
            });
    available.saturating_sub(movable.sum::<usize>() as u64)
}

/// The page counts of each zone of NUMA node `node`, from the lowest zone up.
pub(crate) fn zones(node: u32) -> impl Iterator<Item = shim::ZoneCounts> {
    (0..).map_while(move |index| {
        let mut counts = shim::ZoneCounts::default();
        shim::rcache_zone_counts(node, index, &mut counts).then_some(counts)
    })
}

/// `MemTotal`, in pages.
pub(crate) fn total_pages() -> u64 {
    shim::rcache_totalram_pages() as u64
}

/// A `memalloc_noio_save` scope: until this is dropped, no allocation of the current thread starts I/O.
pub(crate) struct NoIo(u32, NotThreadSafe);

impl NoIo {
    #[inline]
    pub(crate) fn enter() -> Self {
        Self(shim::rcache_memalloc_noio_save(), NotThreadSafe)
    }
}

impl Drop for NoIo {
    #[inline]
    fn drop(&mut self) {
        shim::rcache_memalloc_noio_restore(self.0);
    }
}
