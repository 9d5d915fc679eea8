// SPDX-License-Identifier: GPL-2.0

//! The cache of rcache, independent of the kernel.

#![cfg_attr(not(MODULE), no_std)]
