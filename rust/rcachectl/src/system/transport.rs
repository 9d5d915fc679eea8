// SPDX-License-Identifier: GPL-2.0

//! The services that keep a block device connected. A cache must have drained before they stop.
//!
//! Being ordered after a unit that is not installed has no effect, so these lists have the names
//! of every distribution.

use std::fs;

use super::block::Block;
use crate::base::host;

/// Those that start before the local file systems.
pub const LOCAL: &[&str] = &["multipathd.service"];

/// Those that start later. A unit that precedes the local file systems cannot wait for them.
const LATE: &[&str] = &[
    "iscsid.service",
    "iscsiuio.service",
    // Debian logs in and out with the first. Red Hat has one unit for each.
    "open-iscsi.service",
    "iscsi.service",
    "iscsi-shutdown.service",
    "fcoe.service",
    "nvmf-autoconnect.service",
    "nvmf-connect-nbft.service",
    "nvmefc-boot-connections.service",
    "stacd.service",
    "nbd-client.service",
    "rbdmap.service",
    // When it stops, it takes the multipath devices and the logical volumes down.
    "blk-availability.service",
];

/// All of them, with an instance of `nbd@.service` for each device in `/etc/nbdtab`.
pub fn all() -> Vec<String> {
    let table = host::read(host::path("/etc/nbdtab")).unwrap_or_default();
    let devices = table
        .lines()
        .filter_map(|line| line.split_whitespace().next());
    let fixed = LOCAL.iter().chain(LATE).map(|unit| unit.to_string());
    fixed.chain(devices.filter_map(nbd_unit)).collect()
}

/// The unit that connects `nbdN` or `/dev/nbdN`, or the disk of such a partition.
pub fn nbd_unit(device: &str) -> Option<String> {
    let rest = device.trim_start_matches("/dev/").strip_prefix("nbd")?;
    let number: u32 = rest.split('p').next()?.parse().ok()?;
    Some(format!("nbd@nbd{number}.service"))
}

/// Whether a device, or any below it, is reached by iSCSI, NBD, RBD or NVMe over a network.
pub fn needs_network(block: &Block) -> bool {
    let disk = block.disk();
    let device = fs::canonicalize(disk.attribute("device")).unwrap_or_default();
    let is_iscsi = device
        .ancestors()
        .any(|dir| dir.join("iscsi_session").exists());
    // The device of an NVMe disk is its controller, or a subsystem that lists its controllers.
    let controllers = host::names(&device)
        .into_iter()
        .map(|name| device.join(name));
    let is_fabric = controllers.chain([device.clone()]).any(|dir| {
        host::read(dir.join("transport")).is_ok_and(|kind| kind == "tcp" || kind == "rdma")
    });
    let lower = host::names(disk.attribute("slaves"));
    let mut lower = lower.iter().filter_map(|name| Block::named(name));
    let is_remote = ["nbd", "rbd"].iter().any(|it| disk.name().starts_with(it));
    is_iscsi || is_fabric || is_remote || lower.any(|lower| needs_network(&lower))
}
