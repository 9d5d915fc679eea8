// SPDX-License-Identifier: GPL-2.0

//! Wrappers over the block layer's objects.

pub(crate) mod bdev;
pub(crate) mod lockdep;
pub(crate) mod partitions;
pub(crate) mod plug;
pub(crate) mod pr;
pub(crate) mod request;
pub(crate) mod tags;
