// SPDX-License-Identifier: GPL-2.0

//! Futures on the heap. Some take kilobytes, and a kernel stack has sixteen.

use crate::error::{Error, Result};
use crate::platform::{AllocMode, Platform};
use core::task::{Context, Poll};
use core::{alloc::Layout, future::Future, marker::PhantomData, pin::Pin, ptr::NonNull};

/// A future that is pinned in an allocation of its own.
///
/// # Invariants
///
/// `future` came from `P::alloc`, is initialised and never moves.
pub struct Boxed<P: Platform, F> {
    future: NonNull<F>,
    _owns: PhantomData<(P, F)>,
}

// SAFETY: It owns the future, and the platform frees on any thread.
unsafe impl<P: Platform, F: Send> Send for Boxed<P, F> {}

impl<P: Platform, F: Future> Boxed<P, F> {
    /// Allocates first and calls `make` then, so that the future can be built in place.
    #[inline(never)]
    pub fn new(make: impl FnOnce() -> F) -> Result<Self> {
        const { assert!(size_of::<F>() != 0) };
        let memory = P::alloc(Layout::new::<F>(), AllocMode::MaySleep).ok_or(Error::NO_MEMORY)?;
        let future = memory.cast::<F>();
        // SAFETY: The allocation is new and has this type's layout.
        unsafe { future.write(make()) };
        Ok(Self {
            future,
            _owns: PhantomData,
        })
    }
}

impl<P: Platform, F: Future> Future for Boxed<P, F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        // SAFETY: By the invariants, and `self` is borrowed exclusively.
        unsafe { Pin::new_unchecked(&mut *self.future.as_ptr()) }.poll(context)
    }
}

impl<P: Platform, F> Drop for Boxed<P, F> {
    fn drop(&mut self) {
        // SAFETY: By the invariants.
        unsafe {
            self.future.drop_in_place();
            P::free(self.future.cast(), Layout::new::<F>());
        }
    }
}
