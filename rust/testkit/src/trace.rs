//! Plays a trace without checking its data, so that caches can be compared on it.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::{io, thread, time::Duration};

use anyhow::{Context, Result};

use crate::device::{Buffer, Device};
use crate::sector;
use crate::workload::{self, Kind};

/// The pause after each request. It is long enough for a prefetch to complete before the next request.
const PAUSE: Duration = Duration::from_millis(1);
const PAGE: u64 = 4096;
/// The system call number of `cachestat(2)`, which is the same on every architecture that rcache runs on.
const SYS_CACHESTAT: libc::c_long = 451;

/// Plays `log` with direct I/O. The caller gets the hit ratio from the device's own statistics.
pub fn play(device: &Path, log: &Path) -> Result<()> {
    let (device, mut buffer) = (Device::open(device, true)?, Buffer::default());
    for operation in workload::trace(log)? {
        let (start, end) = (operation.sectors.start, operation.sectors.end);
        match operation.kind {
            Kind::Read => device.read(start, buffer.sectors(end - start, false))?,
            _ => device.write(start, buffer.sectors(end - start, false))?,
        }
        thread::sleep(PAUSE);
    }
    Ok(())
}

/// Plays `log` with buffered I/O, and returns the fraction of the pages read that were already in the page cache.
pub fn play_buffered(device: &Path, log: &Path) -> Result<f64> {
    let file = File::options().read(true).write(true).open(device);
    let file = file.with_context(|| format!("opening {}", device.display()))?;
    let (mut buffer, mut hits, mut pages) = (Buffer::default(), 0, 0);
    for operation in workload::trace(log)? {
        let (start, end) = (operation.sectors.start, operation.sectors.end);
        let data = buffer.sectors(end - start, false);
        let (offset, length) = (start * sector::SIZE as u64, data.len() as u64);
        if operation.kind == Kind::Read {
            hits += cached_pages(&file, offset, length)?;
            pages += (offset + length).div_ceil(PAGE) - offset / PAGE;
            file.read_exact_at(data, offset)?;
        } else {
            file.write_all_at(data, offset)?;
        }
        thread::sleep(PAUSE);
    }
    Ok(hits as f64 / pages as f64)
}

fn cached_pages(file: &File, offset: u64, length: u64) -> io::Result<u64> {
    let (range, mut counts) = ([offset, length], [0_u64; 5]);
    // SAFETY: the call reads a `cachestat_range`, which is two words, and writes a `cachestat`, which is five.
    match unsafe { libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), &range, &mut counts, 0) } {
        0 => Ok(counts[0]),
        _ => Err(io::Error::last_os_error()),
    }
}
