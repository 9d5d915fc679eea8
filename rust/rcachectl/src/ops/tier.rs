// SPDX-License-Identifier: GPL-2.0

//! Adds a device to a cache's tier.

use anyhow::Result;

use crate::base::size::human;
use crate::cache::status::TierStatus;
use crate::cache::Cache;
use crate::fabric::client::Credentials;
use crate::setup::tier_device::TierDevice;

pub fn add(
    cache: &Cache,
    tier_device: &TierDevice,
    credentials: &Credentials,
    persistent: bool,
) -> Result<()> {
    let block = tier_device.add_to(cache, credentials, persistent)?;
    let size = match tier_device {
        TierDevice::Endpoint(_) => human(block.span()?.length),
        TierDevice::Zram(size) => format!("at most {} of RAM", human(size.bytes()?)),
    };
    println!("Added {block}, {size}, to the tier of {cache}.");
    let is_it = |tier: &TierStatus| tier.device == block.to_string();
    match TierStatus::all(cache)?
        .into_iter()
        .find(is_it)
        .filter(|_| persistent)
    {
        Some(TierStatus {
            restored_bytes: 0, ..
        }) => println!("It starts empty; dmesg says why."),
        Some(tier) => println!(
            "It starts with {} from the last stop, which is served as it is checked.",
            human(tier.restored_bytes)
        ),
        None => {}
    }
    Ok(())
}
