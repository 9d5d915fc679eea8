// SPDX-License-Identifier: GPL-2.0

//! Progress of long operations, on standard error.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use crate::cache::Cache;
use crate::size::{human, PAGE};
use crate::sys::Interruptible;

const TICK: Duration = Duration::from_millis(250);
/// Without a terminal, a line is logged every five seconds.
const TICKS_PER_LINE: u32 = 20;

/// A bar that counts bytes. It is drawn only on a terminal.
pub fn bar(title: String, bytes: u64) -> ProgressBar {
    let template = "{msg} {wide_bar} {binary_bytes}/{binary_total_bytes}, {eta} left";
    let style = ProgressStyle::with_template(template).expect("the template is well-formed");
    ProgressBar::new(bytes)
        .with_style(style)
        .with_message(title)
}

/// Runs a write that may wait for `cache` to destage, and shows how much is left meanwhile.
/// Ctrl-C fails the write with `EINTR`.
pub fn draining<T>(cache: &Cache, write: impl FnOnce() -> T) -> T {
    let dirty_bytes = || cache.stat("dirty_pages").map_or(0, |pages| pages * PAGE);
    let (finished, ticks) = mpsc::channel::<()>();
    let _interruptible = Interruptible::begin();
    thread::scope(|scope| {
        // The kernel prefers the main thread for a signal, so that one does the writing.
        scope.spawn(move || {
            let mut most = dirty_bytes();
            let bar = bar(format!("{cache}: writing dirty data"), most);
            for tick in 1.. {
                if ticks.recv_timeout(TICK) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
                let left = dirty_bytes();
                most = most.max(left);
                if most != 0 {
                    bar.set_length(most);
                    bar.set_position(most - left);
                }
                if bar.is_hidden() && left != 0 && tick % TICKS_PER_LINE == 0 {
                    eprintln!("{cache}: {} of dirty data left to write", human(left));
                }
            }
            bar.finish_and_clear();
        });
        let result = write();
        drop(finished);
        result
    })
}
