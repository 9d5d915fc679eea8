//! Direct I/O on a block device or file, and the system calls that std lacks.

use std::fs::{File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result};

use crate::engine::{Engine, Transfer};
use crate::{sector, workload::Kind};

const SECTOR: u64 = sector::SIZE as u64;
const PAGE: usize = 4096;
const BLKDISCARD: libc::Ioctl = 0x1277;
const BLKZEROOUT: libc::Ioctl = 0x127f;

pub fn checked(result: impl Into<i64>) -> io::Result<()> {
    match result.into() {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Memory that is aligned for direct I/O.
#[derive(Default)]
pub struct Buffer(Vec<u8>);

impl Buffer {
    /// Returns a buffer of `count` sectors. It starts on a page boundary or, if `askew`, 512 bytes past a page
    /// boundary.
    pub fn sectors(&mut self, count: u64, askew: bool) -> &mut [u8] {
        let length = count as usize * sector::SIZE;
        self.0.resize(self.0.len().max(length + 2 * PAGE), 0);
        let start = self.0.as_ptr().align_offset(PAGE) + usize::from(askew) * sector::SIZE;
        &mut self.0[start..][..length]
    }
}

pub struct Device(File);

impl From<File> for Device {
    fn from(file: File) -> Self {
        Self(file)
    }
}

impl AsRawFd for Device {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl Device {
    pub fn open(path: &Path, writable: bool) -> Result<Self> {
        OpenOptions::new()
            .read(true)
            .write(writable)
            .custom_flags(libc::O_DIRECT)
            .open(path)
            .map(Self)
            .with_context(|| format!("opening {}", path.display()))
    }

    pub fn sectors(&self) -> io::Result<u64> {
        Ok((&self.0).seek(SeekFrom::End(0))? / SECTOR)
    }

    /// The logical block size in sectors, or 1 for a regular file.
    pub fn block_sectors(&self) -> u64 {
        let mut bytes = sector::SIZE as libc::c_int;
        // SAFETY: `BLKSSZGET` writes one int to `bytes`, or fails and leaves it unchanged.
        unsafe { libc::ioctl(self.0.as_raw_fd(), libc::BLKSSZGET, &mut bytes) };
        bytes as u64 / SECTOR
    }

    pub fn read(&self, start: u64, data: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(data, start * SECTOR)
    }

    pub fn write(&self, start: u64, data: &[u8]) -> io::Result<()> {
        self.0.write_all_at(data, start * SECTOR)
    }

    /// Writes with FUA, as an asynchronous `RWF_DSYNC` write. The kernel follows a synchronous `O_DSYNC` write with a
    /// flush, which would hide a device that ignores FUA. It sends no flush after an asynchronous write.
    pub fn write_fua(&self, aio: &mut Engine, start: u64, data: &mut [u8]) -> io::Result<()> {
        let (file, offset) = (self.as_raw_fd(), start * SECTOR);
        aio.run(&mut [Transfer {
            file,
            kind: Kind::Fua,
            offset,
            data,
        }])
        .remove(0)
        .0
    }

    pub fn flush(&self) -> io::Result<()> {
        self.0.sync_all()
    }

    pub fn discard(&self, sectors: &Range<u64>) -> io::Result<()> {
        self.range_ioctl(BLKDISCARD, sectors)
    }

    pub fn write_zeroes(&self, sectors: &Range<u64>) -> io::Result<()> {
        self.range_ioctl(BLKZEROOUT, sectors)
    }

    fn range_ioctl(&self, request: libc::Ioctl, sectors: &Range<u64>) -> io::Result<()> {
        let bytes = [sectors.start, sectors.end - sectors.start].map(|n| n * SECTOR);
        // SAFETY: `BLKDISCARD` and `BLKZEROOUT` both read two 64-bit words from `bytes`, and write nothing.
        checked(unsafe { libc::ioctl(self.0.as_raw_fd(), request, &bytes) })
    }
}

/// Installs `handler` for SIGTERM. The handler must be async-signal-safe.
pub fn on_terminate(handler: extern "C" fn(libc::c_int)) {
    // SAFETY: the handler has the signature that `signal` expects.
    unsafe { libc::signal(libc::SIGTERM, handler as libc::sighandler_t) };
}
