// SPDX-License-Identifier: GPL-2.0

//! Loading and unloading.

use crate::error::Result;
use core::cell::UnsafeCell;

/// The loaded module.
pub struct ThisModule(());

/// The state of a module, which `init` creates at loading and which is dropped at unloading.
pub trait Module: Sized + Send + Sync {
    fn init(module: &'static ThisModule) -> Result<Self>;
}

/// Where [`module!`](crate::module!) keeps the [`Module`].
pub struct Instance<T>(UnsafeCell<Option<T>>);

// SAFETY: Only `start` and `stop` touch the cell, never at the same time, and `T` is `Send`.
unsafe impl<T: Module> Sync for Instance<T> {}

impl<T: Module> Instance<T> {
    pub const fn empty() -> Self {
        Self(UnsafeCell::new(None))
    }

    /// Initialises the module and stores its state. Returns zero or a negative errno.
    ///
    /// # Safety
    ///
    /// Only the module's init function calls this.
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
    /// Only the module's exit function calls this.
    pub unsafe fn stop(&self) {
        // SAFETY: `start` has returned, so nothing else touches the cell.
        unsafe { *self.0.get() = None };
    }
}

/// Declares the module: the two functions that `helpers.c` calls, and the description and licence that
/// `modinfo` shows. The `name` is ignored, because Kbuild names the module.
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
