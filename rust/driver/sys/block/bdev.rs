// SPDX-License-Identifier: GPL-2.0

//! Block devices that the driver has opened.

use super::request::{is_never_throttled, OP_MASK};
use crate::sys::shim::{self, RCACHE_OPEN_READ, RCACHE_OPEN_WRITE};
use core::{ffi::CStr, ptr};
use kernel::error::{from_err_ptr, to_result};
use kernel::{bindings, ffi::c_void, prelude::*, types::Opaque};
use rcache_engine::{platform::Stripe, units::SECTOR_SIZE, Error, Kind, Result};

const MINOR_BITS: u32 = 20;
/// The bytes of each member disk that md's RAID 5 and 6 can collect at once: the default `stripe_cache_size` of
/// 256 pages.
const STRIPE_CACHE: u32 = 1 << 20;

/// A disk or a partition.
///
/// # Invariants
///
/// A [`Handle`] or a counted reference keeps the `block_device` alive. Fields that the kernel may change
/// meanwhile are read with `read_volatile`.
#[repr(transparent)]
pub(crate) struct Bdev(Opaque<bindings::block_device>);

impl Bdev {
    /// # Safety
    ///
    /// `bdev` stays alive for `'a`.
    #[inline]
    pub(crate) unsafe fn from_raw<'a>(bdev: *mut bindings::block_device) -> &'a Self {
        // SAFETY: `Bdev` is a transparent wrapper of `block_device`.
        unsafe { &*bdev.cast() }
    }

    #[inline]
    pub(crate) fn as_ptr(&self) -> *mut bindings::block_device {
        self.0.get()
    }

    /// The whole disk: the device itself, or the disk that it is a partition of.
    pub(crate) fn whole(&self) -> &Self {
        // SAFETY: An open partition keeps its disk open.
        unsafe { Self::from_raw((*(*self.as_ptr()).bd_disk).part0) }
    }

    /// Whether submitting a bio with these `flags` and `REQ_NOWAIT` to this device never waits for other I/O.
    /// `in_cgroup` says that the bio belongs to a cgroup other than the root.
    ///
    /// Write-back throttling (wbt), `io.cost` and `io.latency` sleep despite `REQ_NOWAIT`. The last two never
    /// delay the root cgroup. A stacked device counts as having all three, because nothing tells which of them
    /// the disks below it have.
    #[inline]
    pub(crate) fn takes_without_waiting(&self, flags: u32, in_cgroup: bool) -> bool {
        let moves_data = matches!(
            flags & OP_MASK,
            bindings::req_op_REQ_OP_READ | bindings::req_op_REQ_OP_WRITE
        );
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe {
            let queue = (*self.as_ptr()).bd_queue;
            let has_qos =
                || self.is_stacked() || !(&raw const (*queue).rq_qos).read_volatile().is_null();
            moves_data
                && shim::rcache_bdev_nowait(self.as_ptr())
                && (is_never_throttled(flags) || !has_qos())
                && !(in_cgroup && (self.is_stacked() || self.has_cgroup_policy()))
        }
    }

    /// Whether a cgroup policy, such as `io.max`, `io.cost` or BFQ's weights, is active on the device's queue.
    #[inline]
    pub(crate) fn has_cgroup_policy(&self) -> bool {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { shim::rcache_has_cgroup_policy((*self.as_ptr()).bd_queue) }
    }

    /// The device's RAID stripe, if its `io_opt` is larger than its `io_min` and than a sector.
    pub(crate) fn stripe(&self) -> Option<Stripe> {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        let (io_min, io_opt, features) = unsafe {
            (
                (&raw const (*self.limits()).io_min).read_volatile(),
                (&raw const (*self.limits()).io_opt).read_volatile(),
                (&raw const (*self.limits()).features).read_volatile(),
            )
        };
        (io_opt > io_min.max(SECTOR_SIZE as u32)).then(|| Stripe {
            sectors: u64::from(io_opt) / SECTOR_SIZE as u64,
            offset: self.start(),
            depth: (features & shim::RCACHE_FEAT_PARITY != 0)
                .then(|| u64::from(STRIPE_CACHE / io_min.max(1)).max(1)),
        })
    }

