// SPDX-License-Identifier: GPL-2.0

//! What a user asks for: a cache with its mirror and its tier, and the checks that those must pass.

pub mod attach;
pub mod endpoint;
pub mod mounted;
pub mod protection;
pub mod spec;
pub mod tier_device;
