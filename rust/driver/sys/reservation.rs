// SPDX-License-Identifier: GPL-2.0

//! Persistent reservations. Every call here sleeps until the disk has answered.

use super::{bdev::Bdev, shim};
use crate::identity::Identity;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use kernel::bindings;
use rcache_engine::{platform::Reservation, IoError, IoResult};

// From the kernel's user-space interface, `linux/pr.h`.
const IGNORE_KEY: u32 = 1;
const STATUS_IO_ERROR: i32 = 0x2;
const STATUS_CONFLICT: i32 = 0x18;

/// What is known of a disk's reservations.
pub(super) struct Reservations {
    /// Whether a reservation would cover this device and no other.
    applicable: bool,
    /// Whether it has ever reported on them. It orders nothing.
    proven: AtomicBool,
}

fn result_of(status: i32) -> IoResult {
    match (status, status.unsigned_abs()) {
        (0, _) => Ok(()),
        (STATUS_CONFLICT, _) => Err(IoError::Conflict),
        (..0, bindings::EOPNOTSUPP | bindings::ENOTTY | bindings::EINVAL) => {
            Err(IoError::Unsupported)
        }
        _ => Err(IoError::Failed),
    }
}

impl Reservations {
    pub(super) fn new(bdev: &Bdev, identity: &Identity) -> Self {
        // The device mapper passes commands on even from a volume that is a small part of a disk.
        let is_volume = bdev.name().starts_with("dm-") && !identity.is_multipath();
        Self {
            applicable: !bdev.is_partition() && !is_volume,
            proven: AtomicBool::new(false),
        }
    }

    pub(super) fn holder(&self, bdev: &Bdev) -> IoResult<Option<u64>> {
        if !self.applicable {
            return Err(IoError::Unsupported);
        }
        let (mut key, mut kind) = (0, 0);
        // SAFETY: The device is open.
        let status =
            unsafe { shim::rcache_pr_read_reservation(bdev.as_ptr(), &mut key, &mut kind) };
        let proven = self.proven.fetch_or(status == 0, Relaxed);
        match result_of(status) {
            Ok(()) => Ok((key != 0 || kind != 0).then_some(key)),
            // This is all that a SCSI disk without the command says. A failed path has other codes.
            Err(_) if status == STATUS_IO_ERROR && !proven => Err(IoError::Unsupported),
            Err(IoError::Unsupported) if proven => Err(IoError::Failed),
            Err(error) => Err(error),
        }
    }

    pub(super) fn send(&self, bdev: &Bdev, command: Reservation) -> IoResult {
        if !self.applicable {
            return Err(IoError::Unsupported);
        }
        let bdev = bdev.as_ptr();
        // SAFETY: The device is open.
        result_of(unsafe {
            match command {
                Reservation::Register(key) => {
                    match shim::rcache_pr_register(bdev, 0, key, IGNORE_KEY) {
                        // NVMe replaces a key only if it is given an old one, even one to ignore.
                        STATUS_CONFLICT => shim::rcache_pr_register(bdev, key, key, IGNORE_KEY),
                        status => status,
                    }
                }
                Reservation::Rekey { old, new } => shim::rcache_pr_register(bdev, old, new, 0),
                Reservation::Reserve(key) => shim::rcache_pr_reserve(bdev, key),
                Reservation::Preempt { key, victim } => {
                    shim::rcache_pr_preempt_and_abort(bdev, key, victim)
                }
                // NVMe takes a new key of zero for a key like any other, and keeps the reservation.
                Reservation::Unregister(key) => {
                    let released = shim::rcache_pr_release(bdev, key);
                    match shim::rcache_pr_register(bdev, key, 0, 0) {
                        0 => released,
                        status => status,
                    }
                }
            }
        })
    }
}
