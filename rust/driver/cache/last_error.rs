// SPDX-License-Identifier: GPL-2.0

//! Takes the text of a write to sysfs, and says why one was refused.

use crate::sys::{kernel::Kernel, text::Text};
use core::fmt;
#[allow(unused_imports, reason = "the kernel's own `global_lock!` needs it")]
use core::pin::Pin;
use kernel::sync::global_lock;
use rcache_engine::{platform::Level, units::PAGE_SIZE, Error, Kind, Platform, Result};

pub(crate) const WRITE_ONLY: Error = Kind::Invalid.because("this attribute is write only");

/// A line of the log.
pub(crate) type Line = Text<256>;

global_lock! {
    /// Why the last refused write was refused.
    // SAFETY: `Runtime::start` initialises it.
    pub(crate) unsafe(uninit) static LAST_ERROR: Mutex<Line> = Line::new();
}

/// Passes the text in `bytes` to `action`. If that fails, logs a line that starts with `subject`.
pub(crate) fn on_write(
    subject: fmt::Arguments<'_>,
    bytes: &[u8],
    action: impl FnOnce(&str) -> Result,
) -> Result {
    text_of(bytes).and_then(action).inspect_err(|error| {
        // That is no refusal, and the write may well be restarted.
        if error.kind == Kind::Interrupted {
            return;
        }
        let line = Line::of(format_args!("{subject}: {error}"));
        Kernel::log(Level::Warning, format_args!("{}", line.as_str()));
        *LAST_ERROR.lock() = line;
    })
}

fn text_of(bytes: &[u8]) -> Result<&str> {
    // What sysfs has cut off in mid-line could be taken for another value.
    if bytes.len() >= PAGE_SIZE && !bytes.ends_with(b"\n") {
        return Err(Kind::Invalid.because("a write holds at most 4 KiB"));
    }
    core::str::from_utf8(bytes)
        .map(str::trim)
        .map_err(|_| Kind::Invalid.because("the text is not UTF-8"))
}

/// Writes the last of those lines, if there has been one.
pub(crate) fn show_last_error(out: &mut dyn fmt::Write) -> Result {
    match LAST_ERROR.lock().as_str() {
        "" => Ok(()),
        line => Ok(writeln!(out, "{line}")?),
    }
}
