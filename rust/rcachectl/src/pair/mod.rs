// SPDX-License-Identifier: GPL-2.0

//! A pair: two nodes that share a disk. One node at a time, the *owner*, runs the cache, and
//! mirrors it to an export of the other node. Each node calls the other its *partner*.

pub mod choice;
pub mod monitor;
pub mod partner;
pub mod start;
