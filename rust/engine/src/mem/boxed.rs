// SPDX-License-Identifier: GPL-2.0

//! Futures on the heap. Some futures take several KiB, and a kernel stack has only 16 KiB.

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

// SAFETY: `Boxed` owns the future, which is `Send`, and the platform can free memory on any thread.
unsafe impl<P: Platform, F: Send> Send for Boxed<P, F> {}

impl<P: Platform, F: Future> Boxed<P, F> {
    /// Allocates the memory before it calls `make`, so that the compiler can build the future in place.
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
        // SAFETY: By the type's invariants the future is initialised and never moves, and `self` is borrowed
        // exclusively.
        unsafe { Pin::new_unchecked(&mut *self.future.as_ptr()) }.poll(context)
    }
}

impl<P: Platform, F> Drop for Boxed<P, F> {
    fn drop(&mut self) {
        // SAFETY: By the type's invariants, the future is initialised and came from `P::alloc` with this layout.
        unsafe {
            self.future.drop_in_place();
            P::free(self.future.cast(), Layout::new::<F>());
        }
    }
}
