// SPDX-License-Identifier: GPL-2.0

//! `rcachectl generate`

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::boot::systemd;
use crate::config::{Config, ConfigPath};

/// Write shell completions, manual pages or systemd dependencies
#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a directory
    Man { dir: PathBuf },
    /// Write the configuration file's systemd dependencies into a directory, as at boot
    Units {
        dir: PathBuf,
        #[command(flatten)]
        config: ConfigPath,
    },
}

impl Command {
    /// `cli` describes the whole command line, for the completions and the manual pages.
    pub fn run(self, mut cli: clap::Command) -> Result<()> {
        match self {
            Self::Completions { shell } => {
                clap_complete::generate(shell, &mut cli, "rcachectl", &mut io::stdout());
                Ok(())
            }
            Self::Man { dir } => {
                let mut command = cli.disable_help_subcommand(true);
                command.build();
                let written = fs::create_dir_all(&dir).and_then(|()| man_pages(&command, &dir));
                written.with_context(|| format!("cannot write to {}", dir.display()))
            }
            Self::Units { dir, config } => {
                let written = systemd::generate(&Config::load(&config.path)?, &dir);
                written.with_context(|| format!("cannot write to {}", dir.display()))
            }
        }
    }
}

fn man_pages(command: &clap::Command, dir: &Path) -> io::Result<()> {
    let source = concat!("rcache ", env!("CARGO_PKG_VERSION"));
    let page = clap_mangen::Man::new(command.clone())
        .section("8")
        .source(source);
    page.render(&mut File::create(dir.join(page.get_filename()))?)?;
    let mut visible = command
        .get_subcommands()
        .filter(|command| !command.is_hide_set());
    visible.try_for_each(|command| man_pages(command, dir))
}
