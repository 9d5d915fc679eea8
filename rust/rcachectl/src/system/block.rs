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

    /// Looks up a device by its kernel name, such as `vda1`.
    pub fn named(name: &str) -> Option<Self> {
        let is_name = !name.is_empty() && !name.contains('/') && !name.starts_with('.');
        is_name.then(|| Self::at(host::path("/sys/class/block").join(name)))?
    }

    pub fn numbered(number: u64) -> Option<Self> {
        let (major, minor) = (libc::major(number), libc::minor(number));
        Self::at(host::path(format!("/sys/dev/block/{major}:{minor}")))
    }

    /// Looks up the device that `node` names. `node` is a device node, or a symbolic link to one.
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

    /// For a partition, returns the disk that it is on. A whole disk returns itself.
    pub fn disk(&self) -> Self {
        match self.dir.parent() {
            Some(dir) if self.is_partition() => Self {
                dir: dir.to_owned(),
            },
            _ => self.clone(),
        }
    }

    /// The offset and length of this device within its whole disk. The offset is 0 unless it is a
    /// partition.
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

    /// Whether this device and `other` share sectors: they are the same device, or a disk and one
    /// of its partitions.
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

    /// The device number (`dev_t`).
    pub fn number(&self) -> Option<u64> {
        let text = host::read(self.attribute("dev")).ok()?;
        let (major, minor) = text.split_once(':')?;
        Some(libc::makedev(major.parse().ok()?, minor.parse().ok()?))
    }

    /// Whether the device is a brd or zram disk, or a partition of one.
    pub fn is_local_ram(&self) -> bool {
        let name = self.disk().name();
        matches!(
            name.trim_end_matches(|c: char| c.is_ascii_digit()),
            "ram" | "zram"
        )
    }

    /// The devices directly below this device's disk: its `slaves` in sysfs or, for a loop device,
    /// the device that holds the backing file.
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

    /// Whether the root file system is stored on this device, directly or through a stack of
    /// devices.
    pub fn holds_root(&self) -> bool {
        self.holds("/")
    }

    /// Whether the file system that contains `path` is stored on this device, directly or through a
    /// stack of devices.
    pub fn holds(&self, path: &str) -> bool {
        let number = fs::metadata(host::path(path)).map(|meta| meta.dev());
        let devices = match number.ok().map(Self::numbered) {
            Some(Some(device)) => vec![device],
            // The `st_dev` of a file on btrfs belongs to no block device. Use the devices of the
            // innermost mount that contains `path`.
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

    /// Describes each mount and each holder of this device or its partitions, for an error message,
    /// as in "/dev/vda1 is mounted on /srv".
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

    /// Finds a link to this device that is still valid after a reboot. Links derived from the
    /// device's contents are skipped, because they move to the cache once the device is cached.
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

/// Returns all devices of the btrfs file system to which the device `one` belongs.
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

/// Whether udev derives `link` from a device's contents, such as a file system's UUID or label. A
/// cache shows the same contents as its disk, so such a link cannot tell the two apart.
pub fn names_contents(link: &Path) -> bool {
    [
        "/dev/disk/by-uuid/",
        "/dev/disk/by-label/",
        "/dev/disk/by-id/lvm-pv-uuid-",
    ]
    .iter()
    .any(|prefix| link.to_string_lossy().starts_with(prefix))
}
