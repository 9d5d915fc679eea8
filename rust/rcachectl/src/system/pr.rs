// SPDX-License-Identifier: GPL-2.0

//! Reads the key that holds a disk's persistent reservation.
//!
//! Kernels such as 6.12 lack the ioctl `IOC_PR_READ_RESERVATION`. On those, this module sends the
//! disk a raw NVMe or SCSI command.

use std::fs::File;
use std::io;

use crate::base::syscalls;

/// Returns the key of the reservation's holder, or `None` if the disk is not reserved.
pub fn holder_key(disk: &File) -> io::Result<Option<u64>> {
    syscalls::reservation_holder(disk).or_else(|error| match error.raw_os_error() {
        // A driver rejects an ioctl that it does not know with either `ENOTTY` or `EINVAL`.
        Some(libc::ENOTTY | libc::EINVAL) => from_nvme(disk).or_else(|_| from_scsi(disk)),
        _ => Err(error),
    })
}

fn eight(bytes: &[u8], at: usize) -> Option<[u8; 8]> {
    bytes.get(at..)?.first_chunk().copied()
}

fn from_scsi(disk: &File) -> io::Result<Option<u64>> {
    const LENGTH: u8 = 24;
    /// PERSISTENT RESERVE IN, with the action READ RESERVATION.
    const COMMAND: [u8; 10] = [0x5e, 1, 0, 0, 0, 0, 0, 0, LENGTH, 0];

    let mut answer = [0; LENGTH as usize];
    let mut ask = || syscalls::scsi_read(disk, &COMMAND, &mut answer);
    // Retry up to 5 times. A SCSI disk fails one command for each pending unit attention, such as
    // "reservation preempted".
    (0..5).fold(ask(), |result, _| result.or_else(|_| ask()))?;
    // Bytes 4 to 7 are the ADDITIONAL LENGTH field, which is 0 if there is no reservation.
    let is_reserved = answer[4..8] != [0; 4];
    Ok(eight(&answer, 8)
        .filter(|_| is_reserved)
        .map(u64::from_be_bytes))
}

fn from_nvme(disk: &File) -> io::Result<Option<u64>> {
    const RESERVATION_REPORT: u8 = 0x0e;

    let report = |extended: bool| {
        let mut answer = vec![0; 16 << 10];
        let words = [answer.len() as u32 / 4 - 1, extended.into()];
        syscalls::nvme_read(disk, RESERVATION_REPORT, words, &mut answer)?;
        Ok(holder_in_report(&answer, extended))
    };
    // A controller that uses 128-bit host identifiers accepts only the extended report, and one
    // with 64-bit identifiers only the short report. Try both.
    report(true).or_else(|_: io::Error| report(false))
}

/// Finds the holder's key in an NVMe Reservation Report. The report is a header followed by one
/// entry for each registrant. The header and each entry have 64 bytes in the extended form, and 24
/// in the short form.
fn holder_in_report(report: &[u8], extended: bool) -> Option<u64> {
    let (size, key_at) = if extended { (64, 8) } else { (24, 16) };
    let mut entries = report.chunks_exact(size);
    let header = entries.next()?;
    let (kind, registrants) = (header[4], u16::from_le_bytes([header[5], header[6]]));
    let holds = |entry: &&[u8]| kind != 0 && entry[2] & 1 != 0;
    let holder = entries.take(registrants.into()).find(holds)?;
    eight(holder, key_at).map(u64::from_le_bytes)
}

#[test]
fn the_holder_is_found_in_both_forms_of_a_report() {
    for (extended, size, key_at) in [(true, 64, 8), (false, 24, 16)] {
        let mut report = vec![0; 3 * size];
        (report[5], report[size + key_at], report[2 * size + key_at]) = (2, 0x11, 0x22);
        assert_eq!(holder_in_report(&report, extended), None);
        (report[4], report[2 * size + 2]) = (1, 1);
        assert_eq!(holder_in_report(&report, extended), Some(0x22));
    }
}
