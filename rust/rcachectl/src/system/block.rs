// SPDX-License-Identifier: GPL-2.0

//! Block devices, as sysfs describes them.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::Result;

use crate::base::error::fail;
use crate::base::host;
use crate::base::size::{Range, SECTOR};

/// A disk or a partition.
#[derive(Clone, Debug, PartialEq)]
pub struct Block {
    /// The canonical directory in sysfs.
    dir: PathBuf,
}

impl Block {
    fn at(dir: impl AsRef<Path>) -> Option<Self> {
        fs::canonicalize(dir).ok().map(|dir| Self { dir })
    }

    /// The device with a kernel name, such as `vda1`.
    pub fn named(name: &str) -> Option<Self> {
        let is_name = !name.is_empty() && !name.contains('/') && !name.starts_with('.');
        is_name.then(|| Self::at(host::path("/sys/class/block").join(name)))?
    }

    pub fn numbered(number: u64) -> Option<Self> {
        let (major, minor) = (libc::major(number), libc::minor(number));
        Self::at(host::path(format!("/sys/dev/block/{major}:{minor}")))
    }

    /// The device behind a node or a link to one.
    pub fn open(node: &Path) -> Result<Self> {
        let Ok(target) = fs::canonicalize(host::path(node)) else {
            fail!("{} does not exist", node.display(); "lsblk lists the block devices");
        };
        let block = match fs::metadata(&target) {
            Ok(meta) if meta.file_type().is_block_device() => Self::numbered(meta.rdev()),
            _ => target
                .strip_prefix(host::path("/dev"))
                .ok()
                .and_then(|n| Self::named(n.to_str()?)),
        };
        match block {
            Some(block) => Ok(block),
            None => fail!("{} is not a block device", node.display();
                "lsblk lists the block devices, and losetup makes one from a file"),
        }
    }

