//! A scenario as text: one step a line, and `#` before a comment.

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
    /// The disk at the bottom
    Disk(DiskOptions),
    /// The next layer between the disk and the cache
    Below { layer: Layer },
    /// The cache, with keys of sysfs's `create`. Its mirror is called `log`
    Cache { options: Vec<String> },
    /// The next layer above the cache
    Above { layer: Layer },
    /// What the jobs work on, if not on the top device itself
    Use { surface: Surface },
    /// Start a job
    Job(JobOptions),

    /// Write to a file of the cache. `log` and `tier` name devices
    Set { name: String, value: Vec<String> },
    /// Write to a file in the `queue` of the disk or the cache
    Tune {
        name: String,
        value: String,
        #[arg(long)]
        cache: bool,
        #[arg(long, default_value_t = 1)]
        times: u32,
    },
    /// Suspend the volume under the cache, and copy it
    Snapshot,
    /// Freeze the file system, and copy the cache's disk
    Freeze,
    /// Make the volume under the cache larger
    Grow,
    /// Begin to suspend the machine, and wake it
    Sleep,
    /// Take most of the free memory for a moment
    Pressure,
    /// Take a processor offline and back
    Hotplug,
    /// Let the time pass
    Idle { milliseconds: u64 },
    /// Let something fail for a time, and wait for the jobs
    Fail { what: Fault, milliseconds: u64 },
    /// Lose the cache's RAM in the middle of the jobs, and recover
    Crash {
        /// Lose the disk's own cache too
        #[arg(long)]
        power: bool,
    },

    /// Wait for the jobs, as the steps below do first
    Wait,
    /// Close the cache, and open it again
    Reopen,
    /// Remove the cache, check its disk, and create it again
    Restart {
        /// Send so many writes to the disk meanwhile
        #[arg(long, default_value_t = 0)]
        writes: usize,
    },
    /// Unplug the disk, write to it elsewhere, and bring it back
    Replug,
    /// Shrink the volume under the cache, and grow it onto blank extents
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
    /// A write cache that a power cut loses
    #[arg(long)]
    pub volatile: bool,
    #[arg(long)]
    pub polls: bool,
    /// Complete from an interrupt, after this many microseconds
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
    /// Another cache, in writeback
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

/// The first four are faults of the lowest volume.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Fault {
    Reads,
    Writes,
    Everything,
    /// One block, near the start
    Block,
    Log,
    Tier,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Pattern {
    Random,
    /// In order
    Stream,
    /// In order, with two requests for each place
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
    /// Requests that are submitted together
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
    /// The requests a second that the disk allows this job's cgroup
    #[arg(long)]
    pub limit: Option<u32>,
    /// The percentage of requests that read the disk's other volume, or the pool's other cache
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

    /// Whether the cache is ever given `value` for a setting.
    pub fn sets(&self, setting: &str, value: &str) -> bool {
        let lines = [
            format!("{setting}={value}"),
            format!("set {setting} {value}"),
        ];
        self.cache_options().contains(&lines[0]) || self.0.iter().any(|(line, _)| *line == lines[1])
    }
}
