// SPDX-License-Identifier: GPL-2.0

//! Tests that run rcachectl against a mock of sysfs. The guest tests in `qemu/tests` run rcachectl
//! against the real module.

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
