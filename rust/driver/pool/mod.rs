// SPDX-License-Identifier: GPL-2.0

//! The pools of pages that caches use, and how they give memory back to the kernel.

pub(crate) mod list;
#[allow(unsafe_code)]
mod shrinker;
