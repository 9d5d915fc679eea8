// SPDX-License-Identifier: GPL-2.0

//! Tests of the engine on the host. They share one binary, so that it is compiled once.

mod bytes;
mod control;
mod drain;
mod fencing;
mod log;
mod log_room;
mod losses;
mod metadata;
mod persistence;
mod seeds;
mod simulation;
mod threads;
mod tree;
