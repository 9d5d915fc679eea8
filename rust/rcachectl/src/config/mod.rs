// SPDX-License-Identifier: GPL-2.0

//! `/etc/rcache.toml`: the caches and exports that start at boot.

mod load;
mod parse;
pub mod review;
pub mod save;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::base::error::{fail, warn};
use crate::base::host;
use crate::fabric::export::ExportSpec;
use crate::setup::endpoint::Endpoint;
use crate::setup::spec::CacheSpec;
use crate::setup::tier_device::TierDevice;
use crate::system::block::Block;
use crate::system::kernels::Kernel;

pub const DEFAULT_PATH: &str = "/etc/rcache.toml";
/// The newest format that this program reads, and the one that it writes.
const VERSION: u32 = 1;

/// The `--config` option, which several commands share.
#[derive(clap::Args)]
pub struct ConfigPath {
    /// The configuration file
    #[arg(long = "config", value_name = "FILE", default_value = DEFAULT_PATH)]
    pub path: PathBuf,
}

/// The parts of a configuration file that could be parsed. A mistake in one table leaves the other
/// tables usable.
#[derive(Debug, Default)]
pub struct Config {
    pub path: PathBuf,
    /// The tables without mistakes.
    pub entries: Vec<Entry>,
    /// Every `backing` in the file, including those in tables with mistakes. udev must keep all
    /// these disks hidden, because a disk's newest data may be in its mirror's log.
    pub disks: Vec<ConfiguredDisk>,
    pub problems: Vec<Problem>,
}

#[derive(Debug, PartialEq)]
pub struct Entry {
    /// The table's name: `rcacheN` or `export.NAME`.
    pub name: String,
    /// Whether the cache or the export starts at boot.
    pub auto: bool,
    pub item: Item,
    /// The number of the line on which the table starts.
    pub line: usize,
    pub key_lines: Vec<(&'static str, usize)>,
}

#[derive(Debug, PartialEq)]
pub enum Item {
    Cache(CacheEntry),
    Export(ExportSpec),
}

#[derive(Debug, PartialEq)]
pub struct CacheEntry {
    pub spec: CacheSpec,
    pub tiers: Vec<TierDevice>,
    /// Whether the devices in `tiers` keep their contents across a clean stop. This never applies
    /// to zram devices.
    pub persistent: bool,
    /// Whether the hot pages are saved at shutdown and read again at boot.
    pub warm: bool,
    /// Whether the backing device or the mirror needs the network.
    pub network: bool,
    /// Whether the initramfs starts this cache, because the root file system is on it.
    pub root: bool,
}

impl CacheEntry {
    /// The tier's block devices and servers, without its zram devices.
    pub fn tier_endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        self.tiers.iter().filter_map(TierDevice::endpoint)
    }
}

/// A disk that a table names as its `backing`, whether or not the rest of the table is valid.
#[derive(Debug)]
pub struct ConfiguredDisk {
    pub table: String,
    pub backing: PathBuf,
    /// Whether the table has `root = true`. A `root` whose value cannot be parsed also counts as
    /// true.
    pub root: bool,
}

#[derive(Debug)]
pub struct Problem {
    pub line: usize,
    /// The table that the mistake makes unusable, or `None` if it makes the whole file unusable.
    pub table: Option<String>,
    pub message: String,
}

impl Config {
    /// Fails if the file has mistakes, and lists them. If `table` is given, mistakes that affect
    /// only other tables are ignored.
    pub fn check(&self, table: Option<&str>) -> Result<()> {
        let concerns = |problem: &&Problem| match (problem.table.as_deref(), table) {
            (Some(spoilt), Some(table)) => spoilt == table,
            _ => true,
        };
        self.refuse(self.problems.iter().filter(concerns))
    }

    /// Fails with `problems`, if there are any.
    pub fn refuse<'a>(&self, problems: impl IntoIterator<Item = &'a Problem>) -> Result<()> {
        let mistakes: Vec<_> = problems.into_iter().map(|it| self.describe(it)).collect();
        if !mistakes.is_empty() {
            fail!("{}", mistakes.join("\n"); "correct the file, then run rcachectl check");
        }
        Ok(())
    }

    pub fn describe(&self, Problem { line, message, .. }: &Problem) -> String {
        format!("{}, line {line}: {message}", self.path.display())
    }

    /// Finds the configured disk that is `block` itself, or of which `block` is a partition.
    pub fn disk_containing(&self, block: &Block) -> Option<&ConfiguredDisk> {
        let covers = |configured: &&ConfiguredDisk| {
            Block::open(&configured.backing).is_ok_and(|b| b.contains(block))
        };
        self.disks.iter().find(covers)
    }

    /// Whether an initramfs is older than `/etc/rcache.toml`, and so has an outdated copy of that
    /// file. An initramfs uses its copy to keep LVM and RAID off the backing devices. Normally only
    /// the running kernel's initramfs is checked. If the root file system is cached, every kernel's
    /// is checked, because the initramfs also replays the log.
    pub fn has_older_initramfs(&self) -> bool {
        let modified = |path: &str| fs::metadata(host::path(path)).ok()?.modified().ok();
        let is_older = |kernel: &Kernel| {
            let image = modified(&format!("/boot/initrd.img-{}", kernel.release));
            (image.zip(modified(DEFAULT_PATH))).is_some_and(|(image, file)| image < file)
        };
        let has_root = self.disks.iter().any(|configured| configured.root);
        self.path == Path::new(DEFAULT_PATH)
            && !self.disks.is_empty()
            && (Kernel::all().iter()).any(|it| (has_root || it.running) && is_older(it))
    }

    pub fn warn_of_older_initramfs(&self) {
        if self.has_older_initramfs() {
            warn(format!(
                "an initramfs is older than {DEFAULT_PATH}; run update-initramfs -u -k all"
            ));
        }
    }

    pub fn cache(&self, name: &str) -> Option<&CacheEntry> {
        match &self.entry(name).ok()?.item {
            Item::Cache(cache) => Some(cache),
            Item::Export(_) => None,
        }
    }

    pub fn entry(&self, name: &str) -> Result<&Entry> {
        self.check(Some(name))?;
        match self.entries.iter().find(|entry| entry.name == name) {
            Some(entry) => Ok(entry),
            None => fail!("{} has no [{name}]", self.path.display();
                "rcachectl check lists what it has"),
        }
    }
}
