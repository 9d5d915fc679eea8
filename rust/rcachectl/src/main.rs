// SPDX-License-Identifier: GPL-2.0

//! The command-line tool of rcache. It runs no daemon: the state of caches is in sysfs, and the
//! state of exports in configfs.
//!
//! Words used throughout: a *backing device*, or disk, is what a cache is in front of. A *mirror*
//! is a second device that holds a *log* of the cache's dirty data, and a log's *generation* is the
//! random number that identifies that log. A *tier* holds clean data that does not fit in RAM. An
//! *export* is a RAM disk that a machine serves over NVMe over Fabrics, as another machine's mirror
//! or tier device. A *table* is one `[rcacheN]` or `[export.NAME]` section of `/etc/rcache.toml`.

// The layers, from the bottom. A module may import from its own layer and from those before it, and
// no files import each other in a loop. `scripts/check-layers` holds the source to these groups.

// Layer: base
mod base;

// Layer: this machine
mod system;

// Layer: stored formats
mod stored;

// Layer: NVMe over Fabrics
mod fabric;

// Layer: a running cache
mod cache;

// Layer: simulator
mod simulate;

// Layer: what a user asks for
mod setup;

// Layer: a pair of nodes
mod pair;

// Layer: configuration file
mod config;

// Layer: boot
mod boot;

// Layer: shared steps
mod ops;

// Layer: commands
mod commands;

// Layer: command line
mod cli;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    base::syscalls::die_on_broken_pipe();
    match cli::Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("rcachectl: {error:#}");
            ExitCode::FAILURE
        }
    }
}
