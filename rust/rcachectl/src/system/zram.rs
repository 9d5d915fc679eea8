// SPDX-License-Identifier: GPL-2.0

//! Compressed RAM for a tier: zram devices that rcachectl sets up, and removes again.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use rcache_engine::format::tier::LABEL;

use super::block::Block;
use crate::base::error::{fail, warn, Failure};
use crate::base::size::{human, MIB};
use crate::base::{host, syscalls};

/// Holds a marker file for each zram device that rcachectl has set up. The file contains the
/// device's `diskseq`, because an unrelated device may later get the same name.
const MARKERS: &str = "/run/rcache/zram";
/// The highest compression ratio that a device is sized for: its `disksize` is 8 times the memory
/// that it may use.
const BEST_RATIO: u64 = 8;
/// zram's own table takes 16 bytes for each 4 KiB of `disksize`, which comes to 1/32 of the
/// device's memory.
const TABLE_SHARE: u64 = 4096 / 16 / BEST_RATIO;
/// How long to retry a removal that fails with `EBUSY`. udev opens a device for a moment after each
/// change.
const BUSY_TIMEOUT: Duration = Duration::from_secs(3);

/// A zram device's uncompressed data, memory use and memory limit, from its `mm_stat`.
#[derive(Clone, Copy)]
pub struct Usage {
    pub data_bytes: u64,
    pub memory_bytes: u64,
    pub limit_bytes: u64,
}

impl Usage {
    pub fn of(node: &str) -> Option<Self> {
        let text = host::read(named(node)?.attribute("mm_stat")).ok()?;
        let number = |at| text.split_whitespace().nth(at)?.parse().ok();
        Some(Self {
            data_bytes: number(0)?,
            memory_bytes: number(2)?,
            limit_bytes: number(3)?,
        })
    }
}

fn named(node: &str) -> Option<Block> {
    Block::named(
        node.strip_prefix("/dev/")
            .filter(|name| name.starts_with("zram"))?,
    )
}

fn disk_bytes(memory: u64) -> u64 {
    // Add 1 MiB for the tier's header.
    memory.saturating_mul(BEST_RATIO) / MIB * MIB + MIB
}

/// Whether rcachectl has set up the zram device `node`. If `memory` is given, the device must also
/// have been sized for that many bytes of RAM.
pub fn is_ours(node: &str, memory: Option<u64>) -> bool {
    named(node).is_some_and(|block| {
        let marker = host::read(Path::new(MARKERS).join(block.name())).ok();
        let size = host::read_number(block.attribute("disksize")).ok();
        marker.is_some()
            && marker == host::read(block.attribute("diskseq")).ok()
            && memory.is_none_or(|memory| size == Some(disk_bytes(memory)))
    })
}

/// Sets up a zram device that uses at most `memory` bytes of RAM, and passes the device to
/// `attach`. If `attach` fails, the device is removed again.
pub fn create_for(memory: u64, attach: impl FnOnce(&Block) -> Result<()>) -> Result<Block> {
    let total = host::memory("MemTotal")?;
    if !(MIB..total).contains(&memory) {
        fail!("compressed RAM takes from 1M to less than the machine's {}", human(total);
            "give a size such as zram:2G or zram:25%");
    }
    host::modprobe(&["zram"])?;
    // A cache that was removed through sysfs leaves its zram device behind, so remove such devices
    // now. The kernel refuses to remove any that are still in use.
    for name in host::names(MARKERS) {
        let _ = remove(&format!("/dev/{name}"), Duration::ZERO);
    }
    let number = host::read("/sys/class/zram-control/hot_add")?;
    let block = Block::named(&format!("zram{number}")).context("the new zram device has gone")?;
    let set_up = || {
        let limit = (memory - memory / TABLE_SHARE) / 4096 * 4096;
        host::write(block.attribute("mem_limit"), &limit.to_string())?;
        attach(&block)
    };
    // `EBUSY` here means that another program has found the new device unused and has set it up.
    // The device is then that program's, and must not be removed.
    match host::write(block.attribute("disksize"), &disk_bytes(memory).to_string()) {
        Err(taken) if taken.is(libc::EBUSY) => return Err(taken.hint("try again").into()),
        sized => (sized.map_err(Into::into).and_then(|()| set_up()))
            .inspect_err(|_| hot_remove(&block, BUSY_TIMEOUT).unwrap_or_else(warn))?,
    }
    let marker = Path::new(MARKERS).join(block.name());
    host::replace_public(&marker, &host::read(block.attribute("diskseq"))?)?;
    Ok(block)
}

/// Removes the zram device `node` after a cache has stopped using it. Does nothing unless rcachectl
/// set the device up.
pub fn release(node: &str) {
    remove(node, BUSY_TIMEOUT).unwrap_or_else(warn);
}

fn remove(node: &str, timeout: Duration) -> Result<()> {
    if let Some(block) = named(node).filter(|_| is_ours(node, None)) {
        // Remove the device only if it still has the tier's label. Somebody may have reset the
        // device and used it for something else.
        if has_label(&block) {
            hot_remove(&block, timeout)?;
        }
        let _ = fs::remove_file(host::path(MARKERS).join(block.name()));
    }
    Ok(())
}

fn has_label(block: &Block) -> bool {
    let mut head = [0; LABEL.len()];
    let read = |mut file: File| {
        syscalls::forget_cached(&file);
        file.read_exact(&mut head)
    };
    File::open(host::path(block.node())).and_then(read).is_ok() && head == LABEL
}

fn hot_remove(block: &Block, timeout: Duration) -> Result<()> {
    let name = block.name();
    let attempt = || {
        host::write(
            "/sys/class/zram-control/hot_remove",
            name.trim_start_matches("zram"),
        )
    };
    let is_busy = |result: &Result<_, Failure>| result.as_ref().is_err_and(|it| it.is(libc::EBUSY));
    host::poll(timeout, || {
        Some(attempt()).filter(|result| !is_busy(result))
    })
    .unwrap_or_else(attempt)
    .with_context(|| format!("cannot remove {block}"))
}
