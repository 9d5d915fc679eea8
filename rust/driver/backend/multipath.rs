// SPDX-License-Identifier: GPL-2.0

//! The paths on which reservation commands reach a disk.
//!
//! The device mapper passes such commands on, but not in a way that survives a dead path. It
//! registers path by path, stops at the first that fails, and then *unregisters* the others, which
//! drops the reservation. It also turns PREEMPT AND ABORT into PREEMPT. So the commands for a
//! multipath map go to the disks below it, one by one.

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
    /// It may be only a part of it: a partition, or a volume of the device mapper.
    Part,
    /// It is that disk. NVMe's own multipathing counts as this, since its paths share a key.
    Whole,
    /// It is a map of dm-multipath.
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

    /// Calls `send` with the block device of `path`.
    pub(super) fn on_path<T>(
        self,
        bdev: &Bdev,
        path: Path,
        send: impl FnOnce(&Bdev) -> IoResult<T>,
    ) -> IoResult<T> {
        // Writes may be waiting for this command, so its allocations must not wait for them.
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
    // SAFETY: A map cannot be deleted while it is open, so it has that directory. A device keeps
    // its name while it has a reference. Putting a null node does nothing.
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

/// Finds the paths of `map` among all block devices. The kernel exports no list of them, and its
/// threads cannot open files in sysfs.
fn search(map: &Bdev) -> IoResult<(Paths, Type)> {
    let mut search = Search {
        map,
        paths: Paths::default(),
        kind: Type::Exclusive,
        has_partition: false,
    };
    // SAFETY: The class of an open block device is the block class, and `visit` gets what it
    // expects.
    unsafe {
        let class = (*map.as_ptr()).bd_device.class;
        bindings::class_for_each_device(class, ptr::null(), (&raw mut search).cast(), Some(visit));
    }
    match search.paths.get(0) {
        _ if search.has_partition => Err(IoError::Unsupported),
        Some(_) => Ok((search.paths, search.kind)),
        // Its paths have all gone, which says nothing about the disk.
        None => Err(IoError::Failed),
    }
}

/// # Safety
///
/// The caller has a reference to `device`, which is of the block class, and lends a [`Search`].
unsafe extern "C" fn visit(device: *mut bindings::device, search: *mut c_void) -> c_int {
    // SAFETY: By the caller's promise. Every device of that class lies in a `block_device`, whose
    // disk lives as long as it does.
    unsafe {
        let search = &mut *search.cast::<Search<'_>>();
        if is_below(search.map, device) {
            let offset = core::mem::offset_of!(bindings::block_device, bd_device);
            let bdev = device.byte_sub(offset).cast::<bindings::block_device>();
            search.has_partition |= (*(*bdev).bd_disk).part0 != bdev;
            search.paths.insert(Path((*device).devt));
            // NVMe registers the host, so one registration serves all its paths. Registrants Only
            // would be unsafe there, because Linux cannot unregister from NVMe.
            let name = CStr::from_char_ptr((*device).kobj.name);
            if !name.to_bytes().starts_with(b"nvme") {
                search.kind = Type::RegistrantsOnly;
            }
        }
    }
    0
}

/// A path of a multipath map, open beside the device mapper's claim on it.
struct OpenPath(*mut bindings::file);

impl OpenPath {
    fn open(map: &Bdev, Path(number): Path) -> IoResult<Self> {
        let (mode, holder) = (shim::RCACHE_OPEN_READ, ptr::null_mut());
        // SAFETY: An open without a holder needs no callbacks.
        let file = unsafe { bindings::bdev_file_open_by_dev(number, mode, holder, ptr::null()) };
        let path = Self(from_err_ptr(file).map_err(|_| IoError::Failed)?);
        let bdev = path.bdev().as_ptr();
        // The path may have been removed since it was found, and its number given to another disk.
        // And SCSI quiesces a path whose link is down, so that a command would wait for its return.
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
        // SAFETY: The file is ours.
        unsafe { bindings::bdev_fput(self.0) };
    }
}
