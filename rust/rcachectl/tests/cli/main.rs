// SPDX-License-Identifier: GPL-2.0

//! Runs the program on a mock of sysfs. The guest tests run it on the module.

mod binary_traces;
mod boot;
mod check;
mod config;
mod kernels;
mod machine;
mod reports;
mod requests;
mod simulate;
mod spellings;
mod tables;
mod takeover;
