//! Controls the device mapper through its ioctls, which avoids the cost of starting a `dmsetup` process.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use crate::device::checked;

const CREATE: u8 = 3;
const REMOVE: u8 = 4;
const SUSPEND: u8 = 6;
const LOAD: u8 = 9;
const MESSAGE: u8 = 14;
const FLAG_SUSPEND: usize = 1 << 1;
const FLAG_SKIP_LOCKFS: usize = 1 << 10;

/// A line of a device-mapper table: the length in sectors, and the target's name followed by its arguments.
pub type Segment = (u64, String);

/// Sends the ioctl `command` for the device `name`, and returns the device's number (`dev_t`).
fn call(command: u8, name: &str, flags: usize, segments: usize, payload: &[u8]) -> io::Result<u64> {
    // Byte offsets in `struct dm_ioctl`. The payload follows the struct, at `END`.
    const VERSION: usize = 0;
    const DATA_SIZE: usize = 12;
    const DATA_START: usize = 16;
    const TARGET_COUNT: usize = 20;
    const FLAGS: usize = 28;
    const DEVICE: usize = 40;
    const NAME: usize = 48;
    const END: usize = 312;

    let mut request = [&[0; END], payload].concat();
    let fields = [
        (VERSION, 4),
        (DATA_SIZE, request.len()),
        (DATA_START, END),
        (TARGET_COUNT, segments),
        (FLAGS, flags),
    ];
    for (offset, value) in fields {
        request[offset..][..4].copy_from_slice(&(value as u32).to_ne_bytes());
    }
    request[NAME..][..name.len()].copy_from_slice(name.as_bytes());
    let (control, code) = (
        File::open("/dev/mapper/control")?,
        0xc138_fd00 | libc::Ioctl::from(command),
    );
    // SAFETY: the kernel accesses at most `data_size` bytes of `request`, and that field is set to its length.
    checked(unsafe { libc::ioctl(control.as_raw_fd(), code, request.as_mut_ptr()) })?;
    Ok(crate::sector::word(&request, DEVICE / 8))
}

/// Creates a device with `table`, and returns the path of its device node.
pub fn create(name: &str, table: &[Segment]) -> io::Result<PathBuf> {
    let number = call(CREATE, name, 0, 0, &[])?;
    replace(name, table)?;
    Ok(format!("/dev/dm-{}", libc::minor(number)).into())
}

/// Loads and activates a new table, without freezing the file system on the device.
pub fn replace(name: &str, table: &[Segment]) -> io::Result<()> {
    let (mut payload, mut start) = (Vec::new(), 0_u64);
    for (length, line) in table {
        let (target, arguments) = line.split_once(' ').unwrap_or((line, ""));
        // A 40-byte `struct dm_target_spec`, followed by the NUL-terminated arguments and padded to 8 bytes.
        let mut spec = vec![0; (40 + arguments.len() + 1).next_multiple_of(8)];
        let next = spec.len() as u32;
        let fields = [
            (0, &start.to_ne_bytes()[..]),
            (8, &length.to_ne_bytes()),
            (20, &next.to_ne_bytes()),
            (24, target.as_bytes()),
            (40, arguments.as_bytes()),
        ];
        for (offset, bytes) in fields {
            spec[offset..][..bytes.len()].copy_from_slice(bytes);
        }
        payload.append(&mut spec);
        start += length;
    }
    call(LOAD, name, 0, table.len(), &payload)?;
    resume(name)
}

/// Suspends the device: freezes the file system on it, and then holds back its I/O.
pub fn suspend(name: &str) -> io::Result<()> {
    call(SUSPEND, name, FLAG_SUSPEND, 0, &[]).map(drop)
}

pub fn resume(name: &str) -> io::Result<()> {
    call(SUSPEND, name, FLAG_SKIP_LOCKFS, 0, &[]).map(drop)
}

pub fn remove(name: &str) -> io::Result<()> {
    call(REMOVE, name, 0, 0, &[]).map(drop)
}

/// Sends `text` to the target at sector 0.
pub fn message(name: &str, text: &str) -> io::Result<()> {
    call(
        MESSAGE,
        name,
        0,
        0,
        &[&[0; 8], text.as_bytes(), &[0]].concat(),
    )
    .map(drop)
}
