// SPDX-License-Identifier: GPL-2.0

//! Wrappers for the system calls that the standard library lacks. The only other `unsafe` code in
//! rcachectl runs the engine, in `cache/validate.rs` and `simulate/replay.rs`.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

fn check(result: libc::c_int) -> io::Result<()> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Restores the default action of `SIGPIPE`, so that the process ends quietly when its output is
/// closed, as in `rcachectl list | head`.
pub fn die_on_broken_pipe() {
    // SAFETY: The default disposition runs no code of ours.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
}

/// A guard. While it exists, the first SIGINT or SIGTERM makes a blocked system call fail with
/// `EINTR` instead of ending the process. A second signal of the same kind ends the process.
pub struct Interruptible([libc::sigaction; 2]);

impl Interruptible {
    const SIGNALS: [libc::c_int; 2] = [libc::SIGINT, libc::SIGTERM];

    pub fn begin() -> Self {
        extern "C" fn ignore(_: libc::c_int) {}

        // SAFETY: All zeroes is a valid `sigaction`, with an empty mask.
        let mut action: libc::sigaction = unsafe { mem::zeroed() };
        action.sa_sigaction = ignore as extern "C" fn(libc::c_int) as libc::sighandler_t;
        action.sa_flags = libc::SA_RESETHAND;
        Self(Self::SIGNALS.map(|signal| {
            let mut previous = action;
            // SAFETY: Both pointers are valid, and the handler does nothing.
            unsafe { libc::sigaction(signal, &action, &mut previous) };
            previous
        }))
    }
}

impl Drop for Interruptible {
    fn drop(&mut self) {
        for (signal, previous) in Self::SIGNALS.into_iter().zip(&self.0) {
            // SAFETY: `previous` is what the kernel reported for this signal.
            unsafe { libc::sigaction(signal, previous, ptr::null_mut()) };
        }
    }
}

fn flock(file: &File, operation: libc::c_int) -> io::Result<()> {
    // SAFETY: The call takes no pointers.
    check(unsafe { libc::flock(file.as_raw_fd(), operation) })
}

/// Takes an exclusive `flock`, waiting if necessary. The lock lasts until the file is closed.
pub fn lock(file: &File) -> io::Result<()> {
    flock(file, libc::LOCK_EX)
}

/// Whether another process holds an exclusive `flock` on the file. If none does, `file` is left
/// with a shared lock.
pub fn is_locked(file: &File) -> bool {
    flock(file, libc::LOCK_SH | libc::LOCK_NB).is_err()
}

/// Drops a file's clean pages from the page cache.
pub fn forget_cached(file: &File) {
    // SAFETY: The call takes no pointers.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
}

/// Has the kernel read a disk's partition table again.
pub fn reread_partitions(disk: &File) -> io::Result<()> {
    const BLKRRPART: u32 = 0x125f;

    // SAFETY: The request takes no argument.
    check(unsafe { libc::ioctl(disk.as_raw_fd(), BLKRRPART as _) })
}

/// Returns the type of the first target in a device-mapper device's table, such as `crypt`.
/// `control` is `/dev/mapper/control`, and `device` is the device number.
pub fn first_target(control: &File, device: u64) -> io::Result<String> {
    const DM_TABLE_STATUS: u32 = 0xc138_fd0c;
    const NO_FLUSH: u32 = 1 << 11;

    /// `struct dm_ioctl`, and `struct dm_target_spec` with room for its status.
    #[repr(C)]
    struct Status {
        version: [u32; 3],
        size: u32,
        data_start: u32,
        counts: [u32; 2],
        flags: u32,
        event: [u32; 2],
        device: u64,
        names: [u8; 264],
        sectors: [u64; 3],
        target: [u8; 16],
        rest: [u8; 4096],
    }

    // SAFETY: `Status` consists of integers, so all zeroes is a valid value.
    let mut status: Status = unsafe { mem::zeroed() };
    (status.version, status.flags, status.device) = ([4, 0, 0], NO_FLUSH, device);
    (status.size, status.data_start) = (
        size_of::<Status>() as u32,
        mem::offset_of!(Status, sectors) as u32,
    );
    // SAFETY: `status` has the kernel's layout, and the size that it states.
    check(unsafe { libc::ioctl(control.as_raw_fd(), DM_TABLE_STATUS as _, &mut status) })?;
    Ok(String::from_utf8_lossy(&status.target)
        .trim_end_matches('\0')
        .to_owned())
}

/// Returns the key that holds a disk's persistent reservation, or `None` if the disk is not
/// reserved. It uses the ioctl `IOC_PR_READ_RESERVATION`.
pub fn reservation_holder(disk: &File) -> io::Result<Option<u64>> {
    const IOC_PR_READ_RESERVATION: u32 = 0x8010_70cf;

    /// `struct pr_read_reservation`
    #[derive(Default)]
    #[repr(C)]
    struct Held {
        key: u64,
        generation: u32,
        kind: u32,
    }

    let mut held = Held::default();
    // SAFETY: `held` has the kernel's layout.
    let status = unsafe { libc::ioctl(disk.as_raw_fd(), IOC_PR_READ_RESERVATION as _, &mut held) };
    check(status)?;
    match status {
        0 => Ok((held.key != 0 || held.kind != 0).then_some(held.key)),
        // A positive result is an error status from the disk.
        _ => Err(io::Error::from_raw_os_error(libc::EIO)),
    }
}

