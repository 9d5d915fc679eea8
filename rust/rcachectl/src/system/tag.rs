// SPDX-License-Identifier: GPL-2.0

//! Tags, which name a device as in fstab: `UUID=`, `LABEL=`, `PARTUUID=` and `PARTLABEL=`.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::block::{names_contents, Block};
use crate::base::error::{fail, Failure};
use crate::base::host;

const NAMES: [&str; 4] = ["UUID", "LABEL", "PARTUUID", "PARTLABEL"];
/// Once a disk is cached, its links in `/dev/disk/by-uuid` and `by-label` point to the cache. If
/// the configuration file names the disk by UUID or label, the udev rules make a link of the same
/// name in this directory, which keeps pointing to the disk.
const BACKING_LINKS: &str = "/dev/disk/rcache-backing";
/// The errno of the error that [`Tag::find`] returns when two devices have the same tag.
pub const AMBIGUOUS: i32 = libc::ENOTUNIQ;

pub struct Tag<'a> {
    name: &'static str,
    value: &'a str,
}

impl<'a> Tag<'a> {
    /// Parses `NAME=VALUE`, or returns `None` if `text` is not a tag. The value may be in quotes,
    /// as blkid prints it.
    pub fn parse(text: &'a str) -> Option<Self> {
        let (name, value) = text.trim().split_once('=')?;
        Some(Self {
            name: NAMES.into_iter().find(|it| it.eq_ignore_ascii_case(name))?,
            value: Some(value.trim_matches(['"', '\''])).filter(|it| !it.is_empty())?,
        })
    }

    /// The link in `/dev/disk/by-*` that udev makes for this tag, with special characters escaped
    /// as `\xNN`.
    pub fn link(&self) -> PathBuf {
        let escape = |c: char| match !c.is_ascii() || c.is_alphanumeric() || "#+-.:=@_".contains(c)
        {
            true => c.to_string(),
            false => format!("\\x{:02x}", u32::from(c)),
        };
        let value: String = self.value.chars().map(escape).collect();
        format!("/dev/disk/by-{}/{value}", self.name.to_lowercase()).into()
    }

    /// The link for this tag that still points to the disk once the disk is cached: one in
    /// [`BACKING_LINKS`] for a UUID or a label, and otherwise udev's usual link.
    fn backing_link(&self) -> PathBuf {
        let link = self.link();
        match link.strip_prefix("/dev/disk") {
            Ok(name) if names_contents(&link) => Path::new(BACKING_LINKS).join(name),
            _ => link,
        }
    }

    /// Finds the device that has this tag, and fails if two unrelated devices have the tag. If
    /// several devices of one stack have the tag, as a cache and its disk do, returns the topmost.
    pub fn find(&self) -> Result<Block> {
        // Use both blkid and udev's links. A link cannot show that two devices have the tag, and is
        // out of date just after mkfs. blkid probes the devices themselves, but works only for
        // root.
        let arguments = [
            "-c",
            "/dev/null",
            "-o",
            "device",
            "-t",
            &format!("{}=\"{}\"", self.name, self.value),
        ];
        let probed = host::run("util-linux", "blkid", &arguments).unwrap_or_default();
        let nodes = probed
            .lines()
            .map(PathBuf::from)
            .chain([self.link(), self.backing_link()]);
        let mut blocks: Vec<_> = nodes.filter_map(|it| Block::open(&it).ok()).collect();
        blocks.sort_by_key(Block::name);
        blocks.dedup();
        let is_top = |block: &&Block| !blocks.iter().any(|other| is_above(other, block));
        match &blocks.iter().filter(is_top).collect::<Vec<_>>()[..] {
            [] => fail!("no device has {self}"; "lsblk -o NAME,{} lists them", self.name),
            [block] => Ok((*block).clone()),
            [one, other, ..] => {
                let cause = format!("both {one} and {other} have {self}");
                let failure = Failure::os(cause, Some(AMBIGUOUS));
                Err(failure.hint("give the device's path").into())
            }
        }
    }
}

fn is_above(upper: &Block, lower: &Block) -> bool {
    // A partition of a cache rests on the whole backing disk, and not on that disk's matching
    // partition. So compare it with the disk that `lower` is on.
    let below = match upper.is_partition() {
        true => lower.disk(),
        false => lower.clone(),
    };
    upper.disk() != lower.disk() && upper.rests_on(&below)
}

impl fmt::Display for Tag<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.name, self.value)
    }
}

/// Finds the device that `name` stands for. `name` is a tag or a path.
pub fn open(name: &str) -> Result<Block> {
    Tag::parse(name).map_or_else(|| Block::open(Path::new(name)), |tag| tag.find())
}

/// Converts the `backing` value of the configuration file to a path, without looking for the
/// device. A tag becomes the link that stays with the disk when the disk is cached, and a path
/// stays as it is.
pub fn backing_path(name: &str) -> PathBuf {
    Tag::parse(name).map_or_else(|| name.trim().into(), |tag| tag.backing_link())
}

/// Maps a link in [`BACKING_LINKS`] to udev's usual link for the same UUID or label. Returns `None`
/// for any other path.
pub fn data_link(backing: &Path) -> Option<PathBuf> {
    let link = Path::new("/dev/disk").join(backing.strip_prefix(BACKING_LINKS).ok()?);
    names_contents(&link).then_some(link)
}
