// SPDX-License-Identifier: GPL-2.0

//! Sections (RCU read-side critical sections with softirqs disabled), and per-CPU data.

use super::atomic::{AtomicU64, Ordering::Relaxed};
use crate::{error::Result, mem::Vec, platform::Platform};
use core::{marker::PhantomData, ops::Deref};

/// The guard of a section. While it exists, no other task or completion handler runs on this CPU, and RCU keeps the
/// objects that the holder looks up from being freed.
///
/// The guard is not `Send`, so a task cannot hold it across an `await`.
pub struct Section<P: Platform>(P::Section, PhantomData<*mut ()>);

impl<P: Platform> Section<P> {
    /// Enters a section until the value is dropped.
    #[inline]
    pub fn enter() -> Self {
        Self(P::enter(), PhantomData)
    }

    /// The CPU that the section runs on.
    #[inline]
    pub fn cpu(&self) -> usize {
        P::cpu(&self.0)
    }
}

/// A value that is aligned and padded to 64-byte cache lines, to avoid false sharing.
#[repr(align(64))]
#[derive(Default)]
pub struct Padded<T>(pub T);

impl<T> Deref for Padded<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// One value for each possible CPU.
///
/// # Invariants
///
/// The vector has `P::cpus()` elements.
pub struct PerCpu<P: Platform, T>(Vec<P, Padded<T>>);

impl<P: Platform, T> PerCpu<P, T> {
    /// Calls `make` once for each possible CPU to create that CPU's value.
    pub fn new(mut make: impl FnMut() -> Result<T>) -> Result<Self> {
        Vec::from_fn(P::cpus(), |_| make().map(Padded)).map(Self)
    }

    /// This CPU's value.
    #[inline]
    pub fn local<'s>(&'s self, section: &'s Section<P>) -> &'s T {
        // SAFETY: The platform numbers its CPUs below `P::cpus()`.
        unsafe { self.0.get_unchecked(P::cpu(&section.0)) }
    }

    /// Every CPU's value.
    pub fn iter(&self) -> core::slice::Iter<'_, Padded<T>> {
        self.0.iter()
    }

    /// The heap memory that the array uses, in bytes.
    pub fn footprint(&self) -> usize {
        self.0.footprint()
    }
}

/// A counter that only one CPU writes and any CPU may read. Accesses are relaxed, and the value wraps on overflow.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// The value.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Replaces the value.
    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// Adds to the value with a plain load and store. There is only one writer, so no atomic addition is needed.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }
}
