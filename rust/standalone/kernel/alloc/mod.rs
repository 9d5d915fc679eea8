// SPDX-License-Identifier: GPL-2.0

//! Memory from `kmalloc`. Every allocation can fail.

mod boxed;
mod vec;

pub use {boxed::KBox, vec::KVec};

use crate::bindings;
use crate::error::{Result, ENOMEM};
use core::{alloc::Layout, ptr::NonNull};

/// The GFP flags of an allocation.
#[derive(Clone, Copy)]
pub struct Flags(bindings::gfp_t);

pub mod flags {
    /// The allocation may sleep and reclaim memory.
    pub const GFP_KERNEL: super::Flags = super::Flags(crate::bindings::GFP_KERNEL);
}

/// Reallocates `old` to hold `count` values of `T`, keeping its contents. After a failure `old` is unchanged
/// and still valid.
///
/// # Safety
///
/// `old` is null or came from this function, and is not used again after a success.
unsafe fn resize<T>(old: *mut T, count: usize, flags: Flags) -> Result<NonNull<T>> {
    let layout = Layout::array::<T>(count).map_err(|_| ENOMEM)?;
    // `kmalloc` aligns to the largest power of two that divides the size, which works only for a size that is
    // not zero.
    let size = layout.size().max(layout.align());
    // SAFETY: The caller guarantees that `old` is null or came from `krealloc`.
    let new = unsafe { bindings::rcache_krealloc(old.cast(), size, flags.0) };
    NonNull::new(new.cast()).ok_or(ENOMEM)
}
