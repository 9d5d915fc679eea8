//! Stacks one block device on another.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::{Context, Result};

use super::cache::Cache;
use super::disk::Disk;
use super::script::{DiskOptions, Fault, Layer};
use super::system::{fresh_name, names, read, retry, run, write, Node, Undo};
use crate::device::checked;
use crate::dm::{self, Segment};

/// The number of sectors before a volume or a partition.
pub const OFFSET: u64 = 2048;
/// The number of sectors left after a volume or a partition, into which a volume can grow.
pub const ROOM: u64 = 4096;

/// Makes a device-mapper device of one segment.
pub fn mapped(sectors: u64, target: String, undo: &mut Undo) -> Result<Node> {
    let name = fresh_name("map");
    let path = dm::create(&name, &[(sectors, target.clone())])
        .with_context(|| format!("mapping {target}"))?;
    undo.push(move || retry(|| dm::remove(&name)).with_context(|| format!("removing {target}")));
    Ok(Node::at(&path))
}

/// A dm-linear device, whose table can be changed while it is in use.
#[derive(Clone)]
pub struct Volume {
    pub node: Node,
    pub lower: Node,
    pub offset: u64,
    pub sectors: u64,
}

impl Volume {
    pub fn new(lower: &Node, offset: u64, sectors: u64, undo: &mut Undo) -> Result<Self> {
        let node = mapped(sectors, format!("linear {lower} {offset}"), undo)?;
        Ok(Self {
            node,
            lower: lower.clone(),
            offset,
            sectors,
        })
    }

    pub fn within(lower: &Node, undo: &mut Undo) -> Result<Self> {
        Self::new(lower, OFFSET, lower.sectors()? - OFFSET - ROOM, undo)
    }

    pub fn name(&self) -> Result<String> {
        read(self.node.file("dm/name"))
    }

    /// A linear segment that maps `sectors` sectors of this volume, beginning at its sector `start`.
    pub fn segment(&self, start: u64, sectors: u64) -> Segment {
        (
            sectors,
            format!("linear {} {}", self.lower, self.offset + start),
        )
    }

    pub fn replace(&self, table: &[Segment]) -> Result<()> {
        dm::replace(&self.name()?, table).with_context(|| format!("loading {table:?}"))
    }

    /// A table for this volume that injects `fault`.
    pub fn failing(&self, fault: Fault, bad_sector: u64) -> Vec<Segment> {
        let flakey = |feature| format!("flakey {} {} 0 3600 1 {feature}", self.lower, self.offset);
        match fault {
            Fault::Reads => vec![(self.sectors, flakey("error_reads"))],
            Fault::Writes => vec![(self.sectors, flakey("error_writes"))],
            Fault::Block => vec![
                self.segment(0, bad_sector),
                (8, "error".into()),
                self.segment(bad_sector + 8, self.sectors - bad_sector - 8),
            ],
            _ => vec![(self.sectors, "error".into())],
        }
    }

    pub fn cut_off(&self) -> Result<()> {
        self.replace(&self.failing(Fault::Everything, 0))
    }

    pub fn restore(&self) -> Result<()> {
        self.replace(&[self.segment(0, self.sectors)])
    }
}

/// Stacks `layer` on `lower`. The other members of a RAID array are created with the options `disk`. Unless `caches` is
/// set, dm-linear stands in for `Layer::Cache`.
pub fn stack(
    layer: Layer,
    lower: &Node,
    disk: &DiskOptions,
    caches: bool,
    undo: &mut Undo,
) -> Result<Node> {
    let (sectors, block) = (lower.sectors()?, lower.block_bytes()?);
    match layer {
        Layer::Partition if read(lower.file("ext_range")).is_ok_and(|range| range != "1") => {
            partition(lower, undo)
        }
        Layer::Partition | Layer::Volume => Ok(Volume::within(lower, undo)?.node),
        Layer::Crypt => {
            let key = ["17".repeat(16), "c5".repeat(16)].concat();
            mapped(
                sectors,
                format!("crypt aes-xts-plain64 {key} 0 {lower} 0"),
                undo,
            )
        }
        Layer::Multipath => {
            let features = if lower.file("mq").exists() {
                "0"
            } else {
                "2 queue_mode bio"
            };
            mapped(
                sectors,
                format!("multipath {features} 0 1 1 round-robin 0 1 1 {lower} 1"),
                undo,
            )
        }
        Layer::Thin => {
            let metadata = Disk::spare(false, undo)?;
            let pool = mapped(sectors, format!("thin-pool {metadata} {lower} 128 0"), undo)?;
            dm::message(&read(pool.file("dm/name"))?, "create_thin 0")?;
            mapped(sectors / 128 * 128, format!("thin {pool} 0"), undo)
        }
        Layer::Raid1 => array("--level=1 -n2", 1, lower, disk, undo),
        Layer::Raid5 => array("--level=5 -n3 --chunk=64 --size=30M", 2, lower, disk, undo),
        Layer::Loop => {
            let node = Node::at(Path::new(&run(&format!(
                "losetup --find --show -b {block} {lower}"
            ))?));
            let (line, file) = (format!("losetup -d {node}"), node.file("loop"));
            undo.push(move || run(&line).and_then(|_| await_removal(&file)));
            Ok(node)
        }
        Layer::Nbd => nbd(lower, block, undo),
        Layer::Nvme => nvme(lower, undo),
        Layer::Cache => {
            let cache = Cache::create(lower, "size=2M mode=writeback", caches)?;
            let node = cache.node.clone();
            // Force the removal: during a simulated crash, this cache cannot write its dirty data back.
            undo.push(move || cache.remove(true));
            Ok(node)
        }
    }
}

