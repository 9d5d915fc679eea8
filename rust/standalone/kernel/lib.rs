// SPDX-License-Identifier: GPL-2.0

//! Stands in for the `kernel` crate of Rust for Linux, on a kernel that has no such crate that the driver can
//! use.
//!
//! This crate has only the items that the driver uses, under the same paths and with the same contracts. When
//! the driver starts to use another item of the real crate, add it here.

#![no_std]
#![deny(unsafe_op_in_unsafe_fn, clippy::undocumented_unsafe_blocks)]
#![deny(
    clippy::indexing_slicing,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic
)]

pub mod alloc;
pub mod bindings;
pub mod error;
pub mod ffi;
mod module;
pub mod print;
pub mod str;
pub mod sync;
pub mod task;
pub mod types;

pub use module::{Instance, Module, ThisModule};

/// The items that most of the driver's files import.
pub mod prelude {
    pub use crate::alloc::{flags::GFP_KERNEL, KBox, KVec};
    pub use crate::error::{Result, ENOMEM, ENOTTY, ENXIO};
    pub use crate::{current, module, static_assert, str::CStrExt, ThisModule};
    pub use core::{format_args as fmt, pin::Pin};
}

/// Fails the build unless the condition holds.
#[macro_export]
macro_rules! static_assert {
    ($condition:expr) => {
        const _: () = assert!($condition);
    };
}
