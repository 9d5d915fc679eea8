// SPDX-License-Identifier: GPL-2.0

//! Drains every cache before a shutdown, a suspend or hibernation.

use super::{drain::while_progressing, lifecycle::Cache, registry};
use crate::executor::thread::block_on;
use crate::sys::{kernel::Kernel, notifier::Power};
use rcache_engine::{platform::Level, Platform, Result, Stat};

/// Handles shutdown and sleep by draining every cache.
pub(crate) struct Drain;

impl Power for Drain {
    fn shut_down() {
        registry::set_closed(true);
        for cache in registry::newest_first() {
            // A shutdown cannot be refused. After a failure, go on to drain the other caches.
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
        // The kernel sends no `PM_POST_*` event to the notifier that has refused to sleep, so resume here.
        drained.inspect_err(|_| Self::resume())
    }

    fn resume() {
        registry::newest_first().for_each(|cache| cache.wake());
        registry::set_closed(false);
    }
}

/// Destages `cache` and makes it write through, waiting for as long as the drain makes progress. A failure is
/// logged with `consequence`.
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
