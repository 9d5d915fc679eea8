// SPDX-License-Identifier: GPL-2.0

//! Drains every cache before the machine loses or freezes its memory.

use crate::sys::{block_on, Kernel, Power};
use crate::{cache::Cache, registry};
use core::pin::pin;
use rcache_engine::units::{Nanos, SECOND};
use rcache_engine::{platform::Level, task::before, Kind, Platform, Result, Stat};

/// A drain that writes nothing for this long is given up. It outlasts a disk's usual time-out and
/// reset, but not a disk whose server in user space has gone.
const PATIENCE: Nanos = 60 * SECOND;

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

    fn suspend() -> Result {
        registry::set_closed(true);
        let drained =
            registry::newest_first().try_for_each(|cache| drain(&cache, "refusing to sleep"));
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
    let result = block_on(async {
        let mut sleep = pin!(cache.sleep());
        loop {
            let destaged = cache.device.stat(Stat::Destaged);
            match before::<Kernel, _>(Some(Kernel::now().saturating_add(PATIENCE)), sleep.as_mut())
                .await
            {
                Some(result) => return result,
                None if cache.device.stat(Stat::Destaged) != destaged => {}
                None => return Err(Kind::Io.because("the drain makes no progress")),
            }
        }
    });
    result.inspect_err(|error| {
        let (name, dirty) = (cache.name.as_str(), cache.device.stat(Stat::DirtyPages));
        Kernel::log(
            Level::Error,
            format_args!("{name}: {error}; {consequence}, with {dirty} dirty pages"),
        );
    })
}
