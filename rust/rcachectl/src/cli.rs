// SPDX-License-Identifier: GPL-2.0

//! The command line. Each command keeps its arguments beside its code.

use anyhow::Result;
use clap::{Parser, Subcommand};

/// Manage rcache, a RAM cache for Linux block devices
#[derive(Parser)]
#[command(name = "rcachectl", version, arg_required_else_help = true)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Subcommand)]
pub enum Command {}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {}
    }
}
