// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over the kernel. All of the driver's `unsafe` is in here.

mod backlog;
mod bdev;
mod bio;
mod continuity;
mod crc;
mod disk;
mod drop_caches;
mod errno;
mod file;
mod flight;
mod follower;
mod gendisk;
mod holder;
mod limits;
mod lock_classes;
mod memory;
mod notifier;
mod origin;
mod paths;
mod platform;
mod queue;
mod request;
mod reservation;
mod runtime;
mod shim;
mod shrinker;
mod spawn;
mod submitter;
mod sysfs;
mod tags;
mod task;
mod thread;
mod timer;
mod uevents;
mod untagged;
mod users;
mod watchdog;
mod workqueue;

pub(crate) use disk::Disk;
pub(crate) use drop_caches::DropCaches;
pub(crate) use file::{read_directory, read_file};
pub(crate) use follower::Follower;
pub(crate) use gendisk::GenDisk;
pub(crate) use memory::{available_pages, total_pages, NoIo};
pub(crate) use notifier::{Power, PowerNotifiers};
pub(crate) use platform::Kernel;
pub(crate) use queue::request_footprint;
pub(crate) use runtime::{ModulePin, Runtime, CACHES, LAST_ERROR, POOLS, POOL_OPENING};
pub(crate) use shrinker::Shrinker;
pub(crate) use sysfs::{Directory, File, Files, Kobject};
pub(crate) use thread::{block_on, block_on_interruptible};
pub(crate) use users::FrozenUsers;

/// A table of callbacks, which may be a `static` although it holds raw pointers.
#[repr(transparent)]
struct Table<T>(T);

// SAFETY: Nobody writes to a table, and what it points to is static too.
unsafe impl<T> Sync for Table<T> {}

/// Makes a [`Table`] of a C structure, with null for the fields that are not named.
macro_rules! table {
    ($type:ident { $($fields:tt)* }) => {
        $crate::sys::Table(kernel::bindings::$type {
            $($fields)*
            // SAFETY: A table consists of pointers and integers, for which zero is valid.
            ..unsafe { core::mem::zeroed() }
        })
    };
}
use table;
