// SPDX-License-Identifier: GPL-2.0

//! What the boot needs: systemd dependencies, and a way to go on without a cache.

pub mod bypass;
pub mod systemd;
