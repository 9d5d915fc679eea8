// SPDX-License-Identifier: GPL-2.0

//! Serves RAM to other machines and connects to their RAM, through Linux's NVMe over Fabrics.

pub mod address;
pub mod client;
pub mod export;
pub mod history;
pub mod published;
mod ram_disk;

use std::path::Path;

use anyhow::Result;

use crate::base::error::fail;
use crate::base::host;

/// The start of the NQN of every NVMe subsystem that `serve-memory` creates.
const NQN_PREFIX: &str = "nqn.2026-12.rcache:";

/// Reads a DH-HMAC-CHAP secret, for NVMe in-band authentication, from `file`.
fn read_secret(file: &Path) -> Result<String> {
    let secret = host::read(file)?;
    if !secret.starts_with("DHHC-1:") {
        fail!("{} holds no DH-HMAC-CHAP secret", file.display();
            "make one with nvme gen-dhchap-key");
    }
    Ok(secret)
}
