// SPDX-License-Identifier: GPL-2.0

//! Sections, and the data that belongs to a CPU.

use super::atomic::{AtomicU64, Ordering::Relaxed};
use crate::{error::Result, mem::Vec, platform::Platform};
use core::{marker::PhantomData, ops::Deref};

/// Proof that this task has its CPU to itself and that RCU protects what it finds.
///
/// It is not `Send`, so no task can wait with it.
pub struct Section<P: Platform>(P::Section, PhantomData<*mut ()>);

impl<P: Platform> Section<P> {
    /// Enters a section until the value is dropped.
    #[inline]
    pub fn enter() -> Self {
        Self(P::enter(), PhantomData)
    }

    /// The CPU that it runs on.
    #[inline]
    pub fn cpu(&self) -> usize {
        P::cpu(&self.0)
    }
}

/// A value with cache lines of its own.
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
/// It has `P::cpus()` elements.
pub struct PerCpu<P: Platform, T>(Vec<P, Padded<T>>);

impl<P: Platform, T> PerCpu<P, T> {
    /// Makes each CPU's value.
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

    /// The bytes of the array.
    pub fn footprint(&self) -> usize {
        self.0.footprint()
    }
}

/// A number that one CPU writes and any may read. It orders nothing, and wraps.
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

    /// Adds to the value, without the cost of an atomic addition.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }
}
