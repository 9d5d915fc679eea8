// SPDX-License-Identifier: GPL-2.0

//! Block devices that the driver has opened.

use super::request::{is_never_throttled, OP_MASK};
use crate::sys::shim::{self, RCACHE_OPEN_READ, RCACHE_OPEN_WRITE};
use core::{ffi::CStr, ptr};
use kernel::error::{from_err_ptr, to_result};
use kernel::{bindings, ffi::c_void, prelude::*, types::Opaque};
use rcache_engine::{platform::Stripe, units::SECTOR_SIZE, Error, Kind, Result};

const MINOR_BITS: u32 = 20;
/// The bytes of each member that md's RAID 5 and 6 collect at once, with the default `stripe_cache_size`.
const STRIPE_CACHE: u32 = 1 << 20;

/// A disk or a partition.
///
/// # Invariants
///
/// A [`Handle`] or a reference keeps it alive. What the kernel may change meanwhile is read with `read_volatile`.
#[repr(transparent)]
pub(crate) struct Bdev(Opaque<bindings::block_device>);

impl Bdev {
    /// # Safety
    ///
    /// `bdev` meets the invariants for `'a`.
    #[inline]
    pub(crate) unsafe fn from_raw<'a>(bdev: *mut bindings::block_device) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*bdev.cast() }
    }

    #[inline]
    pub(crate) fn as_ptr(&self) -> *mut bindings::block_device {
        self.0.get()
    }

    /// The disk that it is, or is part of.
    pub(crate) fn whole(&self) -> &Self {
        // SAFETY: An open partition keeps its disk open.
        unsafe { Self::from_raw((*(*self.as_ptr()).bd_disk).part0) }
    }

    /// Whether a bio with these `flags` and `REQ_NOWAIT` is sent to it without a wait for other I/O.
    ///
    /// Write-back throttling, `io.cost` and `io.latency` ignore that flag. The last two spare the root cgroup.
    /// Nothing tells which of them the disks under a stacked device have.
    #[inline]
    pub(crate) fn takes_without_waiting(&self, flags: u32, in_cgroup: bool) -> bool {
        let moves_data = matches!(
            flags & OP_MASK,
            bindings::req_op_REQ_OP_READ | bindings::req_op_REQ_OP_WRITE
        );
        // SAFETY: By the invariants.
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

    /// Whether its queue limits or weighs cgroups.
    #[inline]
    pub(crate) fn has_cgroup_policy(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe { shim::rcache_has_cgroup_policy((*self.as_ptr()).bd_queue) }
    }

    /// Its stripe, if it prefers writes that are longer than its chunks.
    pub(crate) fn stripe(&self) -> Option<Stripe> {
        // SAFETY: By the invariants.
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

    /// Whether it is a cache of ours, or part of one.
    pub(crate) fn is_cache(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe { (*(*(*self.as_ptr()).bd_disk).fops).owner == &raw mut shim::__this_module }
    }

    pub(crate) fn number(&self) -> bindings::dev_t {
        // SAFETY: By the invariants.
        unsafe { (*self.as_ptr()).bd_dev }
    }

    pub(crate) fn major_minor(&self) -> (u32, u32) {
        (
            self.number() >> MINOR_BITS,
            self.number() & ((1 << MINOR_BITS) - 1),
        )
    }

    /// Its name in sysfs, where `!` stands for `/`.
    pub(crate) fn name(&self) -> &str {
        // SAFETY: A device that can be opened has a name, and keeps it.
        let name = unsafe { CStr::from_char_ptr((*self.as_ptr()).bd_device.kobj.name) };
        name.to_str().unwrap_or("?")
    }

    /// Where it starts on its disk.
    pub(crate) fn start(&self) -> u64 {
        // SAFETY: By the invariants.
        unsafe { (*self.as_ptr()).bd_start_sect }
    }

    /// Its size just now, in whole blocks, which are a power of two.
    #[inline]
    pub(crate) fn sectors(&self) -> u64 {
        // SAFETY: By the invariants.
        let sectors = unsafe { (&raw const (*self.as_ptr()).bd_nr_sectors).read_volatile() };
        let block = u64::from(self.block_size()) / SECTOR_SIZE as u64;
        sectors & block.wrapping_neg()
    }

    #[inline]
    fn limits(&self) -> *const bindings::queue_limits {
        // SAFETY: By the invariants.
        unsafe { &raw const (*(*self.as_ptr()).bd_queue).limits }
    }

    #[inline]
    pub(crate) fn block_size(&self) -> u32 {
        // SAFETY: By the invariants.
        unsafe { (&raw const (*self.limits()).logical_block_size).read_volatile() }
    }

    /// The most that one command can zero; none if the device has no such command.
    pub(crate) fn max_zeroed_sectors(&self) -> u32 {
        // SAFETY: By the invariants.
        unsafe { (&raw const (*self.limits()).max_write_zeroes_sectors).read_volatile() }
    }

    /// The longest atomic write that it takes, in bytes.
    pub(crate) fn atomic_unit_max(&self) -> u32 {
        // SAFETY: By the invariants.
        unsafe { (&raw const (*self.limits()).atomic_write_unit_max).read_volatile() }
    }

    /// Whether the data of a write must not change until it ends, for a checksum's sake.
    pub(crate) fn needs_stable_writes(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe { shim::rcache_bdev_stable_writes(self.as_ptr()) }
    }

    pub(crate) fn disk(&self) -> *mut bindings::gendisk {
        // SAFETY: By the invariants.
        unsafe { (*self.as_ptr()).bd_disk }
    }

    /// `read_ahead_kb`, in pages.
    pub(crate) fn read_ahead(&self) -> usize {
        // SAFETY: By the invariants, and a disk keeps its `bdi`.
        unsafe { (&raw const (*(*self.disk()).bdi).ra_pages).read_volatile() }
    }

    /// Its `diskseq`.
    pub(crate) fn diskseq(&self) -> u64 {
        // SAFETY: By the invariants.
        unsafe { (&raw const (*self.disk()).diskseq).read_volatile() }
    }

    /// The sectors that it has counted as written or discarded. The count wraps around.
    pub(crate) fn changed_sectors(&self) -> usize {
        // SAFETY: By the invariants.
        unsafe { shim::rcache_changed_sectors(self.as_ptr()) }
    }

    /// Whether its driver takes bios, and not requests.
    pub(crate) fn is_stacked(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe { (*(*self.as_ptr()).bd_queue).mq_ops.is_null() }
    }

    /// Writes what others have left in its page cache. It costs nothing if that is clean.
    pub(crate) fn sync(&self) {
        // SAFETY: By the invariants.
        unsafe { bindings::sync_blockdev(self.as_ptr()) };
    }

    /// Whether it is open only once.
    pub(crate) fn has_one_opener(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe { (&raw const (*self.as_ptr()).bd_openers.counter).read_volatile() == 1 }
    }

    /// Drops the clean pages of its page cache. It may sleep, and costs nothing if there are none.
    pub(crate) fn invalidate(&self) {
        // SAFETY: By the invariants.
        unsafe { bindings::invalidate_bdev(self.as_ptr()) };
    }

    pub(crate) fn is_read_only(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe { shim::rcache_bdev_read_only(self.as_ptr()) }
    }

    pub(crate) fn is_zoned(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe { shim::rcache_bdev_is_zoned(self.as_ptr()) }
    }

    #[inline]
    pub(crate) fn has_volatile_cache(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe { shim::rcache_bdev_write_cache(self.as_ptr()) }
    }

    /// Whether its driver has not deleted it.
    pub(crate) fn is_live(&self) -> bool {
        // SAFETY: By the invariants.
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
    /// Opens the device at `path`. Only its driver can refuse `writable`, not the read-only flag.
    ///
    /// # Safety
    ///
    /// `holder` is an address that nobody else claims with, and is what the callbacks expect for
    /// as long as the handle lives. `callbacks` is null or static.
    pub(crate) unsafe fn open(
        path: &CStr,
        writable: bool,
        holder: *mut c_void,
        callbacks: *const bindings::blk_holder_ops,
    ) -> Result<Self> {
        let number = look_up(path)?;
        let mode = RCACHE_OPEN_READ | if writable { RCACHE_OPEN_WRITE } else { 0 };
        // SAFETY: The caller vouches for the holder.
        let file = unsafe { bindings::bdev_file_open_by_dev(number, mode, holder, callbacks) };
        let handle = Self(from_err_ptr(file).map_err(open_error)?);
        // What others have written to it belongs before our I/O.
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
        // Our writes went past the device's page cache, which somebody else may be keeping alive.
        self.bdev().invalidate();
        // SAFETY: The file is ours.
        unsafe { bindings::bdev_fput(self.0) };
    }
}
