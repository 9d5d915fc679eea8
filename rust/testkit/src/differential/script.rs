//! A scenario as text. Each line is a step, and `#` starts a comment.

use std::str::FromStr;

use anyhow::{anyhow, Error, Result};
use clap::{Args, Parser, ValueEnum};

use crate::engine::Interface;
use crate::workload::{parse_weight, Kind};

#[derive(Clone, Debug, Parser)]
#[command(no_binary_name = true, name = "STEP")]
pub enum Step {
    /// Compare the jobs' speed too, in a guest that counts instructions
    Timed,
    /// The disk at the bottom of the stack
    Disk(DiskOptions),
    /// The next layer between the disk and the cache
    Below { layer: Layer },
    /// The cache's options, as keys of `create` in sysfs. `mirror=log` attaches a mirror
    Cache { options: Vec<String> },
    /// The next layer above the cache
    Above { layer: Layer },
    /// Run the jobs on a file system or on swap instead of the raw top device
    Use { surface: Surface },
    /// Start a job
    Job(JobOptions),

    /// Write to a sysfs file of the cache. The values `log` and `tier` stand for the mirror and tier devices
    Set { name: String, value: Vec<String> },
    /// Write to a sysfs file in the `queue` directory of the disk or the cache
    Tune {
        name: String,
        value: String,
        #[arg(long)]
        cache: bool,
        #[arg(long, default_value_t = 1)]
        times: u32,
    },
    /// Suspend the volume under the cache, and copy the volume
    Snapshot,
    /// Freeze the file system, and copy the backing device
    Freeze,
    /// Make the volume under the cache larger
    Grow,
    /// Suspend the machine as far as freezing its tasks, and resume
    Sleep,
    /// Take most of the free memory for a moment
    Pressure,
    /// Take a CPU offline and bring it back online
    Hotplug,
    /// Sleep for this long, and then wait for the jobs
    Idle { milliseconds: u64 },
    /// Inject a fault for this long, and then wait for the jobs
    Fail { what: Fault, milliseconds: u64 },
    /// Simulate a crash that loses the cache's RAM while the jobs run, and recover
    Crash {
        /// Also lose the disk's volatile write cache
        #[arg(long)]
        power: bool,
    },

    /// Wait for the jobs. The steps below also begin by waiting for the jobs
    Wait,
    /// Close the cache, and open it again
    Reopen,
    /// Remove the cache, check the backing device, and create the cache again
    Restart {
        /// Send this many writes to the backing device while there is no cache
        #[arg(long, default_value_t = 0)]
        writes: usize,
    },
    /// Unplug and replug the disk, write to the disk directly, and reattach the cache
    Replug,
    /// Shrink the volume under the cache, zero the part that was cut off, and grow the volume again
    Shrink,
}

