// SPDX-License-Identifier: GPL-2.0

//! Checks that a tier device or a mirror is safe for its disk. Neither may hold an encrypted disk's
//! data unencrypted, and a mirror must survive a crash of this machine.

use std::fs::File;

use anyhow::Result;

use super::endpoint::Endpoint;
use crate::base::error::fail;
use crate::base::{host, syscalls};
use crate::cache::Cache;
use crate::system::block::Block;

fn encrypts(block: &Block) -> bool {
    let target = || {
        let control = File::open(host::path("/dev/mapper/control")).ok()?;
        syscalls::first_target(&control, block.number()?).ok()
    };
    block.attribute("dm").exists() && target().is_some_and(|target| target == "crypt")
}

/// Whether `block` is a dm-crypt device, or has one anywhere below it.
pub fn is_encrypted(block: &Block) -> bool {
    encrypts(block) || block.below().iter().any(is_encrypted)
}

/// Whether all data written to `block` ends up either encrypted or in this machine's RAM. RAM
/// counts as safe because the cache holds the unencrypted data there anyway.
fn is_protected(block: &Block) -> bool {
    let below = block.below();
    encrypts(block) || block.is_local_ram() || !below.is_empty() && below.iter().all(is_protected)
}

/// Fails if `disk` is encrypted and `endpoint` would store its data unencrypted. A memory server
/// always counts as unencrypted.
pub fn check(disk: &Block, tier_device: &Endpoint) -> Result<()> {
    let is_safe = match tier_device {
        Endpoint::Device(path) => Block::open(path).as_ref().map_or(true, is_protected),
        Endpoint::Server(_) => false,
    };
    if !is_safe && is_encrypted(disk) {
        fail!("{disk} is encrypted, but {tier_device} would hold its data in the clear";
            "encrypt that device too, or cache the device below the encryption and open \
            /dev/rcacheN with cryptsetup");
    }
    Ok(())
}

fn is_in_local_ram(block: &Block) -> bool {
    block.is_local_ram() || block.below().iter().any(is_in_local_ram)
}

/// Fails if `mirror` is in this machine's RAM, or would store the data of an encrypted `disk`
/// unencrypted.
pub fn check_mirror(disk: &Block, mirror: &Endpoint) -> Result<()> {
    if matches!(mirror, Endpoint::Device(path) if Block::open(path).is_ok_and(|it| is_in_local_ram(&it)))
    {
        fail!("{mirror} is this machine's RAM, so a crash would lose what was flushed";
            "mirror to another machine or to an SSD, or do without a mirror");
    }
    check(disk, mirror)
}

/// Fails if the backing device of `cache` is encrypted and `endpoint` would store its data
/// unencrypted.
pub fn check_tier_device(cache: &Cache, tier_device: &Endpoint) -> Result<()> {
    cache
        .backing()
        .map_or(Ok(()), |disk| check(&disk, tier_device))
}
