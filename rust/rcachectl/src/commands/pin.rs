// SPDX-License-Identifier: GPL-2.0

//! `rcachectl pin` and `rcachectl unpin`

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};

use crate::base::error::{fail, warn, HintOn};
use crate::base::size::{human, parse_bytes, Range};
use crate::base::{host, output, syscalls};
use crate::cache::Cache;
use crate::system::block::Block;
use crate::system::tag;

/// Keep a file, a partition or a range of bytes in RAM
///
/// The data is loaded in the background and never evicted. A file is pinned where it lies now:
/// pin it again after it has grown or moved, and unpin it before deleting it.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  rcachectl pin /srv/db/index\n  rcachectl pin rcache0 0 64M")]
pub struct PinArgs {
    #[command(flatten)]
    target: Target,
    /// List the pins of the cache TARGET
    #[arg(long, conflicts_with = "offset")]
    list: bool,
    /// Print the list of pins as JSON
    #[arg(long, requires = "list")]
    json: bool,
}

/// Let pinned data be evicted again
#[derive(clap::Args)]
pub struct UnpinArgs {
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
struct Target {
    /// A file on a cached file system, a cache, or a partition of one
    target: String,
    /// The first byte within TARGET [default: all of it]
    #[arg(value_parser = parse_bytes, requires = "length")]
    offset: Option<u64>,
    /// The number of bytes
    #[arg(value_parser = parse_bytes)]
    length: Option<u64>,
}

impl PinArgs {
    pub fn run(self) -> Result<()> {
        let name = &self.target.target;
        if self.list {
            return list(&Cache::find(name)?, self.json);
        }
        let (cache, ranges) = self.target.locate()?;
        let (total, mut pinned) = (human(Range::total(&ranges)), 0);
        let result = cache.write_ranges("pin", &ranges, |bytes| pinned += bytes);
        let partly = match pinned {
            0 => String::new(),
            _ => format!(" beyond its first {}", human(pinned)),
        };
        result
            .hint_on(
                libc::ENOSPC,
                format!("pin less than {total}, or: rcachectl set {cache} size=SIZE"),
            )
            .with_context(|| format!("cannot pin {name}{partly}"))?;
        println!("Pinned {total} of {cache}.");
        Ok(())
    }
}

impl UnpinArgs {
    pub fn run(self) -> Result<()> {
        let (cache, ranges) = self.target.locate()?;
        let before = cache.number("pinned_bytes")?;
        let result = cache.write_ranges("unpin", &ranges, drop);
        result.with_context(|| format!("cannot unpin {}", self.target.target))?;
        let released = before.saturating_sub(cache.number("pinned_bytes")?);
        println!("Unpinned {} of {cache}.", human(released));
        Ok(())
    }
}

fn list(cache: &Cache, json: bool) -> Result<()> {
    let pins = cache.read_ranges("pin")?;
    let unlisted = cache
        .number("pinned_bytes")?
        .saturating_sub(Range::total(&pins));
    if unlisted != 0 {
        warn(format!(
            "{} more is pinned than sysfs can list",
            human(unlisted)
        ));
    }
    if json {
        return output::json(&pins);
    }
    let rows = pins
        .iter()
        .map(|pin| format!("{}\t{}\t{}", pin.offset, pin.length, human(pin.length)));
    output::table(["OFFSET\tLENGTH\tSIZE".into()].into_iter().chain(rows))
}

impl Target {
    /// Returns the cache that holds the target, and the byte ranges that the target occupies on
    /// that cache.
    fn locate(&self) -> Result<(Cache, Vec<Range>)> {
        let path = Path::new(&self.target);
        let window = self
            .offset
            .zip(self.length)
            .map(|(offset, length)| Range { offset, length });
        let device = Block::named(&self.target).or_else(|| tag::open(&self.target).ok());
        let (block, ranges) = match device {
            Some(block) => {
                let whole = Range {
                    offset: 0,
                    length: block.span()?.length,
                };
                if window.is_some_and(|window| window.end() > whole.end()) {
                    fail!("the range passes the end of {block}"; "it has {} bytes", whole.length);
                }
                (block, vec![window.unwrap_or(whole)])
            }
            None => file_ranges(path, window)?,
        };
        let disk = block.disk();
        let Some(cache) = Cache::named(&disk.name()).or_else(|| Cache::in_front_of(&disk)) else {
            match Cache::all()
                .iter()
                .find(|cache| block.rests_on(&cache.block))
            {
                Some(cache) => fail!("{block} lies between {} and {cache}", self.target;
                    "pin by offset: rcachectl pin {cache} OFFSET LENGTH"),
                None => fail!("{block} is not cached"; "rcachectl list shows the devices that are"),
            }
        };
        let start = block.span()?.offset;
        let shifted = ranges.iter().map(|range| Range {
            offset: start + range.offset,
            ..*range
        });
        Ok((cache, Range::merge(shifted.collect())))
    }
}

/// Returns the device that holds the file at `path`, and the byte ranges of the file's data on that
/// device. `window` limits the result to part of the file.
fn file_ranges(path: &Path, window: Option<Range>) -> Result<(Block, Vec<Range>)> {
    let name = path.display();
    let meta = fs::metadata(path).map_err(|error| {
        host::failure("find", path, &error).hint("give a file, a cache or a partition of one")
    })?;
    if !meta.is_file() {
        fail!("{name} is not a regular file"; "pin the files in a directory with find -exec");
    }
    let Some(block) = Block::numbered(meta.dev()) else {
        fail!("the file system of {name} does not name one block device";
            "files can be pinned on file systems such as ext4 and XFS");
    };
    let file = File::open(path).map_err(|error| host::failure("open", path, &error))?;
    let extents = syscalls::extents(&file).map_err(|error| host::failure("map", path, &error))?;
    let window = window.unwrap_or(Range {
        offset: 0,
        length: u64::MAX,
    });
    let ranges = extents
        .iter()
        .filter(|extent| extent.is_located())
        .filter_map(|extent| {
            let part = window.intersect(Range {
                offset: extent.logical,
                length: extent.length,
            })?;
            Some(Range {
                offset: extent.physical + (part.offset - extent.logical),
                ..part
            })
        });
    Ok((block, ranges.collect()))
}
