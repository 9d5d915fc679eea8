// SPDX-License-Identifier: GPL-2.0

//! Steps that several commands share. Nothing here parses arguments.

pub mod create;
pub mod export;
pub mod mirror;
pub mod remove;
pub mod start;
pub mod stop;
pub mod tier;
