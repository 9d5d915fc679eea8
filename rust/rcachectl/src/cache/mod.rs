// SPDX-License-Identifier: GPL-2.0

//! Controls running caches through the module's files in sysfs.

pub mod backing;
pub mod curve;
pub mod markov;
pub mod misses;
pub mod settings;
pub mod status;
pub mod validate;

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fmt, thread};

use anyhow::{Context, Result};

use crate::base::error::{fail, Failure, HintOn};
use crate::base::size::{human, Range, PAGE};
use crate::base::syscalls::Interruptible;
use crate::base::{host, progress};
use crate::cache::settings::Setting;
use crate::system::block::Block;
use crate::system::module::CONTROL;
use crate::system::tag;

/// How many `OFFSET LENGTH` lines go into one write to sysfs. 96 lines fit in the limit of 4 KiB
/// even if every number has 20 digits.
pub const RANGES_PER_WRITE: usize = 96;

/// Returns the N of a name of the form `rcacheN`, or `None` for any other name.
pub fn parse_id(name: &str) -> Option<u32> {
    let id = name.strip_prefix("rcache")?.parse().ok()?;
    (name == format!("rcache{id}")).then_some(id)
}

/// Writes one of the module's sysfs attributes. If the module refuses the value, the error has the
/// explanation from `/sys/kernel/rcache/last_error`.
fn write(path: &Path, value: &str) -> Result<(), Failure> {
    host::store(host::open_attribute(path)?, value).map_err(|error| {
        let errno = error.raw_os_error();
        if errno == Some(libc::EINTR) {
            return Failure::os("interrupted", errno)
                .hint("nothing is lost; run the command again to finish");
        }
        let logged = host::read(host::path(CONTROL).join("last_error")).unwrap_or_default();
        // `last_error` has the form "ATTRIBUTE: CAUSE". Keep only the cause.
        match logged.split_once(": ") {
            Some((_, cause)) => Failure::os(cause, errno),
            None => Failure::os(host::reason(&error), errno),
        }
    })
}

/// Creates a cache, by writing a line of `key=value` pairs to `/sys/kernel/rcache/create`.
pub fn create(line: &str) -> Result<(), Failure> {
    write(&host::path(CONTROL).join("create"), line)
}

/// An existing `/dev/rcacheN`.
#[derive(Clone, Debug, PartialEq)]
pub struct Cache {
    pub id: u32,
    pub block: Block,
}

impl Cache {
    pub fn named(name: &str) -> Option<Self> {
        Some(Self {
            id: parse_id(name)?,
            block: Block::named(name)?,
        })
    }

    pub fn all() -> Vec<Self> {
        let names = host::names(host::path("/sys/class/block"));
        let mut caches: Vec<_> = names.iter().filter_map(|name| Self::named(name)).collect();
        caches.sort_by_key(|cache| cache.id);
        caches
    }

    pub fn in_front_of(backing: &Block) -> Option<Self> {
        Self::all()
            .into_iter()
            .find(|cache| cache.backing().as_ref() == Some(backing))
    }

    /// Finds a cache by its name (`rcache0`), its node (`/dev/rcache0`) or its backing device.
    pub fn find(name: &str) -> Result<Self> {
        let by_node = || {
            let block = tag::open(name).ok()?;
            Self::named(&block.name()).or_else(|| Self::in_front_of(&block))
        };
        if let Some(cache) = Self::named(name).or_else(by_node) {
            return Ok(cache);
        }
        let known: Vec<_> = Self::all().iter().map(Self::to_string).collect();
        if known.is_empty() {
            fail!("there is no cache {name}"; "make one with: rcachectl create DEVICE --size SIZE");
        }
        fail!("there is no cache {name}"; "the caches are {}", known.join(", "))
    }

