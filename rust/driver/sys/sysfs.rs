// SPDX-License-Identifier: GPL-2.0

//! Directories of text files in sysfs.

use super::errno;
use super::table::{table, Table};
use super::text::{Name, Writer};
use core::{ffi::CStr, fmt, mem::offset_of, ptr, slice};
use kernel::{bindings, ffi::c_char, prelude::*, types::Opaque};
use rcache_engine::{units::PAGE_SIZE, Error, Result};

/// A `struct kobject` that has a directory in sysfs.
#[repr(transparent)]
pub(crate) struct Kobject(Opaque<bindings::kobject>);

impl Kobject {
    /// # Safety
    ///
    /// `kobject` is in sysfs for `'a`.
    pub(crate) unsafe fn from_raw<'a>(kobject: *mut bindings::kobject) -> &'a Self {
        // SAFETY: `Kobject` is a transparent wrapper of `kobject`.
        unsafe { &*kobject.cast() }
    }

    /// The kobject of `/sys/kernel`.
    pub(crate) fn kernel() -> &'static Self {
        // SAFETY: `kernel_kobj` is created at boot, and is never removed.
        unsafe { Self::from_raw(bindings::kernel_kobj) }
    }

    pub(crate) fn as_ptr(&self) -> *mut bindings::kobject {
        self.0.get()
    }
}

/// One file of a [`Directory`].
pub(crate) struct File<Key> {
    pub(crate) name: &'static str,
    /// The file's permission bits.
    pub(crate) mode: u16,
    /// The value by which an implementation of [`Files`] recognises this file.
    pub(crate) key: Key,
}

/// Handles reads and writes of the files in a [`Directory`]. `show` and `store` may sleep.
pub(crate) trait Files: Send + Sync + 'static {
    type Key: Copy + Send + Sync;

    /// Writes the contents of `file` to `out`. A string that does not fit in the page is left out whole, and
    /// its write fails.
    fn show(&self, file: &File<Self::Key>, out: &mut (dyn fmt::Write + Send)) -> Result;

    /// Acts on a write to `file`. sysfs cuts writes off after a page.
    fn store(&self, file: &File<Self::Key>, bytes: &[u8]) -> Result;

    /// The lockdep class of these files. A write to one of them may remove only files of another class, or
    /// lockdep reports a deadlock.
    #[cfg_attr(not(CONFIG_DEBUG_LOCK_ALLOC), expect(dead_code))]
    fn lock_class() -> Pin<&'static kernel::sync::LockClassKey>;
}

#[repr(C)]
struct Attribute<Key> {
    attribute: bindings::attribute,
    name: Name,
    file: File<Key>,
}

struct Node<T: Files> {
    kobject: Opaque<bindings::kobject>,
    /// Never changed once the files exist, because sysfs points into this vector.
    attributes: KVec<Attribute<T::Key>>,
    files: T,
}

/// A directory in sysfs. Dropping it removes the directory, and waits for the reads and writes that have begun.
///
/// # Invariants
///
/// The pointer is a `KBox<Node<T>>`, which is freed with the last reference to its kobject. The `Directory`
/// holds one such reference.
pub(crate) struct Directory<T: Files>(*mut Node<T>);

// SAFETY: Any thread may delete a kobject, and `T` is `Send`.
unsafe impl<T: Files> Send for Directory<T> {}
// SAFETY: A shared directory only lends its kobject, which has its own locks.
unsafe impl<T: Files> Sync for Directory<T> {}

