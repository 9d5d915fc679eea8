// SPDX-License-Identifier: GPL-2.0

//! Helpers that are not about caches: errors, files, sizes, output and system calls.

pub mod encoding;
pub mod error;
pub mod host;
pub mod output;
pub mod progress;
pub mod size;
pub mod spelling;
pub mod syscalls;
