// SPDX-License-Identifier: GPL-2.0

//! Readers and writers of the formats that rcache stores on devices and in files.

pub mod hot_list;
pub mod mirror_log;
pub mod notes;
pub mod pr_key;
