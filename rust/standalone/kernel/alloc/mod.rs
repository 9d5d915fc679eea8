// SPDX-License-Identifier: GPL-2.0

//! Memory from `kmalloc`. Every allocation can fail.

mod boxed;
mod vec;

pub use {boxed::KBox, vec::KVec};

use crate::bindings;
use crate::error::{Result, ENOMEM};
use core::{alloc::Layout, ptr::NonNull};

/// How hard an allocation may try.
#[derive(Clone, Copy)]
pub struct Flags(bindings::gfp_t);

pub mod flags {
    /// It may sleep and reclaim.
    pub const GFP_KERNEL: super::Flags = super::Flags(crate::bindings::GFP_KERNEL);
}

/// Returns room for `count` values, with the contents of `old`. A failure leaves `old` as it is.
///
/// # Safety
///
/// `old` is null or came from here, and is not used again after a success.
unsafe fn resize<T>(old: *mut T, count: usize, flags: Flags) -> Result<NonNull<T>> {
    let layout = Layout::array::<T>(count).map_err(|_| ENOMEM)?;
    // The kernel aligns to the largest power of two that divides the size, unless that is zero.
    let size = layout.size().max(layout.align());
    // SAFETY: By the caller's promise.
    let new = unsafe { bindings::rcache_krealloc(old.cast(), size, flags.0) };
    NonNull::new(new.cast()).ok_or(ENOMEM)
}
