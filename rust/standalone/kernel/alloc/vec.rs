// SPDX-License-Identifier: GPL-2.0

//! An array that grows.

use super::{resize, Flags};
use crate::bindings;
use crate::error::{Result, ENOMEM};
use core::ops::{Deref, DerefMut};
use core::{marker::PhantomData, ptr, ptr::NonNull, slice};

/// # Invariants
///
/// `items` came from [`resize`] with room for `capacity`, or dangles if that is zero. The first `len`
/// are valid, and the vector owns them.
pub struct KVec<T> {
    items: NonNull<T>,
    len: usize,
    capacity: usize,
    _owned: PhantomData<T>,
}

// SAFETY: A vector is its items, and any thread may free memory.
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
            // SAFETY: By the invariants, and a success replaces the old pointer.
            self.items = unsafe { resize(self.memory(), capacity, flags) }?;
            self.capacity = capacity;
        }
        Ok(())
    }

    pub fn push(&mut self, item: T, flags: Flags) -> Result {
        self.reserve(1, flags)?;
        // SAFETY: There is room behind the last item.
        unsafe { self.items.add(self.len).write(item) };
        self.len += 1;
        Ok(())
    }

    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        // SAFETY: The item is valid, and no longer counted.
        Some(unsafe { self.items.add(self.len).read() })
    }

    /// Takes out the item at `index`, and keeps the order of the others.
    pub fn remove(&mut self, index: usize) -> Result<T, NoSuchItem> {
        let rest = self.get_mut(index..).filter(|rest| !rest.is_empty());
        rest.ok_or(NoSuchItem)?.rotate_left(1);
        self.pop().ok_or(NoSuchItem)
    }
}

/// The index lies beyond the last item.
pub struct NoSuchItem;

impl<T> Deref for KVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: By the invariants.
        unsafe { slice::from_raw_parts(self.items.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for KVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: By the invariants.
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
        // SAFETY: By the invariants, and neither the items nor their memory are used again.
        unsafe {
            ptr::drop_in_place::<[T]>(&mut **self);
            bindings::kfree(self.memory().cast());
        }
    }
}
