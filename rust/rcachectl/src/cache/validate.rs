// SPDX-License-Identifier: GPL-2.0

//! Validates settings by a dry run, on a cache in user space that holds no data.
//!
//! That cache runs the same engine as the kernel module, so rcachectl needs no copy of each
//! setting's valid range.

use anyhow::Result;
use rcache_engine::units::MAX_SECTORS;
use rcache_host::control;
use rcache_host::ram::RamDisk;
use rcache_host::single_thread::{self, SingleThread};

use super::settings::{Setting, Value};
use crate::base::size::MIB;

/// The size of the dry run's cache. Larger values of `size` and `size_floor` are reduced to this,
/// so the dry run checks only their lower limits.
const SIZE: u64 = 16 * MIB;

/// Returns the settings that the module would refuse, each with the engine's error.
pub fn refusals(settings: &[Setting]) -> Vec<(&Setting, anyhow::Error)> {
    let outcomes = settings.iter().map(|setting| {
        // SAFETY: The cache is made, used and closed within this call.
        let outcome = unsafe { single_thread::run(attempt(setting)) };
        Some((setting, outcome.err()?))
    });
    outcomes.flatten().collect()
}

async fn attempt(setting: &Setting) -> Result<()> {
    let value = match (setting.key, setting.value) {
        ("size" | "size_floor", Value::Size(size)) => {
            size.bytes().unwrap_or(SIZE).min(SIZE).to_string()
        }
        _ => setting.sysfs_value()?,
    };
    let disk = RamDisk::null(MAX_SECTORS);
    let cache = control::create::<SingleThread>(disk, &format!("size={SIZE}")).await?;
    let outcome = control::store(&cache, setting.key, &value).await;
    control::remove(cache).await;
    Ok(outcome?)
}
