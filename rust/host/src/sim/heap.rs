// SPDX-License-Identifier: GPL-2.0

//! Allocations that may fail, are poisoned, and are each known by their machine.

use super::{context::might_sleep, Node};
use crate::memory;
use rcache_engine::platform::{AllocMode, Page};
use rcache_engine::units::{PAGE_SIZE, SECTOR_SIZE};
use std::{alloc::Layout, cell::RefCell, collections::HashMap, ptr::NonNull};

const POISON: u8 = 0x6b;
/// Only the start of a large allocation is poisoned.
const POISON_BYTES: usize = 1024;

struct Allocation {
    node: Node,
    /// `None` for a page.
    layout: Option<Layout>,
}

type Frames = (Vec<NonNull<Page>>, HashMap<NonNull<Page>, u64>);

thread_local! {
    static LIVE: RefCell<HashMap<NonNull<u8>, Allocation>> = RefCell::default();
    /// The pages of this run in the order of their allocation, and the frame numbers that follow from
    /// that. Their addresses would differ from run to run.
    static FRAMES: RefCell<Frames> = RefCell::default();
}

/// The frame numbers of two pages in a row are this far apart, so that a small pool has several blocks.
const FRAME_STEP: u64 = 16;
const BLOCK_FRAMES: u64 = 512;
/// Blocks belong to the NUMA nodes in turn.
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
    // SAFETY: It was allocated with this layout, and nobody uses it.
    unsafe {
        ptr.write_bytes(POISON, layout.size().min(POISON_BYTES));
        memory::free(ptr, layout);
    }
}

/// The first byte of each sector is enough to tell a new page's data from any that was written.
pub(super) fn alloc_page(mode: AllocMode) -> Option<NonNull<Page>> {
    let page = track(None, mode, || memory::alloc_page().map(NonNull::cast))?.cast();
    FRAMES.with_borrow_mut(|(pages, numbers)| {
        numbers.insert(page, pages.len() as u64 * FRAME_STEP);
        pages.push(page);
    });
    for offset in (0..PAGE_SIZE).step_by(SECTOR_SIZE) {
        // SAFETY: The page is new, and this lies within its data.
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
    // SAFETY: It was allocated as a page, and nobody uses it.
    unsafe {
        page.write_bytes(POISON, 1);
        memory::free_page(page);
    }
}

/// What `node` has allocated; `None` for each page.
pub(super) fn allocations(node: Node) -> Vec<Option<Layout>> {
    LIVE.with_borrow(|live| {
        let own = live.values().filter(|allocation| allocation.node == node);
        own.map(|own| own.layout).collect()
    })
}

/// Frees what crashed machines have left, once all tasks are gone.
pub(super) fn sweep() {
    FRAMES.take();
    LIVE.with_borrow_mut(|live| {
        for (ptr, allocation) in live.drain() {
            match allocation.layout {
                // SAFETY: It was allocated so, and the world that used it has ended.
                Some(layout) => unsafe { memory::free(ptr, layout) },
                // SAFETY: As above.
                None => unsafe { memory::free_page(ptr.cast()) },
            }
        }
    });
}
