// SPDX-License-Identifier: GPL-2.0

//! The running task.

use crate::bindings;

/// Stands for the running task, as `current` does in C.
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
