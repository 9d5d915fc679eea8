// SPDX-License-Identifier: GPL-2.0

//! What the key of a disk's persistent reservation says. `Documentation/formats.md` lists its bits.
//!
//! This only tells where to look for a log. The module reads the key again when it takes the disk.

use std::fs::File;

use crate::base::host;
use crate::system::block::Block;
use crate::system::pr;

const TAG: u64 = 0x72;
const GENERATION_BITS: u64 = ((1 << 40) - 1) << 16;
const NEEDS_NO_LOG: u64 = 1;

/// The hint for a disk whose reservation was made by a program other than rcache.
pub const FOREIGN_HINT: &str = "leave that reservation alone: it may be what fences the nodes, \
    as with fence_scsi and fence_mpath. Once the other node is known to be off or shut out, \
    give --reservations off, and to takeover also --peer-is-down. In the configuration file and \
    for the resource agent that is reservations=off, and for the agent also stonith=true";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PrKey(pub u64);

impl PrKey {
    /// Reads the key that holds the reservation of `disk`. Returns `None` if the disk is not
    /// reserved, does not support reservations or does not answer.
    pub fn of(disk: &Block) -> Option<Self> {
        // Skip device-mapper devices other than multipath maps. A logical volume would pass the
        // command down, and report the reservation of the whole disk below it.
        let uuid = host::read(disk.attribute("dm/uuid"));
        if uuid.is_ok_and(|uuid| !uuid.starts_with("mpath-")) {
            return None;
        }
        let file = File::open(host::path(disk.node())).ok()?;
        pr::holder_key(&file).ok()?.map(Self)
    }

    pub fn is_rcaches(self) -> bool {
        self.0 >> 56 == TAG
    }

    pub fn needs_no_log(self) -> bool {
        self.0 & NEEDS_NO_LOG != 0
    }

    /// Whether the disk needs the log of this generation.
    pub fn names(self, generation: u64) -> bool {
        !self.needs_no_log() && (self.0 ^ generation) & GENERATION_BITS == 0
    }
}
