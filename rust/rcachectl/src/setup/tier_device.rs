// SPDX-License-Identifier: GPL-2.0

//! A device of a tier, as a user names it: a block device, a memory server or `zram:SIZE`.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result};

use super::endpoint::{explain_overwrite, Endpoint};
use super::protection;
use crate::base::error::fail;
use crate::base::size::Size;
use crate::cache::status::TierStatus;
use crate::cache::Cache;
use crate::fabric::client::Credentials;
use crate::system::block::Block;
use crate::system::zram;

#[derive(Clone, Debug, PartialEq)]
pub enum TierDevice {
    Endpoint(Endpoint),
    /// A zram device that rcachectl sets up, limited to this much RAM.
    Zram(Size),
}

impl TierDevice {
    pub fn endpoint(&self) -> Option<&Endpoint> {
        match self {
            Self::Endpoint(endpoint) => Some(endpoint),
            Self::Zram(_) => None,
        }
    }

    /// Returns the index of this device in `tier_devices`, the devices that a cache's tier has now.
    pub fn find_in(&self, tier_devices: &[TierStatus]) -> Result<Option<usize>> {
        let mut devices = tier_devices
            .iter()
            .map(|tier_device| tier_device.device.as_str());
        Ok(match self {
            Self::Endpoint(endpoint) => (endpoint.present()?)
                .and_then(|block| devices.position(|device| device == block.to_string())),
            Self::Zram(size) => {
                let memory = size.bytes()?;
                devices.position(|device| zram::is_ours(device, Some(memory)))
            }
        })
    }

    /// Adds this device to the tier of `cache`. First connects to the server, or sets up the zram
    /// device, if necessary.
    pub fn add_to(
        &self,
        cache: &Cache,
        credentials: &Credentials,
        persistent: bool,
    ) -> Result<Block> {
        let attribute = if persistent {
            "tier_add_persistent"
        } else {
            "tier_add"
        };
        let add = |block: &Block| {
            Ok(explain_overwrite(
                cache.write(attribute, &block.to_string()),
                block,
            )?)
        };
        let added = match self {
            Self::Endpoint(endpoint) => {
                protection::check_tier_device(cache, endpoint)?;
                endpoint.connect_for(credentials, |block| add(block).map(|()| block.clone()))
            }
            Self::Zram(_) if persistent => {
                fail!("compressed RAM cannot be persistent"; "add {self} without --persistent")
            }
            Self::Zram(size) => zram::create_for(size.bytes()?, add),
        };
        added.with_context(|| format!("cannot add {self} to {cache}"))
    }
}

impl FromStr for TierDevice {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().split_once(':') {
            // `zram:4420` is not a size. A plain number below 65536 is a port, on a host named
            // "zram".
            Some((kind, size))
                if kind.eq_ignore_ascii_case("zram") && size.parse::<u16>().is_err() =>
            {
                size.parse().map(Self::Zram)
            }
            _ => text.parse().map(Self::Endpoint),
        }
    }
}

impl fmt::Display for TierDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Endpoint(endpoint) => write!(f, "{endpoint}"),
            Self::Zram(size) => write!(f, "zram:{size}"),
        }
    }
}
