// SPDX-License-Identifier: GPL-2.0

//! Reads the key of a disk's persistent reservation. The engine's [`PrKey`] decodes the key.
//!
//! rcachectl uses the key only to find the right log and to explain errors. The module reads the
//! key again when it takes the disk.

use std::fs::File;

use rcache_engine::format::pr_key::PrKey;

use crate::base::host;
use crate::system::block::Block;
use crate::system::pr;

/// The hint for a disk whose reservation was made by a program other than rcache.
pub const FOREIGN_HINT: &str = "leave that reservation alone: it may be what fences the nodes, \
    as with fence_scsi and fence_mpath. Once the other node is known to be off or shut out, \
    give --reservations off, and to takeover also --peer-is-down. In the configuration file and \
    for the resource agent that is reservations=off, and for the agent also stonith=true";

/// Reads the key that holds the reservation of `disk`. Returns `None` if the disk is not
/// reserved, does not support reservations or does not answer.
pub fn read(disk: &Block) -> Option<PrKey> {
    // Skip device-mapper devices other than multipath maps. A logical volume would pass the
    // command down, and report the reservation of the whole disk below it.
    let uuid = host::read(disk.attribute("dm/uuid"));
    if uuid.is_ok_and(|uuid| !uuid.starts_with("mpath-")) {
        return None;
    }
    let file = File::open(host::path(disk.node())).ok()?;
    pr::holder_key(&file).ok()?.map(PrKey)
}