/// Sends a SCSI command through `SG_IO`, and reads the reply into `data`. Fails with `EIO` if the
/// disk rejects or fails the command.
pub fn scsi_read(disk: &File, command: &[u8], data: &mut [u8]) -> io::Result<()> {
    const SG_IO: u32 = 0x2285;
    const FROM_DEVICE: i32 = -3;

    /// `struct sg_io_hdr`
    #[derive(Default)]
    #[repr(C)]
    struct Header {
        interface: i32,
        direction: i32,
        command_length: u8,
        sense_length: u8,
        vectors: u16,
        data_length: u32,
        data: usize,
        command: usize,
        sense: usize,
        timeout_ms: u32,
        unused: [u32; 2],
        user: usize,
        statuses: [u32; 4],
        /// Bit 0 (`SG_INFO_CHECK`) is set if the command failed.
        info: u32,
    }

    let mut header = Header {
        interface: b'S'.into(),
        direction: FROM_DEVICE,
        command_length: command.len() as u8,
        data_length: data.len() as u32,
        data: data.as_mut_ptr() as usize,
        command: command.as_ptr() as usize,
        timeout_ms: 30_000,
        ..Header::default()
    };
    // SAFETY: `header` has the kernel's layout, and no length in it exceeds its buffer.
    check(unsafe { libc::ioctl(disk.as_raw_fd(), SG_IO as _, &mut header) })?;
    match header.info & 1 {
        0 => Ok(()),
        _ => Err(io::Error::from_raw_os_error(libc::EIO)),
    }
}

/// Sends an I/O command to an NVMe namespace, and reads the reply into `data`. `words` are the
/// command's dwords 10 and 11. Fails with `EIO` if the disk rejects or fails the command.
pub fn nvme_read(disk: &File, opcode: u8, words: [u32; 2], data: &mut [u8]) -> io::Result<()> {
    const NVME_IOCTL_ID: u32 = 0x4e40;
    const NVME_IOCTL_IO_CMD: u32 = 0xc048_4e43;

    /// `struct nvme_passthru_cmd`
    #[derive(Default)]
    #[repr(C)]
    struct Command {
        opcode: u8,
        flags: [u8; 3],
        namespace: u32,
        unused: [u64; 2],
        data: u64,
        metadata_length: u32,
        data_length: u32,
        words: [u32; 2],
        rest: [u32; 6],
    }

    // SAFETY: The request takes no argument.
    let namespace = unsafe { libc::ioctl(disk.as_raw_fd(), NVME_IOCTL_ID as _) };
    check(namespace)?;
    let mut command = Command {
        opcode,
        namespace: namespace as u32,
        data: data.as_mut_ptr() as u64,
        data_length: data.len() as u32,
        words,
        ..Command::default()
    };
    // SAFETY: `command` has the kernel's layout, and its length is that of its buffer.
    let status = unsafe { libc::ioctl(disk.as_raw_fd(), NVME_IOCTL_IO_CMD as _, &mut command) };
    check(status)?;
    match status {
        0 => Ok(()),
        _ => Err(io::Error::from_raw_os_error(libc::EIO)),
    }
}

/// `struct fiemap_extent`
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Extent {
    pub logical: u64,
    pub physical: u64,
    pub length: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

impl Extent {
    const LAST: u32 = 0x1;
    const UNKNOWN: u32 = 0x2;
    const ENCODED: u32 = 0x8;
    const NOT_ALIGNED: u32 = 0x100;

    /// Whether the extent's data lies at `physical`, in whole blocks of its own. That is false for
    /// delayed allocations, and for compressed or inline data.
    pub fn is_located(&self) -> bool {
        self.flags & (Self::UNKNOWN | Self::ENCODED | Self::NOT_ALIGNED) == 0
    }
}

/// `struct fiemap`, followed by room for the 32 extents that one call returns.
#[derive(Default)]
#[repr(C)]
struct Fiemap {
    start: u64,
    length: u64,
    flags: u32,
    mapped_extents: u32,
    extent_count: u32,
    reserved: u32,
    extents: [Extent; 32],
}

/// Lists a file's extents with `FS_IOC_FIEMAP`. The file is synced first, so that all its data has
/// been allocated on the device.
pub fn extents(file: &File) -> io::Result<Vec<Extent>> {
    const FS_IOC_FIEMAP: u32 = 0xc020_660b;
    const FIEMAP_FLAG_SYNC: u32 = 0x1;

    let mut extents = Vec::new();
    let mut map = Fiemap {
        length: u64::MAX,
        flags: FIEMAP_FLAG_SYNC,
        ..Fiemap::default()
    };
    map.extent_count = map.extents.len() as u32;
    loop {
        // SAFETY: `map` has the kernel's layout, and room for `extent_count` extents.
        check(unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP as _, &mut map) })?;
        let batch = &map.extents[..map.mapped_extents as usize];
        extents.extend_from_slice(batch);
        match batch.last() {
            Some(last) if last.flags & Extent::LAST == 0 => map.start = last.logical + last.length,
            _ => return Ok(extents),
        }
    }
}
