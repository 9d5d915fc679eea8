// SPDX-License-Identifier: GPL-2.0

//! Generates systemd dependencies from the configuration file.
//!
//! The units themselves are fixed templates. The generated links and drop-ins say which instances
//! start at boot, what each instance waits for, and which mounts wait for it.

use std::collections::BTreeSet;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::{fs, io};

use anyhow::Result;

use crate::base::host;
use crate::cache::{parse_id, Cache};
use crate::config::{CacheEntry, Config, Entry, Item, DEFAULT_PATH};
use crate::fabric::address::Address;
use crate::setup::endpoint::Endpoint;
use crate::system::transport;

const UNIT_DIR: &str = "/usr/lib/systemd/system";
const NETWORK: &str = "Wants=network-online.target\nAfter=network-online.target\n";

pub fn generate(config: &Config, dir: &Path) -> io::Result<()> {
    for entry in &config.entries {
        let name = &entry.name;
        let (template, target) = match &entry.item {
            Item::Export(_) => ("rcache-export", "multi-user"),
            Item::Cache(cache) => {
                drop_in(
                    dir,
                    &format!("rcache@{name}"),
                    &dependencies(config, name, cache),
                )?;
                if !cache.tiers.is_empty() {
                    drop_in(
                        dir,
                        &format!("rcache-tiers@{name}"),
                        &tier_dependencies(config, cache),
                    )?;
                }
                (
                    "rcache",
                    if cache.network {
                        "remote-fs"
                    } else {
                        "local-fs"
                    },
                )
            }
        };
        if entry.auto {
            enable(dir, template, name.trim_start_matches("export."), target)?;
        }
    }
    // A manual table or an export suggests a cluster. The resource agent writes back its caches
    // while Pacemaker stops, so Pacemaker has to stop before the transport services do.
    let is_export = |entry: &Entry| matches!(entry.item, Item::Export(_));
    if config
        .entries
        .iter()
        .any(|entry| !entry.auto || is_export(entry))
    {
        let disks = config
            .disks
            .iter()
            .map(|configured| Endpoint::Device(configured.backing.clone()));
        drop_in(dir, "pacemaker", &after_transport_services(config, disks))?;
    }
    // Also enable the unit of a table that has a mistake. The unit then fails at boot, which makes
    // the mistake visible.
    for configured in config
        .disks
        .iter()
        .filter(|configured| parse_id(&configured.table).is_some())
    {
        if config.check(Some(&configured.table)).is_err() {
            enable(dir, "rcache", &configured.table, "local-fs")?;
        }
    }
    Ok(())
}

/// Returns an `After=` line with all transport services, and with the NBD units and local exports
/// that provide `endpoints`. systemd stops units in reverse order, so a unit with this line stops
/// before any of those.
fn after_transport_services(config: &Config, endpoints: impl Iterator<Item = Endpoint>) -> String {
    let export_at = |address: &Address| {
        config.entries.iter().find_map(|entry| match &entry.item {
            Item::Export(export) if export.listen == *address => Some(format!(
                "rcache-export@{}.service",
                entry.name.trim_start_matches("export.")
            )),
            _ => None,
        })
    };
    let mut units = BTreeSet::from_iter(transport::all());
    units.extend(endpoints.filter_map(|endpoint| match endpoint {
        Endpoint::Device(path) => transport::nbd_unit(path.to_str()?),
        Endpoint::Server(address) => export_at(&address),
    }));
    format!("After={}\n", Vec::from_iter(units).join(" "))
}

fn tier_dependencies(config: &Config, cache: &CacheEntry) -> String {
    let mut text = after_transport_services(config, cache.tier_endpoints().cloned());
    if cache
        .tier_endpoints()
        .any(|tier| matches!(tier, Endpoint::Server(_)))
    {
        text += NETWORK;
    }
    text
}

fn dependencies(config: &Config, name: &str, cache: &CacheEntry) -> String {
    let devices: Vec<_> = cache.spec.devices().map(|path| device_unit(path)).collect();
    // The backing device is required, but the mirror is only wanted: after a clean stop, the cache
    // can start without its mirror.
    let mut text = String::new();
    for (relation, device) in ["Requires", "Wants"].into_iter().zip(devices) {
        text += &format!("{relation}={device}\nAfter={device}\n");
    }

    // Start the cache before the mounts. systemd then also stops the cache after they are
    // unmounted.
    let mounts = if cache.network {
        "remote-fs-pre.target"
    } else {
        "local-fs-pre.target"
    };
    text += &format!("Wants={mounts}\nBefore={mounts}\n");
    if cache.network {
        text += NETWORK;
        let disk = Endpoint::Device(cache.spec.backing.clone());
        let others = cache
            .spec
            .mirror
            .iter()
            .chain(cache.tier_endpoints())
            .cloned();
        text += &after_transport_services(config, others.chain([disk]));
    } else {
        text += &format!("After={}\n", transport::LOCAL.join(" "));
    }
    if cache.spec.trusts_tiers || cache.spec.mirror.is_some() {
        // Starting this cache deletes its notes in `/etc`, so the root file system must be writable
        // first.
        text += "After=systemd-remount-fs.service\n";
    }
    if cache.warm {
        text += &format!("Wants=rcache-warm@{name}.service\n");
    }
    if !cache.tiers.is_empty() {
        text += &format!("Wants=rcache-tiers@{name}.service\n");
    }
    text
}

fn drop_in(dir: &Path, service: &str, lines: &str) -> io::Result<()> {
    let dir = dir.join(format!("{service}.service.d"));
    fs::create_dir_all(&dir)?;
    fs::write(
        dir.join("50-rcache.conf"),
        format!("# Made from rcache.toml\n[Unit]\n{lines}"),
    )
}

fn enable(dir: &Path, template: &str, instance: &str, target: &str) -> io::Result<()> {
    let dir = dir.join(format!("{target}.target.wants"));
    fs::create_dir_all(&dir)?;
    let link = dir.join(format!("{template}@{instance}.service"));
    match symlink(format!("{UNIT_DIR}/{template}@.service"), link) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        result => result,
    }
}

/// Returns the name of the device unit for `path`, as `systemd-escape --path --suffix=device`
/// would.
fn device_unit(path: &Path) -> String {
    let escape = |part: &std::ffi::OsStr| -> String {
        let byte = |&byte: &u8| match byte {
            b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b':' | b'_' | b'.' => char::from(byte).into(),
            _ => format!("\\x{byte:02x}"),
        };
        part.as_encoded_bytes().iter().map(byte).collect()
    };
    let parts: Vec<_> = path.iter().skip(1).map(escape).collect();
    format!("{}.device", parts.join("-"))
}

/// Reloads systemd and starts the unit of a cache that has just been saved in `/etc/rcache.toml`,
/// so that systemd stops the cache at the next shutdown. Does nothing for another file, or without
/// systemd.
pub fn hand_to_systemd(config: &Config, cache: &Cache) -> Result<()> {
    if config.path == Path::new(DEFAULT_PATH) && host::path("/run/systemd/system").exists() {
        host::run("systemd", "systemctl", &["daemon-reload"])?;
        host::run(
            "systemd",
            "systemctl",
            &["start", &format!("rcache@{cache}.service")],
        )?;
    }
    Ok(())
}
