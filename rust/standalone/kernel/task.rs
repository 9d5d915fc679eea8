// SPDX-License-Identifier: GPL-2.0

//! The running task.

use crate::bindings;

/// Whichever task uses it.
pub struct Current;

impl Current {
    pub fn signal_pending(&self) -> bool {
        bindings::rcache_signal_pending()
    }
}

/// The running task.
#[macro_export]
macro_rules! current {
    () => {
        $crate::task::Current
    };
}
