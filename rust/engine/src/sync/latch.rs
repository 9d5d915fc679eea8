// SPDX-License-Identifier: GPL-2.0

//! A one-shot flag that tasks can wait for, like the kernel's `struct completion`.

use super::atomic::{AtomicBool, Ordering};
use super::Event;
use crate::platform::Platform;

/// A flag that is raised once and stays raised. Raising it is a release operation, and observing it is an acquire.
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

    /// Whether the flag has been raised.
    pub fn is_raised(&self) -> bool {
        self.raised.load(Ordering::Acquire)
    }

    /// Waits until the flag has been raised.
    pub async fn wait(&self) {
        self.event.until(|| self.is_raised()).await;
    }
}
