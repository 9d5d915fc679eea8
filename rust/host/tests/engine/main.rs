// SPDX-License-Identifier: GPL-2.0

//! Tests of the engine in user space. They share one binary, so that the engine's generic code is compiled only once.

mod bytes;
mod control;
mod drain;
mod fencing;
mod log;
mod log_space;
mod losses;
mod metadata;
mod persistence;
mod seeds;
mod simulation;
mod threads;
mod tree;
