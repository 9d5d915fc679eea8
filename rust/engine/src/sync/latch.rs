// SPDX-License-Identifier: GPL-2.0

//! A flag to wait for.

use super::atomic::{AtomicBool, Ordering};
use super::Event;
use crate::platform::Platform;

/// A flag that is raised once. Raising it releases, and seeing it acquires.
pub struct Latch<P: Platform> {
    raised: AtomicBool,
    event: Event<P>,
}

impl<P: Platform> Default for Latch<P> {
    fn default() -> Self {
        Self {
            raised: AtomicBool::new(false),
            event: Event::default(),
        }
    }
}

impl<P: Platform> Latch<P> {
    /// Raises the flag.
    pub fn raise(&self) {
        self.raised.store(true, Ordering::Release);
        self.event.notify();
    }

    /// Whether it has been raised.
    pub fn is_raised(&self) -> bool {
        self.raised.load(Ordering::Acquire)
    }

    /// Waits until it has.
    pub async fn wait(&self) {
        self.event.until(|| self.is_raised()).await;
    }
}
