// SPDX-License-Identifier: GPL-2.0

//! A counted reference to this module.

use super::shim;
use kernel::bindings;
use rcache_engine::{Kind, Result};

/// A reference to this module, which keeps it from being unloaded.
///
/// The code that drops the last `ModulePin` is itself in the module. So it has to run in one of our sysfs
/// writes, notifiers or work items, all of which unloading waits for.
pub(crate) struct ModulePin(());

impl ModulePin {
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: The module's structure outlives its code.
        match unsafe { bindings::try_module_get(&raw mut shim::__this_module) } {
            true => Ok(Self(())),
            false => Err(Kind::NoDevice.because("the module is being unloaded")),
        }
    }
}

impl Drop for ModulePin {
    fn drop(&mut self) {
        // SAFETY: `new` took this reference.
        unsafe { bindings::module_put(&raw mut shim::__this_module) };
    }
}