    pub(crate) fn is_partition(&self) -> bool {
        !ptr::eq(self, self.whole())
    }

    /// Whether the device is an `rcacheN`, or a partition of one.
    pub(crate) fn is_cache(&self) -> bool {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { (*(*(*self.as_ptr()).bd_disk).fops).owner == &raw mut shim::__this_module }
    }

    pub(crate) fn number(&self) -> bindings::dev_t {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { (*self.as_ptr()).bd_dev }
    }

    pub(crate) fn major_minor(&self) -> (u32, u32) {
        (
            self.number() >> MINOR_BITS,
            self.number() & ((1 << MINOR_BITS) - 1),
        )
    }

    /// The device's name in sysfs, where `!` stands for `/`.
    pub(crate) fn name(&self) -> &str {
        // SAFETY: A device that can be opened has a name, which never changes.
        let name = unsafe { CStr::from_char_ptr((*self.as_ptr()).bd_device.kobj.name) };
        name.to_str().unwrap_or("?")
    }

    /// The sector at which the partition starts on its disk; 0 for a whole disk.
    pub(crate) fn start(&self) -> u64 {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { (*self.as_ptr()).bd_start_sect }
    }

    /// The device's current size in sectors, rounded down to whole logical blocks. A block's size is a power of
    /// two.
    #[inline]
    pub(crate) fn sectors(&self) -> u64 {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        let sectors = unsafe { (&raw const (*self.as_ptr()).bd_nr_sectors).read_volatile() };
        let block = u64::from(self.block_size()) / SECTOR_SIZE as u64;
        sectors & block.wrapping_neg()
    }

    #[inline]
    fn limits(&self) -> *const bindings::queue_limits {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { &raw const (*(*self.as_ptr()).bd_queue).limits }
    }

    #[inline]
    pub(crate) fn block_size(&self) -> u32 {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { (&raw const (*self.limits()).logical_block_size).read_volatile() }
    }

    /// The most sectors that one `REQ_OP_WRITE_ZEROES` can cover, or 0 if the device lacks that command.
    pub(crate) fn max_zeroed_sectors(&self) -> u32 {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { (&raw const (*self.limits()).max_write_zeroes_sectors).read_volatile() }
    }

    /// The longest atomic write that the device accepts, in bytes.
    pub(crate) fn atomic_unit_max(&self) -> u32 {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { (&raw const (*self.limits()).atomic_write_unit_max).read_volatile() }
    }

    /// Whether the data of a write must not change until the write ends, as when the device computes a checksum
    /// over it.
    pub(crate) fn needs_stable_writes(&self) -> bool {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { shim::rcache_bdev_stable_writes(self.as_ptr()) }
    }

    pub(crate) fn disk(&self) -> *mut bindings::gendisk {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { (*self.as_ptr()).bd_disk }
    }

    /// The disk's `read_ahead_kb`, converted to pages.
    pub(crate) fn read_ahead(&self) -> usize {
        // SAFETY: By the type's invariants the disk is alive, and a disk keeps its `bdi`.
        unsafe { (&raw const (*(*self.disk()).bdi).ra_pages).read_volatile() }
    }

    /// The disk's `diskseq`, which the kernel raises whenever the medium changes.
    pub(crate) fn diskseq(&self) -> u64 {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { (&raw const (*self.disk()).diskseq).read_volatile() }
    }

    /// The sectors that the device's I/O statistics count as written or discarded. The count wraps around.
    pub(crate) fn changed_sectors(&self) -> usize {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { shim::rcache_changed_sectors(self.as_ptr()) }
    }

    /// Whether the device's driver takes bios instead of blk-mq requests, as md and most of the device mapper
    /// do.
    pub(crate) fn is_stacked(&self) -> bool {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { (*(*self.as_ptr()).bd_queue).mq_ops.is_null() }
    }

    /// Writes back the dirty pages that other users have left in the device's page cache. Costs nothing if
    /// there are none.
    pub(crate) fn sync(&self) {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { bindings::sync_blockdev(self.as_ptr()) };
    }

