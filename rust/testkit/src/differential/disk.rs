//! Fresh disks in the guest's RAM.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::script::DiskOptions;
use super::system::{self, fresh_name, names, retry, write, Node, Undo};

const MIB: u64 = 64;
const SCSI_ADAPTER: &str = "/sys/bus/pseudo/drivers/scsi_debug/adapter0";

pub struct Disk {
    pub node: Node,
    options: DiskOptions,
}

impl Disk {
    pub fn new(options: &DiskOptions, undo: &mut Undo) -> Result<Self> {
        let block = if options.large_blocks { 4096 } else { 512 };
        let (latency, tags) = (
            options.latency.unwrap_or(0) * 1000,
            options.tags.unwrap_or(64),
        );
        let mut disk = Self {
            node: Node(fresh_name("disk")),
            options: options.clone(),
        };
        if options.scsi {
            system::run(&format!(
                "modprobe scsi_debug dev_size_mb={MIB} sector_size={block} lbpu=1 lbpws=1 delay=0 ndelay={latency} max_queue={tags}"
            ))?;
            undo.push(|| retry(|| system::run("rmmod scsi_debug")).map(drop));
        } else {
            let directory = disk.directory();
            fs::create_dir(&directory)?;
            let settings = [
                ("size", MIB),
                ("blocksize", block),
                ("memory_backed", 1),
                ("discard", 1),
                ("max_sectors", 2048),
                ("irqmode", if latency == 0 { 0 } else { 2 }),
                ("completion_nsec", latency),
                ("hw_queue_depth", tags.into()),
                ("poll_queues", options.polls.into()),
                ("cache_size", 16 * u64::from(options.volatile)),
            ];
            for (name, value) in settings {
                write(directory.join(name), value)?;
            }
            undo.push(|| Ok(fs::remove_dir(directory)?));
        }
        disk.plug()?;
        Ok(disk)
    }

    /// Creates a null_blk disk without latency, for a mirror, a tier, a snapshot copy or another auxiliary use.
    pub fn spare(large_blocks: bool, undo: &mut Undo) -> Result<Node> {
        Ok(Self::new(
            &DiskOptions {
                large_blocks,
                ..Default::default()
            },
            undo,
        )?
        .node)
    }

    fn directory(&self) -> PathBuf {
        Path::new("/sys/kernel/config/nullb").join(&self.node.0)
    }

    /// Removes the disk and adds it again, possibly under another name. The contents of a volatile write cache are
    /// lost.
    pub fn replug(&mut self) -> Result<()> {
        match self.options.scsi {
            true => write(self.node.file("device/delete"), 1)?,
            false => write(self.directory().join("power"), 0)?,
        }
        self.plug()
    }

    fn plug(&mut self) -> Result<()> {
        if self.options.scsi {
            let child = |path: &Path, prefix: &str| {
                let name = names(path)
                    .into_iter()
                    .find(|name| name.starts_with(prefix));
                name.with_context(|| format!("{} has no {prefix}", path.display()))
            };
            let host = child(Path::new(SCSI_ADAPTER), "host")?;
            write(format!("/sys/class/scsi_host/{host}/scan"), "0 0 0")?;
            let block = format!(
                "/sys/bus/scsi/devices/{}:0:0:0/block",
                &host["host".len()..]
            );
            self.node = Node(retry(|| child(Path::new(&block), "sd"))?);
            retry(|| fs::File::open(self.node.path()))?;
        } else {
            write(self.directory().join("power"), 1)?;
        }
        let scheduler = self.options.scheduler.as_deref().unwrap_or("none");
        retry(|| write(self.node.file("queue/scheduler"), scheduler))
    }
}
