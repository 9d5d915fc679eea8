// SPDX-License-Identifier: GPL-2.0

//! A growable array.

use crate::error::{Error, Result};
use crate::platform::{AllocMode, Platform};
use core::{alloc::Layout, marker::PhantomData, ops, pin::Pin, ptr, ptr::NonNull, slice};

/// A growable array.
///
/// # Invariants
///
/// `ptr` has space for `capacity` elements, of which the first `len` are initialised. `ptr` came from `P::alloc` unless
/// `capacity` is zero.
pub struct Vec<P: Platform, T> {
    ptr: NonNull<T>,
    len: usize,
    capacity: usize,
    _owns: PhantomData<(P, T)>,
}

// SAFETY: The vector owns its elements, which are `Send`, and the platform can free memory on any thread.
unsafe impl<P: Platform, T: Send> Send for Vec<P, T> {}
// SAFETY: A `&Vec` gives only shared references to the elements, which are `Sync`.
unsafe impl<P: Platform, T: Sync> Sync for Vec<P, T> {}

impl<P: Platform, T> Vec<P, T> {
    /// An empty vector, which allocates nothing.
    pub const fn new() -> Self {
        const { assert!(size_of::<T>() != 0) };
        Self {
            ptr: NonNull::dangling(),
            len: 0,
            capacity: 0,
            _owns: PhantomData,
        }
    }

    /// An empty vector with room for exactly `capacity` elements.
    pub fn with_capacity(capacity: usize) -> Result<Self> {
        let mut vec = Self::new();
        if capacity != 0 {
            let layout = Layout::array::<T>(capacity).map_err(|_| Error::NO_MEMORY)?;
            let ptr = P::alloc(layout, AllocMode::MaySleep).ok_or(Error::NO_MEMORY)?;
            (vec.ptr, vec.capacity) = (ptr.cast(), capacity);
        }
        Ok(vec)
    }

    /// A vector of `len` elements, each made by calling `make` with its index.
    pub fn from_fn(len: usize, mut make: impl FnMut(usize) -> Result<T>) -> Result<Self> {
        let mut vec = Self::with_capacity(len)?;
        for index in 0..len {
            vec.push(make(index)?)?;
        }
        Ok(vec)
    }

    /// `len` copies of `value`.
    pub fn filled(len: usize, value: T) -> Result<Self>
    where
        T: Clone,
    {
        Self::from_fn(len, |_| Ok(value.clone()))
    }

    /// How many elements fit without an allocation.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The heap memory that the vector uses, in bytes.
    pub fn footprint(&self) -> usize {
        self.layout().map_or(0, P::footprint)
    }

    fn layout(&self) -> Option<Layout> {
        Layout::array::<T>(self.capacity)
            .ok()
            .filter(|layout| layout.size() != 0)
    }

    /// Ensures that `more` further elements fit without an allocation.
    pub fn reserve(&mut self, more: usize) -> Result {
        let needed = self.len.checked_add(more).ok_or(Error::NO_MEMORY)?;
        if needed > self.capacity {
            let mut larger = Self::with_capacity(needed.max(self.capacity.saturating_mul(2)))?;
            // SAFETY: `larger` is another allocation with room for `len` elements, and `self`
            // forgets them on the next line.
            unsafe { ptr::copy_nonoverlapping(self.ptr.as_ptr(), larger.ptr.as_ptr(), self.len) };
            larger.len = core::mem::take(&mut self.len);
            *self = larger;
        }
        Ok(())
    }

    /// Appends `value`. Allocates only if the vector is full.
    #[inline]
    pub fn push(&mut self, value: T) -> Result {
        self.push_with(|| value)
    }

    /// Appends the value that `make` returns. `make` is called only after the space has been reserved, so a large value
    /// can be built in place instead of being copied through the stack.
    #[inline(always)]
    pub fn push_with(&mut self, make: impl FnOnce() -> T) -> Result {
        if self.len == self.capacity {
            self.reserve(1)?;
        }
        // SAFETY: `len` is below `capacity`.
        unsafe { self.ptr.add(self.len).write(make()) };
        self.len += 1;
        Ok(())
    }

    /// Removes the last element.
    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        // SAFETY: The element is initialised, and `len` no longer includes it, so it is not read or dropped again.
        Some(unsafe { self.ptr.add(self.len).read() })
    }

    /// Drops the elements from `len` on.
    pub fn truncate(&mut self, len: usize) {
        while self.len > len {
            self.pop();
        }
    }

    /// The elements of a pinned vector, which are pinned with it.
    pub fn iter_pinned(self: Pin<&mut Self>) -> impl Iterator<Item = Pin<&mut T>> {
        // SAFETY: The vector is `Unpin` only if `T` is, so a `!Unpin` element cannot be moved before `drop` has dropped
        // it in place.
        let elements = unsafe { self.get_unchecked_mut() }.iter_mut();
        // SAFETY: The elements are pinned with the vector, as explained above.
        elements.map(|element| unsafe { Pin::new_unchecked(element) })
    }
}

impl<P: Platform, T> Default for Vec<P, T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<P: Platform, T> ops::Deref for Vec<P, T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: By the type's invariants, the first `len` elements are initialised.
        unsafe { slice::from_raw_parts(self.ptr.as_ptr(), self.len) }
    }
}

impl<P: Platform, T> ops::DerefMut for Vec<P, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: By the type's invariants, the first `len` elements are initialised.
        unsafe { slice::from_raw_parts_mut(self.ptr.as_ptr(), self.len) }
    }
}

impl<P: Platform, T> Drop for Vec<P, T> {
    fn drop(&mut self) {
        // SAFETY: The elements are initialised and not used again.
        unsafe { ptr::drop_in_place::<[T]>(&mut **self) };
        if let Some(layout) = self.layout() {
            // SAFETY: By the type's invariants, `ptr` was allocated with this layout.
            unsafe { P::free(self.ptr.cast(), layout) };
        }
    }
}
