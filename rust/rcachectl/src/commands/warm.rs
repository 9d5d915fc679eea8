// SPDX-License-Identifier: GPL-2.0

//! `rcachectl warm`

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use anyhow::{ensure, Context, Result};

use crate::base::error::fail;
use crate::base::size::{human, Range, MIB};
use crate::base::{encoding, host, progress, syscalls};
use crate::cache::{markov, Cache};
use crate::stored::hot_list::HotList;

const STATE_DIR: &str = "/var/lib/rcache";
/// Ranges are split into pieces of this size, so that the progress bar advances steadily.
const STEP: u64 = MIB;

/// Save which pages are in RAM and what prefetch has learnt, or bring them back
///
/// The boot units do both for the caches of the configuration file.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Write the cached ranges and the Markov predictor's table to a file
    Save(Args),
    /// Restore the predictor, and read the listed ranges from the backing device until the cache is full
    Load(Args),
}

#[derive(clap::Args)]
pub struct Args {
    cache: String,
    /// The list [default: /var/lib/rcache/rcacheN.hot]
    #[arg(long)]
    file: Option<PathBuf>,
}

impl Command {
    pub fn run(self) -> Result<()> {
        let (Self::Save(args) | Self::Load(args)) = &self;
        let cache = Cache::find(&args.cache)?;
        let default = || host::path(STATE_DIR).join(format!("{cache}.hot"));
        let path = args.file.clone().unwrap_or_else(default);
        match (&self, File::open(&path)) {
            (Self::Save(_), Ok(file)) if syscalls::is_locked(&file) => {
                println!(
                    "{cache} is still warming, so {} stays as it is.",
                    path.display()
                );
            }
            (Self::Save(_), _) => {
                let list = HotList {
                    ranges: cache.extents()?,
                    rows: markov::rows(&cache)?,
                };
                host::replace(&path, &list.encode())?;
                println!(
                    "Listed {} of {cache} in {}.",
                    human(Range::total(&list.ranges)),
                    path.display()
                );
            }
            (Self::Load(_), Err(e))
                if e.kind() == io::ErrorKind::NotFound && args.file.is_none() =>
            {
                println!("No list has been saved for {cache} yet.");
            }
            (Self::Load(_), file) => {
                let file = file.map_err(|error| host::failure("open", &path, &error))?;
                // Hold a lock on the list while loading it. `warm save` leaves a locked list alone,
                // so a shutdown during the load does not replace the full list with a partial one.
                syscalls::lock(&file)?;
                let list = match read_list(&file) {
                    Ok(list) => list,
                    Err(error) => fail!("cannot use {}: {error:#}", path.display();
                        "replace it: rcachectl warm save {cache}"),
                };
                // Restore the predictor before the pages. That needs no disk I/O, and the workload
                // that it predicts may have started already.
                markov::restore(&cache, &list.rows)?;
                load(&cache, &list.ranges)?;
            }
        }
        Ok(())
    }
}

fn read_list(mut file: &File) -> Result<HotList> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    let text = encoding::decode(&bytes);
    ensure!(!text.contains('\0'), encoding::HAS_NUL);
    HotList::decode(&text)
}

fn load(cache: &Cache, ranges: &[Range]) -> Result<()> {
    // Clip the ranges to the device, which may have shrunk since the list was saved.
    let disk = cache.block.span()?;
    let steps = ranges
        .iter()
        .filter_map(|range| range.intersect(disk))
        .flat_map(|range| range.cut(STEP));
    let steps: Vec<_> = steps.collect();
    let total = Range::total(&steps);
    let bar = progress::bar(format!("{cache}: warming"), total);
    let result = cache.write_ranges("warm", &steps, |bytes| bar.inc(bytes));
    bar.finish_and_clear();
    match result {
        Ok(()) => println!("Warmed {} of {cache}.", human(total)),
        Err(failure) if failure.is(libc::ENOSPC) => {
            println!(
                "Warmed {cache} until it was full; the list has {}.",
                human(total)
            );
        }
        Err(failure) => return Err(failure).with_context(|| format!("cannot warm {cache}")),
    }
    Ok(())
}
