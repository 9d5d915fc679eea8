// SPDX-License-Identifier: GPL-2.0

//! Finds the paths through which persistent reservation commands reach a disk.
//!
//! The device mapper forwards such commands, but not in a way that survives a dead path. It registers path by
//! path, stops at the first path that fails, and then *unregisters* the others, which drops the reservation. It
//! also turns PREEMPT AND ABORT into PREEMPT. So the driver sends the commands for a dm-multipath map to each
//! path's own block device.

use super::identity::Identity;
use crate::sys::block::bdev::Bdev;
use crate::sys::{memory::NoIo, shim};
use core::{ffi::CStr, ptr};
use kernel::{bindings, error::from_err_ptr, ffi::c_int, ffi::c_void, str::CStrExt};
use rcache_engine::reservation::{Path, Paths, Type};
use rcache_engine::{IoError, IoResult};

/// How a block device relates to the disk that a reservation would cover.
#[derive(Clone, Copy)]
pub(super) enum Topology {
    /// The device may be only a part of that disk: a partition, or a volume of the device mapper. Reservations
    /// are unsupported.
    Part,
    /// The device is the whole disk. That includes NVMe's native multipathing, since all its paths share one
    /// key.
    Whole,
    /// The device is a dm-multipath map, and each of its slaves is a path to the disk.
    Multipath,
}

impl Topology {
    pub(super) fn of(bdev: &Bdev, identity: &Identity) -> Self {
        match bdev.name().starts_with("dm-") {
            _ if bdev.is_partition() => Self::Part,
            true if identity.is_multipath() => Self::Multipath,
            true => Self::Part,
            false => Self::Whole,
        }
    }

    pub(super) fn paths(self, bdev: &Bdev) -> IoResult<(Paths, Type)> {
        match self {
            Self::Part => Err(IoError::Unsupported),
            Self::Whole => Ok((Paths::from_iter([Path::default()]), Type::Exclusive)),
            Self::Multipath => search(bdev),
        }
    }

    /// Calls `send` with the block device of `path`, which is one of the paths of `bdev`.
    pub(super) fn on_path<T>(
        self,
        bdev: &Bdev,
        path: Path,
        send: impl FnOnce(&Bdev) -> IoResult<T>,
    ) -> IoResult<T> {
        // Writes may be waiting for this command, so its allocations must not wait for writeback.
        let _no_io = NoIo::enter();
        match self {
            Self::Part => Err(IoError::Unsupported),
            Self::Whole => send(bdev),
            Self::Multipath => send(OpenPath::open(bdev, path)?.bdev()),
        }
    }
}

/// Whether the device mapper has linked `device` into the `slaves` directory of `map`.
///
/// # Safety
///
/// The caller has a reference to `device`.
unsafe fn is_below(map: &Bdev, device: *const bindings::device) -> bool {
    // SAFETY: A map cannot be deleted while it is open, so its `slaves` directory exists. A device keeps its
    // name while it has a reference. `kernfs_put` accepts null.
    unsafe {
        let slaves = (*(*(*map.as_ptr()).bd_disk).slave_dir).sd;
        let link = bindings::kernfs_find_and_get_ns(slaves, (*device).kobj.name, ptr::null());
        bindings::kernfs_put(link);
        !link.is_null()
    }
}

struct Search<'a> {
    map: &'a Bdev,
    paths: Paths,
    kind: Type,
    has_partition: bool,
}

/// Finds the paths of `map` by testing every block device. The kernel exports no list of a map's slaves, and a
/// kernel thread cannot open files in sysfs.
fn search(map: &Bdev) -> IoResult<(Paths, Type)> {
    let mut search = Search {
        map,
        paths: Paths::default(),
        kind: Type::Exclusive,
        has_partition: false,
    };
    // SAFETY: The class of an open block device is the block class, and `visit` gets the `Search` that it
    // expects.
    unsafe {
        let class = (*map.as_ptr()).bd_device.class;
        bindings::class_for_each_device(class, ptr::null(), (&raw mut search).cast(), Some(visit));
    }
    match search.paths.get(0) {
        _ if search.has_partition => Err(IoError::Unsupported),
        Some(_) => Ok((search.paths, search.kind)),
        // The map has no path left. That says nothing about whether the disk supports reservations, so do not
        // answer `Unsupported`.
        None => Err(IoError::Failed),
    }
}

/// Adds `device` to the search's paths if it is a slave of the map.
///
/// # Safety
///
/// The caller has a reference to `device`, which is of the block class. `search` points to a [`Search`] that
/// nobody else is using.
unsafe extern "C" fn visit(device: *mut bindings::device, search: *mut c_void) -> c_int {
    // SAFETY: The caller keeps `device` and `search` valid. Every device of the block class is embedded in a
    // `block_device`, whose disk lives as long as it does.
    unsafe {
        let search = &mut *search.cast::<Search<'_>>();
        if is_below(search.map, device) {
            let offset = core::mem::offset_of!(bindings::block_device, bd_device);
            let bdev = device.byte_sub(offset).cast::<bindings::block_device>();
            search.has_partition |= (*(*bdev).bd_disk).part0 != bdev;
            search.paths.insert(Path((*device).devt));
            // SCSI registers each path separately, so all can write only under Registrants Only. NVMe registers
            // the host, so one registration serves all its paths. Registrants Only would be unsafe there,
            // because Linux cannot unregister a key from NVMe.
            let name = CStr::from_char_ptr((*device).kobj.name);
            if !name.to_bytes().starts_with(b"nvme") {
                search.kind = Type::RegistrantsOnly;
            }
        }
    }
    0
}

/// One path of a multipath map, opened without a claim, because the device mapper has claimed it.
struct OpenPath(*mut bindings::file);

impl OpenPath {
    fn open(map: &Bdev, Path(number): Path) -> IoResult<Self> {
        let (mode, holder) = (shim::RCACHE_OPEN_READ, ptr::null_mut());
        // SAFETY: An open without a holder needs no callbacks.
        let file = unsafe { bindings::bdev_file_open_by_dev(number, mode, holder, ptr::null()) };
        let path = Self(from_err_ptr(file).map_err(|_| IoError::Failed)?);
        let bdev = path.bdev().as_ptr();
        // The path may have been removed since it was found, and its number given to another disk. Also, SCSI
        // quiesces a path whose link is down, and a command would then wait until the link is back.
        // SAFETY: The device is open.
        let usable = unsafe {
            is_below(map, &raw const (*bdev).bd_device) && !shim::rcache_bdev_quiesced(bdev)
        };
        usable.then_some(path).ok_or(IoError::Failed)
    }

    fn bdev(&self) -> &Bdev {
        // SAFETY: The file is an open block device.
        unsafe { Bdev::from_raw(bindings::file_bdev(self.0)) }
    }
}

impl Drop for OpenPath {
    fn drop(&mut self) {
        // SAFETY: This `OpenPath` owns the open file.
        unsafe { bindings::bdev_fput(self.0) };
    }
}
