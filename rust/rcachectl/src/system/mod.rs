// SPDX-License-Identifier: GPL-2.0

//! This machine's block devices, kernels and modules.

pub mod block;
pub mod kernels;
pub mod module;
pub mod pr;
pub mod tag;
pub mod transport;
pub mod volumes;
pub mod writers;
pub mod zram;