    pub fn name(&self) -> String {
        self.dir
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    pub fn node(&self) -> PathBuf {
        // sysfs spells the slash of a name like `cciss/c0d0` as `!`.
        Path::new("/dev").join(self.name().replace('!', "/"))
    }

    pub fn attribute(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    pub fn is_partition(&self) -> bool {
        self.attribute("partition").exists()
    }

    /// The disk that this partition is on, or this disk.
    pub fn disk(&self) -> Self {
        match self.dir.parent() {
            Some(dir) if self.is_partition() => Self {
                dir: dir.to_owned(),
            },
            _ => self.clone(),
        }
    }

    /// The bytes that this device covers on [`Self::disk`].
    pub fn span(&self) -> Result<Range> {
        let bytes = |name| host::read_number(self.attribute(name)).map(|n| n * SECTOR);
        let offset = if self.is_partition() {
            bytes("start")?
        } else {
            0
        };
        Ok(Range {
            offset,
            length: bytes("size")?,
        })
    }

    /// Whether `other` is this device or one of its partitions.
    pub fn contains(&self, other: &Self) -> bool {
        other.dir.starts_with(&self.dir)
    }

    /// Whether the two share sectors: they are the same device, or a disk and one of its partitions.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.contains(other) || other.contains(self)
    }

    fn related(&self, relation: &str) -> Vec<Self> {
        let dir = self.attribute(relation);
        host::names(&dir)
            .iter()
            .filter_map(|name| Self::at(dir.join(name)))
            .collect()
    }

    /// Its device number.
    pub fn number(&self) -> Option<u64> {
        let text = host::read(self.attribute("dev")).ok()?;
        let (major, minor) = text.split_once(':')?;
        Some(libc::makedev(major.parse().ok()?, minor.parse().ok()?))
    }

    /// Whether it is a RAM disk of this machine.
    pub fn is_local_ram(&self) -> bool {
        let name = self.disk().name();
        matches!(
            name.trim_end_matches(|c: char| c.is_ascii_digit()),
            "ram" | "zram"
        )
    }

    /// The devices directly below it. For a loop device, that is the one with its file.
    pub fn below(&self) -> Vec<Self> {
        let disk = self.disk();
        let behind_loop = || {
            let file = host::read(disk.attribute("loop/backing_file")).ok()?;
            let file = fs::metadata(host::path(file)).ok()?;
            Self::numbered(if file.file_type().is_block_device() {
                file.rdev()
            } else {
                file.dev()
            })
        };
        let below = disk.related("slaves").into_iter().chain(behind_loop());
        below.filter(|lower| lower.disk() != disk).collect()
    }

    /// Whether this device's data is kept on `lower`, through any stack of devices.
    pub fn rests_on(&self, lower: &Self) -> bool {
        lower.contains(self) || self.below().iter().any(|below| below.rests_on(lower))
    }

    /// Whether the root file system is on it, directly or not.
    pub fn holds_root(&self) -> bool {
        self.holds("/")
    }

    /// Whether the file system with `path` is on it, directly or not.
    pub fn holds(&self, path: &str) -> bool {
        let number = fs::metadata(host::path(path)).map(|meta| meta.dev());
        let devices = match number.ok().map(Self::numbered) {
            Some(Some(device)) => vec![device],
            // btrfs has numbers of its own.
            Some(None) => {
                let above = mounts()
                    .into_iter()
                    .filter(|mount| Path::new(path).starts_with(&mount.point));
                above
                    .max_by_key(|mount| mount.point.len())
                    .map_or(Vec::new(), |mount| mount.devices)
            }
            None => Vec::new(),
        };
        devices.iter().any(|device| device.rests_on(self))
    }

    /// The mounts and devices that hold this device or its partitions, in words.
    pub fn users(&self) -> Vec<String> {
        let partitions = self
            .related(".")
            .into_iter()
            .filter(|child| child.is_partition() && self.contains(child));
        let (mounts, mut users) = (mounts(), Vec::new());
        for block in [self.clone()].into_iter().chain(partitions) {
            for Mount { point, .. } in mounts.iter().filter(|mount| mount.devices.contains(&block))
            {
                users.push(format!("{block} is mounted on {point}"));
            }
            for holder in block.related("holders") {
                let name = host::read(holder.attribute("dm/name")).unwrap_or(holder.name());
                users.push(format!("{block} is held by {name}"));
            }
        }
        users
    }

    /// A path that names this device after a reboot too, and never the cache in front of it.
    pub fn stable_path(&self) -> Option<PathBuf> {
        let dirs = ["/dev/mapper", "/dev/disk/by-id", "/dev/disk/by-path"].map(Path::new);
        let links = dirs.into_iter().flat_map(|dir| {
            host::names(host::path(dir))
                .into_iter()
                .map(move |name| dir.join(name))
        });
        links
            .filter(|link| !names_contents(link))
            .find(|link| Self::open(link).is_ok_and(|block| block == *self))
    }
}

/// A mounted file system.
struct Mount {
    point: String,
    devices: Vec<Block>,
}

fn mounts() -> Vec<Mount> {
    let mount = |line: &str| {
        let (own, shared) = line.split_once(" - ")?;
        let (own, mut shared) = (Vec::from_iter(own.split(' ')), shared.split(' '));
        let devices = match (shared.next()?, shared.next()?) {
            ("btrfs", source) => btrfs_devices(Block::open(Path::new(source)).ok()?),
            _ => vec![Block::at(host::path("/sys/dev/block").join(own.get(2)?))?],
        };
        let point = (*own.get(4)?).to_owned();
        Some(Mount { point, devices })
    };
    let text = host::read(host::path("/proc/self/mountinfo")).unwrap_or_default();
    text.lines().filter_map(mount).collect()
}

/// All devices of the btrfs that has `one`.
fn btrfs_devices(one: Block) -> Vec<Block> {
    let all = host::path("/sys/fs/btrfs");
    let devices_of = |uuid: String| {
        let dir = all.join(uuid).join("devices");
        Vec::from_iter(
            host::names(&dir)
                .iter()
                .filter_map(|name| Block::at(dir.join(name))),
        )
    };
    let found = host::names(&all)
        .into_iter()
        .map(devices_of)
        .find(|devices| devices.contains(&one));
    found.unwrap_or(vec![one])
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.node().display())
    }
}

/// Whether a link is made from a device's data, which a cache and its disk have in common.
pub fn names_contents(link: &Path) -> bool {
    [
        "/dev/disk/by-uuid/",
        "/dev/disk/by-label/",
        "/dev/disk/by-id/lvm-pv-uuid-",
    ]
    .iter()
    .any(|prefix| link.to_string_lossy().starts_with(prefix))
}
