// SPDX-License-Identifier: GPL-2.0

//! `rcachectl tier`

use anyhow::{Context, Result};
use serde::Serialize;

use crate::base::error::{fail, HintOn};
use crate::base::output;
use crate::base::size::human;
use crate::cache::status::TierStatus;
use crate::cache::Cache;
use crate::fabric::client::Credentials;
use crate::ops::tier;
use crate::setup::endpoint::{disconnect, Endpoint};
use crate::setup::tier_device::TierDevice;

/// Use other machines' RAM, compressed RAM or an SSD for what does not fit in RAM
#[derive(clap::Subcommand)]
pub enum Command {
    /// Add devices to a cache's tier, connecting to servers first
    ///
    /// A device is overwritten, so its first MiB must be blank or carry rcache's tier header.
    Add {
        #[command(flatten)]
        target: Devices,
        /// Keep the devices' contents across a clean stop. Each page is compared with the disk
        /// before its first use
        #[arg(long)]
        persistent: bool,
        #[command(flatten)]
        credentials: Credentials,
    },
    /// Remove devices from a cache's tier, and disconnect from their servers
    Remove(Devices),
    /// List the tier's devices
    List {
        /// [default: all]
        cache: Option<String>,
        /// Print JSON, with sizes in bytes
        #[arg(long)]
        json: bool,
    },
}

#[derive(clap::Args)]
pub struct Devices {
    cache: String,
    /// A block device, a server given as [rdma://]HOST[:PORT], or zram:SIZE for compressed RAM that
    /// uses at most SIZE
    #[arg(value_name = "DEVICE|ADDRESS", required = true)]
    tier_devices: Vec<TierDevice>,
}

#[derive(Serialize)]
struct Row {
    cache: String,
    #[serde(flatten)]
    tier_device: TierStatus,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Add {
                target,
                persistent,
                credentials,
            } => {
                let cache = Cache::find(&target.cache)?;
                target.tier_devices.iter().try_for_each(|tier_device| {
                    tier::add(&cache, tier_device, &credentials, persistent)
                })
            }
            Self::Remove(target) => {
                let cache = Cache::find(&target.cache)?;
                target
                    .tier_devices
                    .iter()
                    .try_for_each(|tier_device| remove(&cache, tier_device))
            }
            Self::List { cache, json } => list(&Cache::select(&cache)?, json),
        }
    }
}

fn remove(cache: &Cache, tier_device: &TierDevice) -> Result<()> {
    let list = format!("rcachectl tier list {cache} shows the members");
    let node = match tier_device {
        TierDevice::Endpoint(endpoint) => match (endpoint.present(), endpoint) {
            (Ok(Some(block)), _) => block.to_string(),
            // The device has vanished, but the module still lists it under its old name. Use the
            // path as the user gave it.
            (Err(_), Endpoint::Device(_)) => tier_device.to_string(),
            (Err(error), _) => return Err(error),
            (Ok(None), _) => fail!("there is no connection to {tier_device}"; "{list}"),
        },
        TierDevice::Zram(_) => {
            let mut tier_devices = TierStatus::all(cache)?;
            match tier_device.find_in(&tier_devices)? {
                Some(place) => tier_devices.swap_remove(place).device,
                None => fail!("{cache} has no member {tier_device}"; "{list}"),
            }
        }
    };
    let result = cache
        .write("tier_remove", &node)
        .hint_on(libc::ENODEV, list);
    result.with_context(|| format!("cannot remove {tier_device} from {cache}"))?;
    disconnect(&node);
    Ok(())
}

fn list(caches: &[Cache], json: bool) -> Result<()> {
    let mut rows = Vec::new();
    for cache in caches {
        let tier_devices = TierStatus::all(cache)?.into_iter();
        rows.extend(tier_devices.map(|tier_device| Row {
            cache: cache.to_string(),
            tier_device,
        }));
    }
    if json {
        return output::json(&rows);
    }
    let lines = rows.iter().map(|Row { cache, tier_device }| {
        let TierStatus {
            device,
            state,
            hits,
            errors,
            ..
        } = tier_device;
        let server = tier_device.address.as_deref().unwrap_or("-");
        let (size, used) = (
            human(tier_device.capacity_bytes),
            human(tier_device.used_bytes),
        );
        format!("{cache}\t{device}\t{server}\t{size}\t{used}\t{hits}\t{errors}\t{state}")
    });
    let header = "CACHE\tDEVICE\tSERVER\tSIZE\tUSED\tHITS\tERRORS\tSTATE";
    output::table([header.into()].into_iter().chain(lines))
}
