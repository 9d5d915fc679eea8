// SPDX-License-Identifier: GPL-2.0

//! The systemd dependencies that follow from the configuration file.
//!
//! The units themselves are fixed templates. What is generated says which instances start, what
//! they wait for, and which mounts wait for them.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::{fs, io};

use crate::cache::parse_id;
use crate::config::{CacheEntry, Config, Item};
use crate::endpoint::Endpoint;

const UNIT_DIR: &str = "/usr/lib/systemd/system";
const NETWORK: &str = "Wants=network-online.target\nAfter=network-online.target\n";

pub fn generate(config: &Config, dir: &Path) -> io::Result<()> {
    for entry in &config.entries {
        let name = &entry.name;
        let (template, target) = match &entry.item {
            Item::Export(_) => ("rcache-export", "multi-user"),
            Item::Cache(cache) => {
                drop_in(dir, &format!("rcache@{name}"), &dependencies(name, cache))?;
                if cache
                    .tiers
                    .iter()
                    .any(|tier| matches!(tier, Endpoint::Server(_)))
                {
                    drop_in(dir, &format!("rcache-tiers@{name}"), NETWORK)?;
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
    // A table with a mistake gets a unit that fails, and so reports it.
    for claim in config
        .claims
        .iter()
        .filter(|claim| parse_id(&claim.table).is_some())
    {
        if config.check(Some(&claim.table)).is_err() {
            enable(dir, "rcache", &claim.table, "local-fs")?;
        }
    }
    Ok(())
}

fn dependencies(name: &str, cache: &CacheEntry) -> String {
    let mut devices = vec![device_unit(&cache.spec.backing)];
    if let Some(Endpoint::Device(path)) = &cache.spec.mirror {
        devices.push(device_unit(path));
    }
    let devices = devices.join(" ");
    let mut text = format!("Requires={devices}\nAfter={devices}\n");

    // Before the mounts start, and so after they have stopped.
    let mounts = if cache.network {
        "remote-fs-pre.target"
    } else {
        "local-fs-pre.target"
    };
    text += &format!("Wants={mounts}\nBefore={mounts}\n");
    if cache.network {
        text += NETWORK;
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

/// As `systemd-escape --path --suffix=device`.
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
