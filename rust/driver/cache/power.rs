// SPDX-License-Identifier: GPL-2.0

//! Drains every cache before the machine loses or freezes its memory.

use super::{drain::while_progressing, lifecycle::Cache, registry};
use crate::executor::thread::block_on;
use crate::sys::{kernel::Kernel, notifier::Power};
use rcache_engine::{platform::Level, Platform, Result, Stat};

/// The driver's answer to changes of power.
pub(crate) struct Drain;

impl Power for Drain {
    fn shut_down() {
        registry::set_closed(true);
        for cache in registry::newest_first() {
            // Nothing can stop a shutdown, and the other caches still have to be saved.
            let _ = drain(&cache, "shutting down anyway");
        }
    }

    fn suspend(hibernates: bool) -> Result {
        registry::set_closed(true);
        let drained =
            registry::newest_first().try_for_each(|cache| drain(&cache, "refusing to sleep"));
        if drained.is_ok() && hibernates {
            registry::newest_first().for_each(|cache| block_on(cache.hibernate()));
        }
        // The notifier that refuses is not told of the end.
        drained.inspect_err(|_| Self::resume())
    }

    fn resume() {
        registry::newest_first().for_each(|cache| cache.wake());
        registry::set_closed(false);
    }
}

/// Puts `cache` to sleep, however long that takes while it makes progress.
fn drain(cache: &Cache, consequence: &str) -> Result {
    let result = block_on(while_progressing(&cache.device, || cache.sleep()));
    result.inspect_err(|error| {
        let (name, dirty) = (cache.name.as_str(), cache.device.stat(Stat::DirtyPages));
        Kernel::log(
            Level::Error,
            format_args!("{name}: {error}; {consequence}, with {dirty} dirty pages"),
        );
    })
}
