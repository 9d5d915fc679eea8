// SPDX-License-Identifier: GPL-2.0

//! Stops a cache, even one that is in use.

use anyhow::Result;

use super::{mirror, remove};
use crate::base::error::has_errno;
use crate::cache::settings::Setting;
use crate::cache::Cache;
use crate::pair::monitor;

/// Removes the cache `name` if it exists. A cache that is in use stays, but leaves `writeback` mode
/// and detaches its mirror, so that the disk has all the data.
pub fn stop_cache(name: &str) -> Result<()> {
    let Some(cache) = Cache::named(name) else {
        return Ok(());
    };
    match remove::remove(&cache, false) {
        Err(error) if has_errno(&error, libc::EBUSY) => {
            if cache.read("mode")? == "writeback" {
                cache.set(&Setting::new("mode", "writethrough")?)?;
            }
            monitor::detach_and_record(&cache, || mirror::detach(&cache))?;
            println!("{cache} is in use, so it stays, with no dirty data.");
            Ok(())
        }
        result => result,
    }
}
