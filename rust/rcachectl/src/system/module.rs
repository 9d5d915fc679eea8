// SPDX-License-Identifier: GPL-2.0

//! Loads the kernel module, and locks its control directory.

use std::fs::File;

use anyhow::{Context, Result};

use crate::base::error::fail;
use crate::base::{host, syscalls};

pub const CONTROL: &str = "/sys/kernel/rcache";

pub fn is_loaded() -> bool {
    host::path(CONTROL).exists()
}

pub fn load() -> Result<()> {
    if is_loaded() {
        return Ok(());
    }
    let Err(error) = host::modprobe(&["rcache"]) else {
        return Ok(());
    };
    let cause = error.to_string();
    let hint = if cause.contains("Key was rejected") {
        "Secure Boot does not know the module's key; enrol it with mokutil --import"
    } else if cause.contains("not permitted") {
        "run this command as root"
    } else {
        "build the module for this kernel: rcachectl check --module says how"
    };
    fail!("cannot load the rcache module: {cause}"; "{hint}")
}

/// Takes an exclusive `flock` on `/sys/kernel/rcache`. Other rcachectl processes that call this
/// wait until the returned file is dropped.
pub fn lock_control() -> Result<File> {
    let control = File::open(host::path(CONTROL)).context(CONTROL)?;
    syscalls::lock(&control).context(CONTROL)?;
    Ok(control)
}
