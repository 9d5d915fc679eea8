// SPDX-License-Identifier: GPL-2.0

//! The type that stands for the kernel in the engine's generic types.

/// The engine's type parameter `P`, as in `Arc<Kernel, T>`. The type has no values.
///
/// Its `impl Platform` is in `platform.rs`, because that needs the layers above this one. Code below
/// `platform.rs` names `Kernel` only as a type parameter, and calls [`sync`](super::sync) for a section or the time.
pub(crate) enum Kernel {}
