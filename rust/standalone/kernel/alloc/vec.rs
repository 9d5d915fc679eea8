// SPDX-License-Identifier: GPL-2.0

//! An array that grows.

use super::{resize, Flags};
use crate::bindings;
use crate::error::{Result, ENOMEM};
use core::ops::{Deref, DerefMut};
use core::{marker::PhantomData, ptr, ptr::NonNull, slice};

/// A growable array in memory from `kmalloc`.
///
/// # Invariants
///
/// `items` came from [`resize`] with room for `capacity` items, or dangles if `capacity` is zero. The first
/// `len` items are valid, and the vector owns them.
pub struct KVec<T> {
    items: NonNull<T>,
    len: usize,
    capacity: usize,
    _owned: PhantomData<T>,
}

// SAFETY: Sending a vector sends its items, and any thread may free the memory.
unsafe impl<T: Send> Send for KVec<T> {}
// SAFETY: A shared vector only lends its items.
unsafe impl<T: Sync> Sync for KVec<T> {}

impl<T> KVec<T> {
    #[allow(clippy::new_without_default, reason = "the driver needs none")]
    pub const fn new() -> Self {
        Self {
            items: NonNull::dangling(),
            len: 0,
            capacity: 0,
            _owned: PhantomData,
        }
    }

    /// The allocation, or null if there is none.
    fn memory(&self) -> *mut T {
        match self.capacity {
            0 => ptr::null_mut(),
            _ => self.items.as_ptr(),
        }
    }

    /// Makes room for `more` items, so that pushing them cannot fail.
    pub fn reserve(&mut self, more: usize, flags: Flags) -> Result {
        let needed = self.len.checked_add(more).ok_or(ENOMEM)?;
        if needed > self.capacity {
            let capacity = needed.max(self.capacity.saturating_mul(2));
            // SAFETY: By the type's invariants `memory()` is null or came from `resize`, and a success replaces
            // the old pointer.
            self.items = unsafe { resize(self.memory(), capacity, flags) }?;
            self.capacity = capacity;
        }
        Ok(())
    }

    pub fn push(&mut self, item: T, flags: Flags) -> Result {
        self.reserve(1, flags)?;
        // SAFETY: `reserve` has made room for one more item.
        unsafe { self.items.add(self.len).write(item) };
        self.len += 1;
        Ok(())
    }

    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        // SAFETY: The item is valid, and `len` no longer includes it, so it is not read or dropped again.
        Some(unsafe { self.items.add(self.len).read() })
    }

    /// Takes out the item at `index`, and keeps the order of the others.
    pub fn remove(&mut self, index: usize) -> Result<T, NoSuchItem> {
        let rest = self.get_mut(index..).filter(|rest| !rest.is_empty());
        rest.ok_or(NoSuchItem)?.rotate_left(1);
        self.pop().ok_or(NoSuchItem)
    }
}

/// The error of [`KVec::remove`] for an index beyond the last item.
pub struct NoSuchItem;

impl<T> Deref for KVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: By the type's invariants, the first `len` items are valid.
        unsafe { slice::from_raw_parts(self.items.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for KVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: By the type's invariants, the first `len` items are valid.
        unsafe { slice::from_raw_parts_mut(self.items.as_ptr(), self.len) }
    }
}

impl<'a, T> IntoIterator for &'a mut KVec<T> {
    type Item = &'a mut T;
    type IntoIter = slice::IterMut<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

impl<T> Drop for KVec<T> {
    fn drop(&mut self) {
        // SAFETY: By the type's invariants the vector owns the items and their memory, and neither is used
        // again.
        unsafe {
            ptr::drop_in_place::<[T]>(&mut **self);
            bindings::kfree(self.memory().cast());
        }
    }
}