#[derive(Args, Clone, Debug, Default)]
pub struct DiskOptions {
    /// scsi_debug in place of null_blk
    #[arg(long)]
    pub scsi: bool,
    /// Blocks of 4 KiB
    #[arg(long)]
    pub large_blocks: bool,
    /// A volatile write cache, whose contents a power cut loses
    #[arg(long)]
    pub volatile: bool,
    #[arg(long)]
    pub polls: bool,
    /// Complete requests from a timer interrupt, after this many microseconds
    #[arg(long)]
    pub latency: Option<u64>,
    #[arg(long)]
    pub tags: Option<u32>,
    #[arg(long)]
    pub scheduler: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Layer {
    Partition,
    /// dm-linear, which leaves room for an uncached volume
    Volume,
    Crypt,
    Multipath,
    Thin,
    Raid1,
    Raid5,
    Loop,
    Nbd,
    /// An export by nvmet, and its initiator
    Nvme,
    /// A second cache, in `writeback` mode
    Cache,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Surface {
    Raw,
    Ext4,
    Xfs,
    Btrfs,
    Swap,
}

impl Surface {
    pub fn file_system(self) -> Option<&'static str> {
        match self {
            Self::Ext4 => Some("ext4"),
            Self::Xfs => Some("xfs"),
            Self::Btrfs => Some("btrfs"),
            Self::Raw | Self::Swap => None,
        }
    }
}

/// What `fail` breaks. `Reads`, `Writes`, `Everything` and `Block` are faults of the lowest volume.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Fault {
    Reads,
    Writes,
    Everything,
    /// One 4 KiB block near the start of the volume
    Block,
    Log,
    Tier,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Pattern {
    Random,
    /// Sequential
    Stream,
    /// Sequential, with two requests for each range
    Rewrite,
}

#[derive(Args, Clone, Debug)]
pub struct JobOptions {
    /// Weights of read, write, fua, flush, zero and discard
    #[arg(value_delimiter = ',', value_parser = parse_weight, required = true)]
    pub mix: Vec<(Kind, usize)>,
    #[arg(long, default_value_t = 60)]
    pub requests: usize,
    /// The largest request, in KiB
    #[arg(long, default_value_t = 4)]
    pub largest: u64,
    #[arg(long, default_value = "random")]
    pub pattern: Pattern,
    #[arg(long, default_value = "sync")]
    pub engine: Interface,
    /// The number of requests that are submitted together
    #[arg(long, default_value_t = 1)]
    pub batch: u32,
    /// Use sectors and memory that are not aligned to pages
    #[arg(long)]
    pub unaligned: bool,
    #[arg(long)]
    pub buffered: bool,
    /// Idle I/O priority
    #[arg(long)]
    pub idle: bool,
    /// The IOPS limit of this job's cgroup on the disk, for reads and for writes
    #[arg(long)]
    pub limit: Option<u32>,
    /// The percentage of requests that instead read a neighbour: the pool's other cache, else the uncached volume, else
    /// the disk
    #[arg(long, default_value_t = 0)]
    pub neighbour: u32,
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

/// The steps of a scenario, each with its text.
pub struct Script(pub Vec<(String, Step)>);

impl FromStr for Script {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let lines = text
            .lines()
            .map(|line| line.split('#').next().unwrap_or_default().trim());
        let parse = |line: &str| match Step::try_parse_from(line.split_whitespace()) {
            Ok(step) => Ok((line.to_owned(), step)),
            Err(error) => Err(anyhow!("{line}: {error}")),
        };
        lines
            .filter(|line| !line.is_empty())
            .map(parse)
            .collect::<Result<_>>()
            .map(Self)
    }
}

impl Script {
    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.0.iter().map(|(_, step)| step)
    }

    pub fn disk(&self) -> DiskOptions {
        let options = self.steps().find_map(|step| match step {
            Step::Disk(options) => Some(options.clone()),
            _ => None,
        });
        options.unwrap_or_default()
    }

    pub fn below(&self) -> Vec<Layer> {
        let layers = self.steps().filter_map(|step| match step {
            Step::Below { layer } => Some(*layer),
            _ => None,
        });
        layers.collect()
    }

    pub fn above(&self) -> Vec<Layer> {
        let layers = self.steps().filter_map(|step| match step {
            Step::Above { layer } => Some(*layer),
            _ => None,
        });
        layers.collect()
    }

    pub fn cache_options(&self) -> &[String] {
        let options = self.steps().find_map(|step| match step {
            Step::Cache { options } => Some(&options[..]),
            _ => None,
        });
        options.unwrap_or_default()
    }

    pub fn surface(&self) -> Surface {
        let surface = self.steps().find_map(|step| match step {
            Step::Use { surface } => Some(*surface),
            _ => None,
        });
        surface.unwrap_or(Surface::Raw)
    }

    /// Whether the script ever sets `setting` to `value`, in the cache's options or in a `set` step.
    pub fn sets(&self, setting: &str, value: &str) -> bool {
        let lines = [
            format!("{setting}={value}"),
            format!("set {setting} {value}"),
        ];
        self.cache_options().contains(&lines[0]) || self.0.iter().any(|(line, _)| *line == lines[1])
    }
}
