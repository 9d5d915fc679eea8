// SPDX-License-Identifier: GPL-2.0

//! Locks.

mod mutex;
pub mod rcu;

pub use crate::{global_lock, new_mutex};
pub use mutex::{GlobalMutex, Guard, Mutex, NewMutex};

use crate::{bindings, types::Opaque};

/// The key by which lockdep identifies a class of locks. Only its address matters.
pub struct LockClassKey(Opaque<bindings::lock_class_key>);

// SAFETY: Only lockdep touches the key, under its own lock.
unsafe impl Sync for LockClassKey {}

impl LockClassKey {
    /// Only for keys in statics, as in [`static_lock_class!`](crate::static_lock_class). Lockdep needs any
    /// other key to be registered first.
    #[doc(hidden)]
    pub const fn for_static() -> Self {
        Self(Opaque::zeroed())
    }

    pub fn as_ptr(&self) -> *mut bindings::lock_class_key {
        self.0.get()
    }
}

/// A class of locks for this place in the source.
#[macro_export]
macro_rules! static_lock_class {
    () => {{
        static KEY: $crate::sync::LockClassKey = $crate::sync::LockClassKey::for_static();
        ::core::pin::Pin::static_ref(&KEY)
    }};
}
