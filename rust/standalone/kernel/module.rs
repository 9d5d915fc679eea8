// SPDX-License-Identifier: GPL-2.0

//! Loading and unloading.

use crate::error::Result;
use core::cell::UnsafeCell;

/// The loaded module.
pub struct ThisModule(());

/// What lives from loading to unloading.
pub trait Module: Sized + Send + Sync {
    fn init(module: &'static ThisModule) -> Result<Self>;
}

/// Where [`module!`](crate::module!) keeps the [`Module`].
pub struct Instance<T>(UnsafeCell<Option<T>>);

// SAFETY: Only `start` and `stop` touch it, never at once, and `T` is `Send`.
unsafe impl<T: Module> Sync for Instance<T> {}

impl<T: Module> Instance<T> {
    pub const fn empty() -> Self {
        Self(UnsafeCell::new(None))
    }

    /// Returns zero or a negative errno.
    ///
    /// # Safety
    ///
    /// Only the kernel's loading of the module calls it.
    pub unsafe fn start(&self) -> i32 {
        match T::init(&ThisModule(())) {
            Ok(module) => {
                // SAFETY: Nothing unloads a module that is still loading.
                unsafe { *self.0.get() = Some(module) };
                0
            }
            Err(error) => error.to_errno(),
        }
    }

    /// # Safety
    ///
    /// Only the kernel's unloading of the module calls it.
    pub unsafe fn stop(&self) {
        // SAFETY: `start` has returned.
        unsafe { *self.0.get() = None };
    }
}

/// Declares the module: the two functions that `helpers.c` calls, and what `modinfo` shows.
/// Kbuild gives it its name.
#[macro_export]
macro_rules! module {
    (type: $type:ty, name: $name:literal, description: $description:literal, license: $license:literal,) => {
        #[allow(unsafe_code)]
        const _: () = {
            static INSTANCE: $crate::Instance<$type> = $crate::Instance::empty();

            #[no_mangle]
            unsafe extern "C" fn rcache_start() -> i32 {
                // SAFETY: The module's init function is the only caller.
                unsafe { INSTANCE.start() }
            }

            #[no_mangle]
            unsafe extern "C" fn rcache_stop() {
                // SAFETY: The module's exit function is the only caller.
                unsafe { INSTANCE.stop() }
            }

            const TEXT: &str = concat!("description=", $description, "\0license=", $license, "\0");
            #[used]
            #[link_section = ".modinfo"]
            // SAFETY: The array is as long as the text.
            static INFO: [u8; TEXT.len()] = unsafe { *TEXT.as_ptr().cast() };
        };
    };
}
