// SPDX-License-Identifier: GPL-2.0

//! Transport services: the systemd units that keep a block device connected, such as iscsid. At
//! shutdown, a cache must write back its dirty data before they stop.
//!
//! systemd ignores `After=` for a unit that is not installed, so the lists hold the unit names of
//! every distribution.

use std::fs;

use super::block::Block;
use crate::base::host;

/// The transport services that start before the local file systems are mounted.
pub const LOCAL: &[&str] = &["multipathd.service"];

/// The transport services that start after the local file systems are mounted. A unit that is
/// ordered before the local file systems cannot wait for these services without making a cycle.
const LATE: &[&str] = &[
    "iscsid.service",
    "iscsiuio.service",
    // On Debian, `open-iscsi.service` logs in to targets and out again. Red Hat logs in with
    // `iscsi.service` and out with `iscsi-shutdown.service`.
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
    // Stopping this service deactivates multipath devices and logical volumes.
    "blk-availability.service",
];

/// Returns all transport services, including an instance of `nbd@.service` for each device in
/// `/etc/nbdtab`.
pub fn all() -> Vec<String> {
    let table = host::read(host::path("/etc/nbdtab")).unwrap_or_default();
    let devices = table
        .lines()
        .filter_map(|line| line.split_whitespace().next());
    let fixed = LOCAL.iter().chain(LATE).map(|unit| unit.to_string());
    fixed.chain(devices.filter_map(nbd_unit)).collect()
}

/// Returns the `nbd@.service` instance that connects `device`, which is `nbdN`, `/dev/nbdN` or a
/// partition of either. Returns `None` for other devices.
pub fn nbd_unit(device: &str) -> Option<String> {
    let rest = device.trim_start_matches("/dev/").strip_prefix("nbd")?;
    let number: u32 = rest.split('p').next()?.parse().ok()?;
    Some(format!("nbd@nbd{number}.service"))
}

/// Whether `block`, or any device below it, is reached by iSCSI, NBD, RBD, or NVMe over TCP or
/// RDMA.
pub fn needs_network(block: &Block) -> bool {
    let disk = block.disk();
    let device = fs::canonicalize(disk.attribute("device")).unwrap_or_default();
    let is_iscsi = device
        .ancestors()
        .any(|dir| dir.join("iscsi_session").exists());
    // The `device` link of an NVMe disk points to its controller or, with native multipath, to a
    // subsystem directory that contains the controllers. Check both.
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
