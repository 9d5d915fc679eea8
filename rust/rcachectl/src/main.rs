// SPDX-License-Identifier: GPL-2.0

//! The command-line tool of rcache.

mod cli;

use clap::Parser;

fn main() -> anyhow::Result<()> {
    match cli::Cli::parse().command {
        Some(command) => command.run(),
        None => Ok(()),
    }
}
