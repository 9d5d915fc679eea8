//! Helpers for sysfs files, programs and system calls, with errors that say what was tried.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{fmt::Display, thread};

use anyhow::{ensure, Context, Result};

use crate::device::checked;

pub fn read(path: impl AsRef<Path>) -> Result<String> {
    let text = fs::read_to_string(&path)
        .with_context(|| format!("reading {}", path.as_ref().display()))?;
    Ok(text.trim().to_owned())
}

pub fn write(path: impl AsRef<Path>, value: impl Display) -> Result<()> {
    fs::write(&path, value.to_string())
        .with_context(|| format!("writing {value} to {}", path.as_ref().display()))
}

/// The names of the entries in `directory`. The list is empty if the directory cannot be read.
pub fn names(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries
        .map(|entry| entry.file_name().to_string_lossy().into())
        .collect()
}

/// Runs a command line, which is split at spaces without a shell, and returns its standard output.
pub fn run(line: &str) -> Result<String> {
    let output = Command::new("env").args(line.split(' ')).output()?;
    ensure!(
        output.status.success(),
        "{line}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

pub fn sleep(milliseconds: u64) {
    thread::sleep(Duration::from_millis(milliseconds));
}

/// Retries `attempt` for about 45 s, since the kernel adds and closes devices asynchronously.
pub fn retry<T, E>(mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    for pause in 1..300 {
        if let Ok(value) = attempt() {
            return Ok(value);
        }
        sleep(pause);
    }
    attempt()
}

/// An ioctl that takes no argument.
pub fn control(file: &File, request: libc::Ioctl) -> std::io::Result<()> {
    // SAFETY: the argument is null, so the kernel accesses no memory of this process.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), request, 0) })
}

/// A block device, by its name in `/dev`.
#[derive(Clone, PartialEq)]
pub struct Node(pub String);

impl Node {
    pub fn at(path: &Path) -> Self {
        Self(
            path.file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into(),
        )
    }

    pub fn path(&self) -> PathBuf {
        self.to_string().into()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        Path::new("/sys/class/block").join(&self.0).join(name)
    }

    pub fn sectors(&self) -> Result<u64> {
        Ok(read(self.file("size"))?.parse()?)
    }

    pub fn block_bytes(&self) -> Result<u64> {
        let own = read(self.file("queue/logical_block_size"));
        Ok(own
            .or_else(|_| read(self.file("../queue/logical_block_size")))?
            .parse()?)
    }

    /// Writes back and invalidates the device's page cache.
    pub fn drop_buffers(&self) -> Result<()> {
        const BLKFLSBUF: libc::Ioctl = 0x1261;
        Ok(control(&File::open(self.path())?, BLKFLSBUF)?)
    }
}

impl Display for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "/dev/{}", self.0)
    }
}

/// Returns `prefix` followed by a number that this process has not used before.
pub fn fresh_name(prefix: &str) -> String {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
    /// The counter orders no other memory accesses, so `Relaxed` is enough.
    static COUNT: AtomicU32 = AtomicU32::new(0);
    format!("{prefix}{}", COUNT.fetch_add(1, Relaxed))
}

/// Teardown steps. `run` executes them in the reverse of the order in which they were pushed.
#[derive(Default)]
pub struct Undo(Vec<Box<dyn FnOnce() -> Result<()>>>);

impl Undo {
    pub fn push(&mut self, step: impl FnOnce() -> Result<()> + 'static) {
        self.0.push(Box::new(step));
    }

    pub fn run(&mut self) -> Result<()> {
        self.0.drain(..).rev().try_for_each(|step| step())
    }
}
