// SPDX-License-Identifier: GPL-2.0

//! Runs futures: in kernel threads, in work items, or in the context that wakes them.
//!
//! Nothing here knows of block I/O.

pub(crate) mod spawn;
pub(crate) mod task;
pub(crate) mod thread;
pub(crate) mod timer;
