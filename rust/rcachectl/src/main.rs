// SPDX-License-Identifier: GPL-2.0

//! The command-line tool of rcache. The state of caches and exports is in sysfs and configfs.

mod block;
mod bypass;
mod cache;
mod carriers;
mod cli;
mod commands;
mod config;
mod curve;
mod endpoint;
mod error;
mod fabric;
mod holder;
mod host;
mod hot_list;
mod kernels;
mod markov;
mod member;
mod mirror_log;
mod misses;
mod mounted;
mod notes;
mod output;
mod pair;
mod progress;
mod protection;
mod reservation;
mod settings;
mod simulate;
mod size;
mod snapshot;
mod spec;
mod spelling;
mod sys;
mod tag;
mod text;
mod trial;
mod units;
mod volumes;
mod writers;
mod zram;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    sys::die_on_broken_pipe();
    match cli::Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("rcachectl: {error:#}");
            ExitCode::FAILURE
        }
    }
}
