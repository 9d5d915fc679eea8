// SPDX-License-Identifier: GPL-2.0

//! The simulator's allocator. It injects allocation failures, poisons memory, and records which machine owns each
//! allocation.

use super::{context::might_sleep, Node};
use crate::memory;
use rcache_engine::platform::{AllocMode, Page};
use rcache_engine::units::{PAGE_SIZE, SECTOR_SIZE};
use std::{alloc::Layout, cell::RefCell, collections::HashMap, ptr::NonNull};

const POISON: u8 = 0x6b;
/// At most this many bytes at the start of an allocation are poisoned when it is freed.
const POISON_BYTES: usize = 1024;

struct Allocation {
    node: Node,
    /// `None` for a page.
    layout: Option<Layout>,
}

type Frames = (Vec<NonNull<Page>>, HashMap<NonNull<Page>, u64>);

thread_local! {
    static LIVE: RefCell<HashMap<NonNull<u8>, Allocation>> = RefCell::default();
    /// The pages of this run in allocation order, and a map from each live page to its frame number. Frame numbers come
    /// from the allocation order, because addresses would differ from run to run.
    static FRAMES: RefCell<Frames> = RefCell::default();
}

/// The distance between the frame numbers of consecutively allocated pages. The gap makes even a small pool span
/// several blocks of `BLOCK_FRAMES` frames.
const FRAME_STEP: u64 = 16;
const BLOCK_FRAMES: u64 = 512;
/// The number of NUMA nodes. Blocks of `BLOCK_FRAMES` frames are assigned to the nodes round-robin.
pub(super) const NODES: usize = 2;

pub(super) fn frame_number(page: NonNull<Page>) -> u64 {
    FRAMES.with_borrow(|(_, numbers)| numbers[&page])
}

pub(super) fn page_at(number: u64) -> NonNull<Page> {
    let page = FRAMES.with_borrow(|(pages, _)| pages[(number / FRAME_STEP) as usize]);
    assert_eq!(frame_number(page), number, "that page has been freed");
    page
}

pub(super) fn node_of(page: NonNull<Page>) -> usize {
    (frame_number(page) / BLOCK_FRAMES) as usize % NODES
}

fn track(
    layout: Option<Layout>,
    mode: AllocMode,
    alloc: impl FnOnce() -> Option<NonNull<u8>>,
) -> Option<NonNull<u8>> {
    if mode == AllocMode::MaySleep {
        might_sleep("a sleeping allocation");
    }
    let node = Node::current();
    let ptr = node.has_memory().then(alloc)??;
    let allocation = Allocation { node, layout };
    LIVE.with_borrow_mut(|live| live.insert(ptr, allocation));
    Some(ptr)
}

fn untrack(ptr: NonNull<u8>, layout: Option<Layout>) {
    let found = LIVE.with_borrow_mut(|live| live.remove(&ptr));
    let found = found.expect("freeing what is not allocated");
    assert_eq!(found.layout, layout, "freeing with another layout");
}

pub(super) fn alloc(layout: Layout, mode: AllocMode) -> Option<NonNull<u8>> {
    assert_ne!(layout.size(), 0);
    track(Some(layout), mode, || memory::alloc(layout))
}

/// # Safety
///
/// `ptr` is not used again.
pub(super) unsafe fn free(ptr: NonNull<u8>, layout: Layout) {
    untrack(ptr, Some(layout));
    // SAFETY: `untrack` has checked that `ptr` was allocated with this layout, and nobody uses it any more.
    unsafe {
        ptr.write_bytes(POISON, layout.size().min(POISON_BYTES));
        memory::free(ptr, layout);
    }
}

/// Allocates a page, and poisons the first 8 bytes of each sector. That is enough to tell a new page's data from any
/// data that a test has written.
pub(super) fn alloc_page(mode: AllocMode) -> Option<NonNull<Page>> {
    let page = track(None, mode, || memory::alloc_page().map(NonNull::cast))?.cast();
    FRAMES.with_borrow_mut(|(pages, numbers)| {
        numbers.insert(page, pages.len() as u64 * FRAME_STEP);
        pages.push(page);
    });
    for offset in (0..PAGE_SIZE).step_by(SECTOR_SIZE) {
        // SAFETY: The page is new, and these 8 bytes lie within its data.
        unsafe { memory::page_data(page).add(offset).write_bytes(POISON, 8) };
    }
    Some(page)
}

/// # Safety
///
/// `page` is not used again.
pub(super) unsafe fn free_page(page: NonNull<Page>) {
    untrack(page.cast(), None);
    FRAMES.with_borrow_mut(|(_, numbers)| numbers.remove(&page));
    // SAFETY: `untrack` has checked that `page` was allocated as a page, and nobody uses it any more.
    unsafe {
        page.write_bytes(POISON, 1);
        memory::free_page(page);
    }
}

/// The layout of each live allocation of `node`. A page appears as `None`.
pub(super) fn allocations(node: Node) -> Vec<Option<Layout>> {
    LIVE.with_borrow(|live| {
        let own = live.values().filter(|allocation| allocation.node == node);
        own.map(|own| own.layout).collect()
    })
}

/// Frees the allocations that crashed machines have left behind. Call it only after all tasks have been dropped.
pub(super) fn sweep() {
    FRAMES.take();
    LIVE.with_borrow_mut(|live| {
        for (ptr, allocation) in live.drain() {
            match allocation.layout {
                // SAFETY: `ptr` was allocated with `layout`, and the simulation that used it has ended.
                Some(layout) => unsafe { memory::free(ptr, layout) },
                // SAFETY: `ptr` was allocated as a page, and the simulation that used it has ended.
                None => unsafe { memory::free_page(ptr.cast()) },
            }
        }
    });
}
