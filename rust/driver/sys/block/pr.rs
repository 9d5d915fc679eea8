// SPDX-License-Identifier: GPL-2.0

//! Persistent reservation commands on one path to a disk. Every call here sleeps until the disk has answered.

use super::bdev::Bdev;
use crate::sys::shim;
use kernel::{bindings, error::from_err_ptr, prelude::*};
use rcache_engine::reservation::{Command, PrHolder, PrKeys, Type};
use rcache_engine::{units::PAGE_SIZE, IoError, IoResult};

// From the kernel's user-space interface, `linux/pr.h`.
const IGNORE_KEY: u32 = 1;
const STATUS_IO_ERROR: i32 = 0x2;
const STATUS_CONFLICT: i32 = 0x18;
const WRITE_EXCLUSIVE: u32 = 1;
const WRITE_EXCLUSIVE_REGISTRANTS_ONLY: u32 = 3;

// From SPC-4.
/// The CDB of PERSISTENT RESERVE IN with the action READ RESERVATION, and an allocation length of zero.
const READ_RESERVATION: [u8; 10] = [0x5e, 1, 0, 0, 0, 0, 0, 0, 0, 0];
const CHECK_CONDITION: i32 = 2;
const ILLEGAL_REQUEST: u8 = 5;
const NO_ADDITIONAL_SENSE: u8 = 0;
const INVALID_OPERATION_CODE: u8 = 0x20;

/// The most registered keys that are read from a disk. Each path of each node has one.
const MAX_REGISTRATIONS: usize = 255;

/// The kernel's `struct pr_keys`, with its array.
#[repr(C)]
struct KeyList {
    generation: u32,
    count: u32,
    keys: [u64; MAX_REGISTRATIONS],
}

fn result_of(status: i32) -> IoResult {
    match status {
        0 => Ok(()),
        STATUS_CONFLICT => Err(IoError::Conflict),
        _ => Err(IoError::Failed),
    }
}

fn code_of(kind: Type) -> u32 {
    match kind {
        Type::Exclusive => WRITE_EXCLUSIVE,
        Type::RegistrantsOnly => WRITE_EXCLUSIVE_REGISTRANTS_ONLY,
    }
}

pub(crate) fn holder(bdev: &Bdev) -> IoResult<Option<PrHolder>> {
    let (mut key, mut code) = (0, 0);
    // SAFETY: The device is open.
    let status = unsafe { shim::rcache_pr_read_reservation(bdev.as_ptr(), &mut key, &mut code) };
    if lacks_reservations(bdev, status) {
        return Err(IoError::Unsupported);
    }
    result_of(status)?;
    let kinds = [Type::Exclusive, Type::RegistrantsOnly];
    let kind = kinds.into_iter().find(|kind| code_of(*kind) == code);
    Ok((key != 0 || code != 0).then_some(PrHolder { key, kind }))
}

/// Whether `status`, the result of reading the reservation, proves that the disk does not support reservations.
/// A disk that merely has a fault must not be taken for such a disk, or it would be used without fencing.
fn lacks_reservations(bdev: &Bdev, status: i32) -> bool {
    match (status, status.unsigned_abs()) {
        // The disk's driver has no such operation.
        (..0, bindings::EOPNOTSUPP | bindings::ENOTTY) => true,
        // The disk calls the command invalid. NVMe also answers that for a detached namespace, so a disk that
        // is not SCSI must prove that it can be read.
        (..0, bindings::EINVAL) => is_scsi(bdev) || has_medium(bdev),
        // sd returns this for an unknown command, but also for NOT READY, a timeout and more. Only the sense
        // data tells them apart.
        (STATUS_IO_ERROR, _) => is_scsi(bdev) && scsi_rejects_command(bdev),
        _ => false,
    }
}

/// Whether the disk's driver is sd, which has these major numbers to itself.
fn is_scsi(bdev: &Bdev) -> bool {
    matches!(
        bdev.major_minor().0,
        bindings::SCSI_DISK0_MAJOR
            | bindings::SCSI_DISK1_MAJOR..=bindings::SCSI_DISK7_MAJOR
            | bindings::SCSI_DISK8_MAJOR..=bindings::SCSI_DISK15_MAJOR
    )
}

