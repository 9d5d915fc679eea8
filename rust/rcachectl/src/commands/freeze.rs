// SPDX-License-Identifier: GPL-2.0

//! `rcachectl freeze`

use std::process::Command;

use anyhow::{ensure, Context, Result};

use crate::base::error::warn;
use crate::base::syscalls;
use crate::cache::Cache;

/// Keep the backing device complete while a command takes a snapshot of it
///
/// The cache writes its dirty data back, and writes through until COMMAND has ended. Freeze the
/// file systems first if the snapshot is to be clean as well.
#[derive(clap::Args)]
#[command(after_help = "Example: rcachectl freeze rcache0 -- ssh storage snapshot volume7")]
pub struct Args {
    /// [default: all]
    #[arg(value_name = "CACHE")]
    caches: Vec<String>,
    #[arg(value_name = "COMMAND", last = true, required = true)]
    command: Vec<String>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let mut frozen = Vec::new();
        let result = self.freeze_and_run(&mut frozen);
        for cache in frozen {
            cache.write("freeze", "0").unwrap_or_else(warn);
        }
        result
    }

    fn freeze_and_run(&self, frozen: &mut Vec<Cache>) -> Result<()> {
        // Stacked caches can be frozen in any order. A frozen cache writes through, so data that an
        // upper cache writes back later still reaches the disk.
        for cache in Cache::select(&self.caches)? {
            (cache.write_draining("freeze", "1"))
                .with_context(|| format!("cannot freeze {cache}"))?;
            frozen.push(cache);
        }
        let (program, args) = self.command.split_first().context("no command")?;
        // Survive Ctrl-C, which then ends only the child, so that the caches are still thawed
        // afterwards.
        let _interruptible = syscalls::Interruptible::begin();
        let status = Command::new(program).args(args).status();
        let status = status.with_context(|| format!("cannot run {program}"))?;
        ensure!(status.success(), "{program} has failed ({status})");
        Ok(())
    }
}
