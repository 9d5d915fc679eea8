// SPDX-License-Identifier: GPL-2.0

//! Containers whose allocations can fail. The kernel has no `alloc` crate.
//!
//! Any operation that allocates may sleep.

mod arc;
mod backoff;
mod boxed;
mod deque;
mod map;
mod table;
mod vec;

pub use arc::Arc;
pub(crate) use backoff::Backoff;
pub use boxed::Boxed;
pub use deque::Deque;
pub use map::Map;
pub use table::{Block, Table};
pub use vec::Vec;
