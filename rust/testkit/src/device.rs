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
    /// Room for `count` sectors, on a page boundary or, if `askew`, 512 bytes past one.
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

    /// Sectors in a logical block; 1 for a file.
    pub fn block_sectors(&self) -> u64 {
        let mut bytes = sector::SIZE as libc::c_int;
        // SAFETY: the call writes one int, or fails and leaves it.
        unsafe { libc::ioctl(self.0.as_raw_fd(), libc::BLKSSZGET, &mut bytes) };
        bytes as u64 / SECTOR
    }

    pub fn read(&self, start: u64, data: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(data, start * SECTOR)
    }

    pub fn write(&self, start: u64, data: &[u8]) -> io::Result<()> {
        self.0.write_all_at(data, start * SECTOR)
    }

    /// A synchronous `O_DSYNC` write is followed by a flush, which would hide an ignored FUA.
    /// An asynchronous one is not.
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
        // SAFETY: both requests read two words and write nothing.
        checked(unsafe { libc::ioctl(self.0.as_raw_fd(), request, &bytes) })
    }
}

/// Has SIGTERM call `handler`, which must be safe to call from a signal.
pub fn on_terminate(handler: extern "C" fn(libc::c_int)) {
    // SAFETY: the handler has the signature that `signal` expects.
    unsafe { libc::signal(libc::SIGTERM, handler as libc::sighandler_t) };
}