fn await_removal(path: &Path) -> Result<()> {
    retry(|| {
        (!path.exists())
            .then_some(())
            .with_context(|| format!("{} stays", path.display()))
    })
}

/// Adds a partition with the `BLKPG` ioctl, which needs no partition table on the disk.
fn partition(disk: &Node, undo: &mut Undo) -> Result<Node> {
    /// `struct blkpg_partition`. The name fields are unused.
    #[repr(C)]
    struct Partition(u64, u64, i32, [u8; 128]);
    /// `struct blkpg_ioctl_arg`
    #[repr(C)]
    struct Request(i32, i32, i32, *const Partition);
    const BLKPG: libc::Ioctl = 0x1269;
    const ADD: i32 = 1;
    const DELETE: i32 = 2;

    let (path, length) = (disk.path(), disk.sectors()? - OFFSET - ROOM);
    let change = move |operation| {
        let (file, partition) = (
            File::open(&path)?,
            Partition(OFFSET * 512, length * 512, 1, [0; 128]),
        );
        let request = Request(operation, 0, size_of::<Partition>() as i32, &partition);
        // SAFETY: the call only reads the two structures.
        checked(unsafe { libc::ioctl(file.as_raw_fd(), BLKPG, &request) })
    };
    change(ADD).context("adding a partition")?;
    undo.push(move || {
        match retry(|| {
            change(DELETE).or_else(|it| {
                (it.raw_os_error() == Some(libc::ENXIO))
                    .then_some(())
                    .ok_or(it)
            })
        }) {
            Ok(()) => Ok(()),
            Err(error) => Err(error).context("deleting a partition"),
        }
    });
    let name = names(disk.file(""))
        .into_iter()
        .find(|name| name.starts_with(&disk.0));
    Ok(Node(name.context("the partition is missing")?))
}

fn array(
    options: &str,
    others: usize,
    first: &Node,
    disk: &DiskOptions,
    undo: &mut Undo,
) -> Result<Node> {
    let mut line = format!("mdadm --create /dev/md0 --run --assume-clean --bitmap=none --metadata=1.0 {options} {first}");
    for _ in 0..others {
        line += &format!(" {}", Disk::new(disk, undo)?.node);
    }
    run(&line)?;
    undo.push(|| retry(|| run("mdadm --stop /dev/md0")).map(drop));
    Ok(Node("md0".into()))
}

fn nbd(lower: &Node, block: u64, undo: &mut Undo) -> Result<Node> {
    let (socket, node) = (fresh_name("/tmp/nbd"), Node("nbd0".into()));
    run(&format!("nbdkit -U {socket} -P {socket}.pid file {lower}"))?;
    let server = retry(|| anyhow::Ok(read(format!("{socket}.pid"))?.parse::<u32>()?))?;
    undo.push(move || {
        run(&format!("kill {server}"))
            .and_then(|_| await_removal(Path::new(&format!("/proc/{server}/fd/0"))))
    });
    run(&format!("nbd-client -b {block} -u {socket} {node}"))?;
    let (line, file) = (format!("nbd-client -d {node}"), node.file("pid"));
    undo.push(move || run(&line).and_then(|_| await_removal(&file)));
    retry(|| {
        node.sectors()
            .ok()
            .filter(|size| *size != 0)
            .context("NBD has no size")
    })?;
    Ok(node)
}

fn nvme(lower: &Node, undo: &mut Undo) -> Result<Node> {
    let (number, root) = (fresh_name(""), Path::new("/sys/kernel/config/nvmet"));
    let name = format!("nqn.2027-01.test:{number}");
    let (subsystem, port) = (root.join("subsystems").join(&name), root.join("ports/1"));
    let (namespace, link) = (
        subsystem.join("namespaces/1"),
        port.join("subsystems").join(&name),
    );
    if !port.exists() {
        fs::create_dir(&port)?;
        write(port.join("addr_trtype"), "loop")?;
    }
    fs::create_dir(&subsystem)?;
    fs::create_dir(&namespace)?;
    write(subsystem.join("attr_allow_any_host"), 1)?;
    write(namespace.join("device_path"), lower)?;
    write(namespace.join("enable"), 1)?;
    symlink(&subsystem, &link)?;
    write(
        "/dev/nvme-fabrics",
        format!("transport=loop,nqn={name},keep_alive_tmo=0"),
    )?;
    let find = |directory: &str, file: &str| {
        let is_ours =
            |it: &String| read(format!("{directory}/{it}/{file}")).is_ok_and(|it| it == name);
        // Skip the per-controller paths of a multipath namespace (`nvmeXcYnZ`), which have no node in `/dev`.
        let mut found = names(directory).into_iter().filter(is_ours);
        found
            .find(|it| Path::new("/dev").join(it).exists())
            .context("the export has not appeared")
    };
    let controller = find("/sys/class/nvme", "subsysnqn")?;
    let node = Node(retry(|| find("/sys/block", "device/subsysnqn"))?);
    retry(|| File::open(node.path()))?;
    undo.push(move || {
        write(format!("/sys/class/nvme/{controller}/delete_controller"), 1)?;
        fs::remove_file(link)?;
        Ok([namespace, subsystem].iter().try_for_each(fs::remove_dir)?)
    });
    Ok(node)
}
