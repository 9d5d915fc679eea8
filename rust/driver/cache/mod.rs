// SPDX-License-Identifier: GPL-2.0

//! The life of a cache, from creation to removal, and its files in sysfs.

mod attributes;
mod drain;
pub(crate) mod last_error;
mod lifecycle;
pub(crate) mod power;
pub(crate) mod registry;
