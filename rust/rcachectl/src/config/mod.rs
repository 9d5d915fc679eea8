// SPDX-License-Identifier: GPL-2.0

//! `/etc/rcache.toml`: the caches and exports that start at boot.

mod parse;
pub mod save;

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::Result;

use crate::block::Block;
use crate::endpoint::Endpoint;
use crate::error::{fail, warn};
use crate::fabric::export::ExportSpec;
use crate::host;
use crate::spec::CacheSpec;

pub const DEFAULT_PATH: &str = "/etc/rcache.toml";
/// The newest format that this program reads, and the one that it writes.
const VERSION: u32 = 1;

/// The option that names the file.
#[derive(clap::Args)]
pub struct ConfigPath {
    /// The configuration file
    #[arg(long = "config", value_name = "FILE", default_value = DEFAULT_PATH)]
    pub path: PathBuf,
}

/// As much of a file as could be understood. A mistake in one table leaves the others usable.
#[derive(Debug, Default)]
pub struct Config {
    pub path: PathBuf,
    /// The tables without mistakes.
    pub entries: Vec<Entry>,
    /// Every `backing` in the file, even beside a mistake. Such a disk must stay hidden: its
    /// newest data may be in a mirror's log.
    pub claims: Vec<Claim>,
    pub problems: Vec<Problem>,
}

#[derive(Debug, PartialEq)]
pub struct Entry {
    /// `rcacheN` or `export.NAME`.
    pub name: String,
    /// Whether it starts at boot.
    pub auto: bool,
    pub item: Item,
}

#[derive(Debug, PartialEq)]
pub enum Item {
    Cache(CacheEntry),
    Export(ExportSpec),
}

#[derive(Debug, PartialEq)]
pub struct CacheEntry {
    pub spec: CacheSpec,
    pub tiers: Vec<Endpoint>,
    /// Whether the hot pages are saved at shutdown and read again at boot.
    pub warm: bool,
    /// Whether the backing device or the mirror needs the network.
    pub network: bool,
}

#[derive(Debug)]
pub struct Claim {
    pub table: String,
    pub backing: PathBuf,
}

#[derive(Debug)]
pub struct Problem {
    pub line: usize,
    /// The table that it spoils, or none if it spoils them all.
    pub table: Option<String>,
    pub message: String,
}

impl Config {
    /// Reads the file. The default one need not exist.
    pub fn load(path: &Path) -> Result<Self> {
        let bytes = match fs::read(host::path(path)) {
            Err(e) if e.kind() == io::ErrorKind::NotFound && path == Path::new(DEFAULT_PATH) => {
                Vec::new()
            }
            bytes => bytes.map_err(|error| host::failure("read", path, &error))?,
        };
        Ok(Self {
            path: path.to_owned(),
            ..parse::parse(&decode(&bytes))
        })
    }

    /// Fails with every mistake that concerns `table`, or the whole file.
    pub fn check(&self, table: Option<&str>) -> Result<()> {
        let concerns = |problem: &&Problem| match (problem.table.as_deref(), table) {
            (Some(spoilt), Some(table)) => spoilt == table,
            _ => true,
        };
        let describe = |Problem { line, message, .. }: &Problem| {
            format!("{}, line {line}: {message}", self.path.display())
        };
        let mistakes: Vec<_> = self
            .problems
            .iter()
            .filter(concerns)
            .map(describe)
            .collect();
        if !mistakes.is_empty() {
            fail!("{}", mistakes.join("\n"); "correct the file, then run rcachectl check");
        }
        Ok(())
    }

    /// The table that names `block`, or the disk that it is a partition of.
    pub fn claim_on(&self, block: &Block) -> Option<&Claim> {
        let covers = |claim: &&Claim| Block::open(&claim.backing).is_ok_and(|b| b.contains(block));
        self.claims.iter().find(covers)
    }

    /// The default file, for commands that only consult it.
    pub fn installed() -> Self {
        Self::load(Path::new(DEFAULT_PATH)).unwrap_or_default()
    }

    /// The initramfs has its own copy of the file, to keep LVM and RAID off the backing devices.
    pub fn warn_of_older_initramfs(&self) {
        let release = host::read(host::path("/proc/sys/kernel/osrelease")).unwrap_or_default();
        let modified = |path: &str| {
            fs::metadata(host::path(path))
                .and_then(|m| m.modified())
                .ok()
        };
        let times = modified(&format!("/boot/initrd.img-{release}")).zip(modified(DEFAULT_PATH));
        let is_older = times.is_some_and(|(initramfs, config)| initramfs < config);
        if is_older && self.path == Path::new(DEFAULT_PATH) && !self.claims.is_empty() {
            warn(format!(
                "the initramfs is older than {DEFAULT_PATH}; run update-initramfs -u"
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

/// The text of a file, with the byte-order mark and line ends of any editor.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |units: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = units
            .chunks_exact(2)
            .map(|pair| unit([pair[0], pair[1]]))
            .collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, units @ ..] => utf16(units, u16::from_le_bytes),
        [0xfe, 0xff, units @ ..] => utf16(units, u16::from_be_bytes),
        // Comments may be in any code page.
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    };
    text.replace("\r\n", "\n").replace('\r', "\n")
}
