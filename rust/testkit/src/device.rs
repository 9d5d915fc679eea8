//! Direct I/O on a block device or file, and the system calls that std lacks.

use std::fs::{File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::{mem, ptr};

use anyhow::{Context, Result};

use crate::sector;

const SECTOR: u64 = sector::SIZE as u64;
const PAGE: usize = 4096;
const BLKDISCARD: libc::Ioctl = 0x1277;
const BLKZEROOUT: libc::Ioctl = 0x127f;
const DM_TARGET_MSG: libc::Ioctl = 0xc138_fd0e;

fn checked(result: impl Into<i64>) -> io::Result<()> {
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

/// A context for one asynchronous request at a time.
pub struct Aio(libc::c_ulong);

impl Aio {
    pub fn new() -> io::Result<Self> {
        let mut context: libc::c_ulong = 0;
        // SAFETY: the call writes only to `context`.
        checked(unsafe { libc::syscall(libc::SYS_io_setup, 1, &mut context) })?;
        Ok(Self(context))
    }
}

pub struct Device(File);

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
    pub fn write_fua(&self, aio: &mut Aio, start: u64, data: &[u8]) -> io::Result<()> {
        const IOCB_CMD_PWRITE: u16 = 1;

        // SAFETY: an `iocb` is all integers.
        let mut request: libc::iocb = unsafe { mem::zeroed() };
        request.aio_lio_opcode = IOCB_CMD_PWRITE;
        request.aio_rw_flags = libc::RWF_DSYNC;
        request.aio_fildes = self.0.as_raw_fd() as u32;
        request.aio_buf = data.as_ptr() as u64;
        request.aio_nbytes = data.len() as u64;
        request.aio_offset = (start * SECTOR) as i64;
        // SAFETY: the kernel only reads `data`, which is borrowed until the request has ended.
        checked(unsafe { libc::syscall(libc::SYS_io_submit, aio.0, 1, &[&raw mut request]) })?;

        let mut event = [0_i64; 4];
        let forever = ptr::null::<libc::timespec>();
        // SAFETY: the call writes one `io_event`, which is four words.
        while let Err(error) = checked(unsafe {
            libc::syscall(libc::SYS_io_getevents, aio.0, 1, 1, &mut event, forever)
        }) {
            assert_eq!(error.kind(), io::ErrorKind::Interrupted);
        }
        match event[2] {
            errno @ ..0 => Err(io::Error::from_raw_os_error(-errno as i32)),
            written if written as usize == data.len() => Ok(()),
            _ => Err(io::ErrorKind::WriteZero.into()),
        }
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

/// Does what `dmsetup message NAME 0 TEXT` does, without the cost of a process.
pub fn dm_message(name: &str, text: &str) -> io::Result<()> {
    // Offsets in `struct dm_ioctl`, which a sector number and the text follow.
    const VERSION: usize = 0;
    const DATA_SIZE: usize = 12;
    const DATA_START: usize = 16;
    const NAME: usize = 48;
    const END: usize = 312;

    let mut request = vec![0_u8; END + 8 + text.len() + 1];
    for (offset, value) in [(VERSION, 4), (DATA_SIZE, request.len()), (DATA_START, END)] {
        request[offset..][..4].copy_from_slice(&(value as u32).to_ne_bytes());
    }
    request[NAME..][..name.len()].copy_from_slice(name.as_bytes());
    request[END + 8..][..text.len()].copy_from_slice(text.as_bytes());
    let control = File::open("/dev/mapper/control")?;
    // SAFETY: the kernel touches no more of `request` than its size field says.
    checked(unsafe { libc::ioctl(control.as_raw_fd(), DM_TARGET_MSG, request.as_mut_ptr()) })
}

/// Has SIGTERM call `handler`, which must be safe to call from a signal.
pub fn on_terminate(handler: extern "C" fn(libc::c_int)) {
    // SAFETY: the handler has the signature that `signal` expects.
    unsafe { libc::signal(libc::SIGTERM, handler as libc::sighandler_t) };
}
