// SPDX-License-Identifier: GPL-2.0

//! The command line. Each command declares its arguments in its own module.

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::commands::*;

/// Manage rcache, a RAM cache for Linux block devices
///
/// A CACHE is named as rcache0, as /dev/rcache0 or by its backing device. Sizes take K, M, G or
/// T in either case, all powers of 1024. The exit status is 0 on success, 1 on failure and 2 for
/// a wrong command line.
#[derive(Parser)]
#[command(name = "rcachectl", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    Create(create::Args),
    Remove(remove::Args),
    Reattach(reattach::Args),
    List(list::Args),
    Status(status::Args),
    Set(set::Args),
    Flush(flush::Args),
    Freeze(freeze::Args),
    Verify(verify::Args),
    Pin(pin::PinArgs),
    Unpin(pin::UnpinArgs),
    Top(top::Args),
    Advise(advise::Args),
    Simulate(crate::simulate::Args),
    Metrics(metrics::Args),
    #[command(subcommand)]
    Warm(warm::Command),
    #[command(subcommand)]
    Tier(tier::Command),
    ServeMemory(serve_memory::Args),
    #[command(subcommand)]
    Mirror(mirror::Command),
    Takeover(takeover::Args),
    Check(check::Args),
    Start(start::Args),
    Stop(stop::Args),
    #[command(subcommand)]
    Generate(generate::Command),
    #[command(hide = true)]
    Udev(udev::Args),
    #[command(subcommand, hide = true)]
    Boot(boot::Command),
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Create(args) => args.run(),
            Self::Remove(args) => args.run(),
            Self::Reattach(args) => args.run(),
            Self::List(args) => args.run(),
            Self::Status(args) => args.run(),
            Self::Set(args) => args.run(),
            Self::Flush(args) => args.run(),
            Self::Freeze(args) => args.run(),
            Self::Verify(args) => args.run(),
            Self::Pin(args) => args.run(),
            Self::Unpin(args) => args.run(),
            Self::Top(args) => args.run(),
            Self::Advise(args) => args.run(),
            Self::Simulate(args) => args.run(),
            Self::Metrics(args) => args.run(),
            Self::Warm(command) => command.run(),
            Self::Tier(command) => command.run(),
            Self::ServeMemory(args) => args.run(),
            Self::Mirror(command) => command.run(),
            Self::Takeover(args) => args.run(),
            Self::Check(args) => args.run(),
            Self::Start(args) => args.run(),
            Self::Stop(args) => args.run(),
            Self::Generate(command) => command.run(Cli::command()),
            Self::Udev(args) => args.run(),
            Self::Boot(command) => command.run(),
        }
    }
}

#[test]
fn the_command_line_is_consistent() {
    Cli::command().debug_assert();
}
