// SPDX-License-Identifier: GPL-2.0

//! A pair of nodes on one disk, each of which serves the export that the other logs to.

pub mod choice;
pub mod monitor;
pub mod partner;
pub mod start;
