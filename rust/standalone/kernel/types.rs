// SPDX-License-Identifier: GPL-2.0

//! Markers and wrappers for what C owns.

use core::marker::{PhantomData, PhantomPinned};
use core::{cell::UnsafeCell, mem::MaybeUninit};

/// A C object, which may be uninitialised, may change behind a shared reference, and must not move.
#[repr(transparent)]
pub struct Opaque<T>(UnsafeCell<MaybeUninit<T>>, PhantomPinned);

impl<T> Opaque<T> {
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(MaybeUninit::new(value)), PhantomPinned)
    }

    pub const fn uninit() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()), PhantomPinned)
    }

    pub const fn zeroed() -> Self {
        Self(UnsafeCell::new(MaybeUninit::zeroed()), PhantomPinned)
    }

    pub const fn get(&self) -> *mut T {
        self.0.get().cast()
    }
}

/// A marker field that makes its structure neither `Send` nor `Sync`.
pub type NotThreadSafe = PhantomData<*mut ()>;

#[allow(non_upper_case_globals)]
pub const NotThreadSafe: NotThreadSafe = PhantomData;