    /// The named caches, or all of them if none is named.
    pub fn select<'a>(names: impl IntoIterator<Item = &'a String>) -> Result<Vec<Self>> {
        let named: Vec<_> = names
            .into_iter()
            .map(|name| Self::find(name))
            .collect::<Result<_>>()?;
        Ok(if named.is_empty() { Self::all() } else { named })
    }

    pub fn attribute(&self, name: &str) -> PathBuf {
        self.block.attribute("rcache").join(name)
    }

    /// Reads an attribute of the cache. If the attribute lists choices, as in `a [b] c`, returns
    /// only the selected word, `b`.
    pub fn read(&self, name: &str) -> Result<String> {
        let text = host::read(self.attribute(name))?;
        let chosen = text
            .split_once('[')
            .and_then(|(_, rest)| rest.split_once(']'));
        Ok(chosen.map_or(text.as_str(), |(word, _)| word).to_owned())
    }

    pub fn number(&self, name: &str) -> Result<u64> {
        host::read_number(self.attribute(name))
    }

    pub fn stat(&self, name: &str) -> Result<u64> {
        self.number(&format!("stats/{name}"))
    }

    /// The backing device, unless it has vanished.
    pub fn backing(&self) -> Option<Block> {
        Block::open(Path::new(&self.read("backing").ok()?)).ok()
    }

    /// The device node of the mirror, if a mirror is attached.
    pub fn mirror(&self) -> Result<Option<String>> {
        Ok(Some(self.read("mirror")?).filter(|node| node != "none"))
    }

    pub fn write(&self, name: &str, value: &str) -> Result<(), Failure> {
        write(&self.attribute(name), value)
    }

    /// Writes an attribute for which the module may first have to write back dirty data, and shows
    /// the progress meanwhile.
    pub fn write_draining(&self, name: &str, value: &str) -> Result<(), Failure> {
        draining(self, || self.write(name, value)).hint_on(
            libc::EIO,
            "the dirty data is still in RAM; see dmesg, repair the backing device and try again",
        )
    }

    pub fn set(&self, setting: &Setting) -> Result<()> {
        self.write_draining(setting.key, &setting.sysfs_value()?)
            .hint_on(
                libc::ENOMEM,
                "choose a size below the available memory that free -h shows",
            )
            .hint_on(
                libc::ENOSPC,
                format!("unpin something first: rcachectl pin --list {self}"),
            )
            .with_context(|| format!("cannot set {} of {self}", setting.key))
    }

    pub fn read_ranges(&self, name: &str) -> Result<Vec<Range>> {
        self.read(name)?.lines().map(str::parse).collect()
    }

    /// Writes `ranges` to the attribute `name`, in batches that each fit one write. After each
    /// batch, calls `done` with the total length of the batch's ranges.
    pub fn write_ranges(
        &self,
        name: &str,
        ranges: &[Range],
        mut done: impl FnMut(u64),
    ) -> Result<(), Failure> {
        for batch in ranges.chunks(RANGES_PER_WRITE) {
            let lines: Vec<_> = batch.iter().map(Range::to_string).collect();
            self.write(name, &lines.join("\n"))?;
            done(Range::total(batch));
        }
        Ok(())
    }

    /// Returns the ranges of the device that are cached in RAM now, in order of offset.
    pub fn extents(&self) -> Result<Vec<Range>> {
        let mut extents = Vec::new();
        let mut cursor = 0;
        loop {
            self.write("extents", &cursor.to_string())?;
            let batch = self.read_ranges("extents")?;
            match batch.last() {
                Some(last) if last.end() > cursor => cursor = last.end(),
                _ => return Ok(Range::merge(extents)),
            }
            extents.extend(batch);
        }
    }

    /// Writes back the dirty data and removes the cache. With `force`, dirty data that cannot be
    /// written is dropped.
    pub fn remove(&self, force: bool) -> Result<(), Failure> {
        let line = if force {
            format!("{self} force")
        } else {
            self.to_string()
        };
        let attempt = || draining(self, || write(&host::path(CONTROL).join("remove"), &line));
        // Retry `EBUSY` for 2 s if no mount or holder explains it: udev opens a device for a moment
        // after each writer has closed the device.
        let result = host::poll(Duration::from_secs(2), || match attempt() {
            Err(failure) if failure.is(libc::EBUSY) && self.block.users().is_empty() => None,
            result => Some(result),
        });
        result.unwrap_or_else(attempt)
    }
}

impl fmt::Display for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rcache{}", self.id)
    }
}

/// How often [`draining`] updates its progress bar.
const TICK: Duration = Duration::from_millis(250);

/// If standard error is not a terminal, [`draining`] prints a line every 20 ticks, which is 5 s.
const TICKS_PER_LINE: u32 = 20;

/// Calls `write`, a sysfs write that may block while `cache` writes back dirty data. Meanwhile,
/// shows how much dirty data is left. Ctrl-C makes the write fail with `EINTR`.
fn draining<T>(cache: &Cache, write: impl FnOnce() -> T) -> T {
    let dirty_bytes = || cache.stat("dirty_pages").map_or(0, |pages| pages * PAGE);
    let (finished, ticks) = mpsc::channel::<()>();
    let _interruptible = Interruptible::begin();
    thread::scope(|scope| {
        // The new thread draws the progress, and the main thread writes. The kernel delivers a
        // signal to the main thread if it can, and the signal has to interrupt the write.
        scope.spawn(move || {
            let mut most = dirty_bytes();
            let bar = progress::bar(format!("{cache}: writing dirty data"), most);
            for tick in 1.. {
                if ticks.recv_timeout(TICK) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
                let left = dirty_bytes();
                most = most.max(left);
                if most != 0 {
                    bar.set_length(most);
                    bar.set_position(most - left);
                }
                if bar.is_hidden() && left != 0 && tick % TICKS_PER_LINE == 0 {
                    eprintln!("{cache}: {} of dirty data left to write", human(left));
                }
            }
            bar.finish_and_clear();
        });
        let result = write();
        drop(finished);
        result
    })
}