    /// Whether the device is open exactly once.
    pub(crate) fn has_one_opener(&self) -> bool {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { (&raw const (*self.as_ptr()).bd_openers.counter).read_volatile() == 1 }
    }

    /// Drops the clean pages of the device's page cache. May sleep, and costs nothing if there are none.
    pub(crate) fn invalidate(&self) {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { bindings::invalidate_bdev(self.as_ptr()) };
    }

    pub(crate) fn is_read_only(&self) -> bool {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { shim::rcache_bdev_read_only(self.as_ptr()) }
    }

    pub(crate) fn is_zoned(&self) -> bool {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { shim::rcache_bdev_is_zoned(self.as_ptr()) }
    }

    #[inline]
    pub(crate) fn has_volatile_cache(&self) -> bool {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { shim::rcache_bdev_write_cache(self.as_ptr()) }
    }

    /// Whether the disk still exists: its driver has not called `del_gendisk`.
    pub(crate) fn is_live(&self) -> bool {
        // SAFETY: By the type's invariants, the device is alive, and so are its disk and its queue.
        unsafe { bindings::disk_live((*self.as_ptr()).bd_disk) }
    }
}

/// The number of the block device at `path`.
pub(crate) fn look_up(path: &CStr) -> Result<bindings::dev_t> {
    let mut number = 0;
    // SAFETY: The path is a C string.
    to_result(unsafe { bindings::lookup_bdev(path.as_char_ptr(), &mut number) })
        .map_err(open_error)?;
    Ok(number)
}

fn open_error(error: kernel::error::Error) -> Error {
    match error.to_errno().unsigned_abs() {
        bindings::ENOENT | bindings::ENOTDIR | bindings::ELOOP => {
            Kind::NotFound.because("no such path")
        }
        bindings::ENAMETOOLONG => Kind::Invalid.because("the path is too long"),
        bindings::ENOTBLK => Kind::NotBlock.because("the path leads to no block device"),
        bindings::ENXIO | bindings::ENODEV | bindings::ENOMEDIUM => {
            Kind::NoDevice.because("no disk is behind that node")
        }
        bindings::EBUSY => Kind::Busy
            .because("the disk or one of its partitions is mounted, cached or otherwise in use"),
        bindings::EROFS => READ_ONLY,
        bindings::EACCES | bindings::EPERM => {
            Kind::Invalid.because("access to that node is denied")
        }
        bindings::ENOMEM => Error::NO_MEMORY,
        _ => Kind::Io.because("the disk cannot be opened"),
    }
}

pub(crate) const READ_ONLY: Error = Kind::ReadOnly.because("the disk is read only");

/// An exclusive claim on a block device.
pub(crate) struct Handle(*mut bindings::file);

impl Handle {
    /// Opens and claims the device at `path`. A `writable` open fails only if the device's driver refuses it,
    /// and not because the device is marked read only.
    ///
    /// # Safety
    ///
    /// `holder` is an address that nobody else claims a device with, and points to what `callbacks` expect for
    /// as long as the handle lives. `callbacks` is null or static.
    pub(crate) unsafe fn open(
        path: &CStr,
        writable: bool,
        holder: *mut c_void,
        callbacks: *const bindings::blk_holder_ops,
    ) -> Result<Self> {
        let number = look_up(path)?;
        let mode = RCACHE_OPEN_READ | if writable { RCACHE_OPEN_WRITE } else { 0 };
        // SAFETY: The caller guarantees that `holder` and `callbacks` are valid and belong together.
        let file = unsafe { bindings::bdev_file_open_by_dev(number, mode, holder, callbacks) };
        let handle = Self(from_err_ptr(file).map_err(open_error)?);
        // Data that others have left in the device's page cache must reach the disk before our I/O does.
        handle.bdev().sync();
        Ok(handle)
    }

    pub(crate) fn bdev(&self) -> &Bdev {
        // SAFETY: The file is an open block device.
        unsafe { Bdev::from_raw(bindings::file_bdev(self.0)) }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // Our writes bypassed the device's page cache. If somebody else has the device open, stale pages would
        // survive our close.
        self.bdev().invalidate();
        // SAFETY: This handle owns the open file.
        unsafe { bindings::bdev_fput(self.0) };
    }
}
