// SPDX-License-Identifier: GPL-2.0

//! Static tables of C callbacks, such as `struct blk_mq_ops`.

/// A C structure of callbacks, wrapped so that it can be a `static` although it holds raw pointers.
#[repr(transparent)]
pub(crate) struct Table<T>(pub(crate) T);

// SAFETY: Nobody writes to a table, and what it points to is static too.
unsafe impl<T> Sync for Table<T> {}

/// Makes a [`Table`] of a C structure, with null for the fields that are not named.
macro_rules! table {
    ($type:ident { $($fields:tt)* }) => {
        $crate::sys::table::Table(kernel::bindings::$type {
            $($fields)*
            // SAFETY: A table consists of pointers and integers, for which zero is valid.
            ..unsafe { core::mem::zeroed() }
        })
    };
}
pub(crate) use table;