/// Whether reading the disk's first block succeeds, or fails with a medium error (`ENODATA`). Either shows that
/// there is a medium.
fn has_medium(bdev: &Bdev) -> bool {
    let Ok(mut block) = KBox::<[u8; PAGE_SIZE]>::new_uninit(GFP_KERNEL) else {
        return false;
    };
    let (data, length) = (block.as_mut_ptr().cast(), bdev.block_size() as usize);
    let read = bindings::req_op_REQ_OP_READ;
    // SAFETY: The device is open. The buffer is in the linear map, and the read fits in it.
    let status =
        unsafe { bindings::bdev_rw_virt(bdev.as_ptr(), 0, data, length.min(PAGE_SIZE), read) };
    status == 0 || status.unsigned_abs() == bindings::ENODATA
}

/// Sends READ RESERVATION to a SCSI disk as a raw command, to see the sense data that sd does not pass on.
/// Returns whether the sense data says that the disk does not know the command.
fn scsi_rejects_command(bdev: &Bdev) -> bool {
    let (operation, mut sense) = (bindings::req_op_REQ_OP_DRV_IN, [0u8; 16]);
    // SAFETY: The device is open.
    let request =
        unsafe { bindings::blk_mq_alloc_request((*bdev.as_ptr()).bd_queue, operation, 0) };
    let Ok(request) = from_err_ptr(request) else {
        return false;
    };
    // SAFETY: We own the request, and it belongs to a SCSI disk, so a `scsi_cmnd` follows it. That command has
    // room for this CDB, and its sense buffer is longer than ours.
    let result = unsafe {
        let cdb = &READ_RESERVATION;
        shim::rcache_scsi_init_request(request, cdb.as_ptr(), cdb.len() as u16);
        bindings::blk_execute_rq(request, true);
        let result = shim::rcache_scsi_result(request, sense.as_mut_ptr(), sense.len());
        bindings::blk_mq_free_request(request);
        result
    };
    let (key, code) = match sense {
        // Sense data in fixed format (0x70, or 0xf0 with the VALID bit) or in descriptor format (0x72). These
        // codes report on this command; deferred errors of earlier commands have others.
        [0x70 | 0xf0, _, key, .., code, _, _, _] | [0x72, key, code, ..] => (key & 0xf, code),
        _ => return false,
    };
    result & 0xff == CHECK_CONDITION
        && key == ILLEGAL_REQUEST
        && matches!(code, INVALID_OPERATION_CODE | NO_ADDITIONAL_SENSE)
}

pub(crate) fn keys(bdev: &Bdev) -> IoResult<PrKeys> {
    let mut list = KBox::<KeyList>::new_uninit(GFP_KERNEL).map_err(|_| IoError::Failed)?;
    // SAFETY: All zeroes are a valid `KeyList`. The list is on the heap because its 2 KiB are too much for the
    // stack.
    let list = unsafe {
        list.as_mut_ptr().write_bytes(0, 1);
        list.assume_init_mut()
    };
    list.count = MAX_REGISTRATIONS as u32;
    // SAFETY: The device is open, and the list has room for `count` keys.
    result_of(unsafe { shim::rcache_pr_read_keys(bdev.as_ptr(), (&raw mut *list).cast()) })?;
    // `count` is now the number of all registered keys, which may be more than fit. Fail in that case: a key
    // that was left out could give another node access.
    let keys = list.keys.get(..list.count as usize);
    Ok(keys.ok_or(IoError::Failed)?.iter().copied().collect())
}

pub(crate) fn send(bdev: &Bdev, command: Command) -> IoResult {
    let bdev = bdev.as_ptr();
    // SAFETY: The device is open.
    result_of(unsafe {
        match command {
            Command::Overwrite(key) => match shim::rcache_pr_register(bdev, 0, key, IGNORE_KEY) {
                // NVMe replaces a registered key only if the old key in the command is not zero, even when told
                // to ignore that key.
                STATUS_CONFLICT => shim::rcache_pr_register(bdev, key, key, IGNORE_KEY),
                status => status,
            },
            Command::Register(key) => shim::rcache_pr_register(bdev, 0, key, 0),
            Command::Rekey { old, new } => shim::rcache_pr_register(bdev, old, new, 0),
            Command::Reserve(key, kind) => shim::rcache_pr_reserve(bdev, key, code_of(kind)),
            Command::Preempt {
                key,
                victim,
                kind,
                abort,
            } => shim::rcache_pr_preempt(bdev, key, victim, code_of(kind), abort),
            // Release before unregistering. NVMe takes a new key of zero for an ordinary key, which would go on
            // holding the reservation.
            Command::Unregister(key, kind) => {
                match shim::rcache_pr_release(bdev, key, code_of(kind)) {
                    0 => shim::rcache_pr_register(bdev, key, 0, 0),
                    status => status,
                }
            }
        }
    })
}
