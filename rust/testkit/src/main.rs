//! Checked I/O and crash replay for the guest tests.
//!
//! Every written sector contains its own sector number and the number of the operation that wrote it. A journal outside
//! the device records which operations were acknowledged. Together they allow checking a read, a disk after a crash, or
//! a prefix of a dm-log-writes log for lost, stale, misplaced and torn data.

mod device;
mod differential;
mod dm;
mod engine;
mod exercise;
mod journal;
mod model;
mod replay;
mod sector;
mod trace;
mod workload;

use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};
use clap::Parser;

use device::{Buffer, Device};
use model::{Model, Promise};

#[derive(Parser)]
#[command(about)]
enum Command {
    /// Run random I/O, checking every read, until a limit or SIGTERM
    Exercise(exercise::Options),
    /// Check that a device or file holds every write in a journal
    Verify {
        device: PathBuf,
        journal: PathBuf,
        /// Require only the writes that a flush or FUA covered
        #[arg(long)]
        flushed: bool,
    },
    /// Check the disk that a crash would leave at each flush, FUA and mark of a dm-log-writes log, and print the number
    /// of crash points
    Replay {
        log: PathBuf,
        /// The journal that `exercise --mark` wrote, starting from a blank device
        journal: PathBuf,
    },
    /// Compare a cache with dm-linear; qemu/differential runs this
    Differential(differential::Options),
    /// Send the reads and writes of a fio I/O log, with a pause after each
    Play {
        device: PathBuf,
        log: PathBuf,
        /// Use buffered I/O, and print the page cache's read hit ratio
        #[arg(long)]
        buffered: bool,
    },
}

fn verify(device: &Path, journal: &Path, promise: Promise) -> Result<()> {
    const SECTORS_PER_READ: u64 = 2048;

    let model = Model::from_events(promise, &journal::read(journal)?);
    ensure!(model.demands_data(), "the journal promises nothing");
    let device = Device::open(device, false)?;
    let end = device.sectors()?;
    let mut buffer = Buffer::default();
    for start in model.touched(SECTORS_PER_READ) {
        ensure!(start < end, "the device ends before sector {start}");
        let data = buffer.sectors(SECTORS_PER_READ.min(end - start), false);
        device
            .read(start, data)
            .with_context(|| format!("reading sector {start}"))?;
        model.check_all(start, data)?;
    }
    Ok(())
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Exercise(options) => exercise::run(&options),
        Command::Differential(options) => options.run(),
        Command::Verify {
            device,
            journal,
            flushed,
        } => {
            let promise = if flushed {
                Promise::Flushed
            } else {
                Promise::Completed
            };
            verify(&device, &journal, promise)
        }
        Command::Play {
            device,
            log,
            buffered,
        } => match buffered {
            true => trace::play_buffered(&device, &log).map(|ratio| println!("{ratio:.4}")),
            false => trace::play(&device, &log),
        },
        Command::Replay { log, journal } => {
            println!("{}", replay::run(&log, &journal::read(&journal)?)?);
            Ok(())
        }
    }
}