impl<T: Files> Directory<T> {
    const OPERATIONS: Table<bindings::sysfs_ops> = Table(bindings::sysfs_ops {
        show: Some(show::<T>),
        store: Some(store::<T>),
    });
    const TYPE: &'static Table<bindings::kobj_type> = &table!(kobj_type {
        release: Some(release::<T>),
        sysfs_ops: &Self::OPERATIONS.0,
    });

    /// Creates the directory `name` in `parent`, with the files in `list`. The result has to be dropped before
    /// its parent is removed.
    pub(crate) fn new(
        parent: &Kobject,
        name: &CStr,
        files: T,
        list: impl Iterator<Item = File<T::Key>>,
    ) -> Result<Self> {
        let mut attributes = KVec::new();
        for file in list {
            let attribute = bindings::attribute {
                mode: file.mode,
                #[cfg(CONFIG_DEBUG_LOCK_ALLOC)]
                key: T::lock_class().as_ptr(),
                ..Default::default()
            };
            let name = Name::of(format_args!("{}", file.name));
            attributes
                .push(
                    Attribute {
                        attribute,
                        name,
                        file,
                    },
                    GFP_KERNEL,
                )
                .map_err(|_| Error::NO_MEMORY)?;
        }
        for entry in &mut attributes {
            entry.attribute.name = entry.name.as_char_ptr();
        }
        let node = Node {
            kobject: Opaque::zeroed(),
            attributes,
            files,
        };
        let this = Self(KBox::into_raw(
            KBox::new(node, GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?,
        ));
        let (kobject, format) = (this.kobject().as_ptr(), c"%s".as_char_ptr());
        // SAFETY: `kobject_init_and_add` takes the first reference even if it fails, and its format takes one C
        // string. The attributes stay in place as long as the node.
        let failed = unsafe {
            bindings::kobject_init_and_add(
                kobject,
                &Self::TYPE.0,
                parent.as_ptr(),
                format,
                name.as_char_ptr(),
            ) != 0
                || (*this.0).attributes.iter().any(|entry| {
                    bindings::sysfs_create_file_ns(
                        kobject,
                        ptr::from_ref(entry).cast(),
                        ptr::null(),
                    ) != 0
                })
        };
        match failed {
            true => Err(Error::NO_MEMORY),
            false => Ok(this),
        }
    }

    pub(crate) fn kobject(&self) -> &Kobject {
        // SAFETY: By the type's invariants, we hold a reference to the kobject.
        unsafe { Kobject::from_raw((*self.0).kobject.get()) }
    }
}

impl<T: Files> Drop for Directory<T> {
    fn drop(&mut self) {
        let kobject = self.kobject().as_ptr();
        // SAFETY: By the type's invariants, we hold a reference to the kobject. Deleting a kobject that was
        // never added does nothing.
        unsafe {
            bindings::kobject_del(kobject);
            bindings::kobject_put(kobject);
        }
    }
}

fn node_of<T: Files>(kobject: *mut bindings::kobject) -> *mut Node<T> {
    kobject
        .wrapping_byte_sub(offset_of!(Node<T>, kobject))
        .cast()
}

/// # Safety
///
/// `kobject` is embedded in a `Node<T>`, and its last reference has been put.
unsafe extern "C" fn release<T: Files>(kobject: *mut bindings::kobject) {
    // SAFETY: The node came from `KBox::into_raw`, and no reference to it is left.
    drop(unsafe { KBox::from_raw(node_of::<T>(kobject)) });
}

/// # Safety
///
/// `attribute` belongs to the `Node<T>` of `kobject`, and `page` is a page of initialised bytes.
unsafe extern "C" fn show<T: Files>(
    kobject: *mut bindings::kobject,
    attribute: *mut bindings::attribute,
    page: *mut c_char,
) -> isize {
    // SAFETY: sysfs keeps the node alive during the call. The page's last byte is left out, because sysfs takes
    // at most `PAGE_SIZE - 1` bytes.
    let (node, entry, page) = unsafe {
        let page = slice::from_raw_parts_mut(page, PAGE_SIZE - 1);
        (
            &*node_of::<T>(kobject),
            &*attribute.cast::<Attribute<T::Key>>(),
            page,
        )
    };
    let mut out = Writer::new(page);
    match node.files.show(&entry.file, &mut out) {
        Ok(()) => out.len() as isize,
        Err(error) => errno::from_kind(error.kind) as isize,
    }
}

/// # Safety
///
/// `attribute` belongs to the `Node<T>` of `kobject`, and there are `length` bytes at `bytes`.
unsafe extern "C" fn store<T: Files>(
    kobject: *mut bindings::kobject,
    attribute: *mut bindings::attribute,
    bytes: *const c_char,
    length: usize,
) -> isize {
    // SAFETY: sysfs keeps the node alive during the call.
    let (node, entry, bytes) = unsafe {
        let bytes = slice::from_raw_parts(bytes, length);
        (
            &*node_of::<T>(kobject),
            &*attribute.cast::<Attribute<T::Key>>(),
            bytes,
        )
    };
    match node.files.store(&entry.file, bytes) {
        Ok(()) => length as isize,
        Err(error) => errno::from_kind(error.kind) as isize,
    }
}
