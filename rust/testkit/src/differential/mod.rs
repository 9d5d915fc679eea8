//! The differential test: a cache behaves as dm-linear does, only faster.
//!
//! A script runs twice on fresh disks: first with dm-linear in the cache's place (the reference run), then with rcache.
//! `qemu/differential` boots the guest, and parses the output lines that begin with `@`.

mod cache;
mod compare;
mod disk;
mod exceptions;
mod generate;
mod history;
mod job;
mod layer;
mod machine;
mod run;
mod script;
mod shrink;
mod system;
mod target;
mod watchdog;

use std::path::PathBuf;

use anyhow::{bail, Result};
use clap::CommandFactory;

use compare::Finding;
use script::{Script, Step};

#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    command: Command,
    /// Do not compare speed
    #[arg(long, global = true)]
    untimed: bool,
    /// Report a hang after this many seconds without progress
    #[arg(long, global = true, default_value_t = 60)]
    patience: u64,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print the script of a seed
    Draw { seed: u64 },
    /// List the steps of a script
    Steps,
    /// Run scripts
    Run { files: Vec<PathBuf> },
    /// Shrink the file `script` in a directory
    Shrink {
        directory: PathBuf,
        /// The kind of finding that a shorter script must reproduce
        kind: String,
    },
}

impl Options {
    pub fn run(&self) -> Result<()> {
        match &self.command {
            Command::Draw { seed } => print!("{}", generate::script(*seed)),
            Command::Steps => Step::command()
                .flatten_help(true)
                .disable_help_flag(true)
                .print_help()?,
            Command::Run { files } => {
                watchdog::start(self.patience);
                for file in files {
                    let began = watchdog::real_time();
                    println!(
                        "@begin {}",
                        file.file_name().unwrap_or_default().to_string_lossy()
                    );
                    if let Some(Finding { kind, text }) =
                        self.judge(&system::read(file)?, &|| Ok(()))?
                    {
                        println!("@finding {kind}: {text}");
                    }
                    println!("@end {}", watchdog::real_time() - began);
                }
            }
            Command::Shrink { directory, kind } => {
                watchdog::start(self.patience);
                let is_fatal = !["data", "error", "slow"].contains(&&**kind);
                shrink::shrink(directory, is_fatal, |text, begin| {
                    Ok(self.judge(text, begin)?.is_some_and(|it| it.kind == kind))
                })?;
                println!("@shrunk");
            }
        }
        Ok(())
    }

    /// Runs a script through dm-linear, calls `begin`, runs the script through rcache, and compares the two runs.
    fn judge(&self, text: &str, begin: &dyn Fn() -> Result<()>) -> Result<Option<Finding>> {
        let script: Script = text.parse()?;
        let reference = run::run(&script, false)?;
        if let Some(text) = &reference.wrong_data {
            bail!("through dm-linear, {text}");
        }
        for (index, fate) in reference.fates.iter().filter(|it| !it.1.errors.is_empty()) {
            println!(
                "through dm-linear, \"{}\" gets {:?}",
                script.0[*index].0, fate.errors
            );
        }
        begin()?;
        println!("@cache");
        let own = run::run(&script, true).unwrap_or_else(|error| {
            println!("@finding refusal: {error:#}");
            std::process::exit(1)
        });
        Ok(compare::compare(&script, &reference, &own, !self.untimed))
    }
}
