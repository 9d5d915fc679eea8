// SPDX-License-Identifier: GPL-2.0

//! One module for each command.

pub mod advise;
mod args;
pub mod boot;
pub mod check;
pub mod create;
pub mod flush;
pub mod freeze;
pub mod generate;
pub mod list;
pub mod metrics;
pub mod mirror;
pub mod pin;
pub mod reattach;
pub mod remove;
pub mod serve_memory;
pub mod set;
pub mod start;
pub mod status;
pub mod stop;
pub mod takeover;
pub mod tier;
pub mod top;
pub mod udev;
pub mod verify;
pub mod warm;
