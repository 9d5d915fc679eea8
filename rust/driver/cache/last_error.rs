// SPDX-License-Identifier: GPL-2.0

//! Decodes the text of a sysfs write. If the write is refused, logs why and keeps that line for
//! `/sys/kernel/rcache/last_error`.

use crate::sys::{kernel::Kernel, text::Text};
use core::fmt;
#[allow(unused_imports, reason = "the kernel's own `global_lock!` needs it")]
use core::pin::Pin;
use kernel::sync::global_lock;
use rcache_engine::{platform::Level, units::PAGE_SIZE, Error, Kind, Platform, Result};

pub(crate) const WRITE_ONLY: Error = Kind::Invalid.because("this attribute is write only");

/// One line of the kernel log, of at most 255 bytes.
pub(crate) type Line = Text<256>;

global_lock! {
    /// The log line of the last sysfs write that was refused, or empty.
    // SAFETY: `Runtime::start` initialises this lock before anything uses it.
    pub(crate) unsafe(uninit) static LAST_ERROR: Mutex<Line> = Line::new();
}

/// Passes the trimmed text in `bytes` to `action`. After a failure, logs `subject: error` and stores that line
/// in [`LAST_ERROR`].
pub(crate) fn on_write(
    subject: fmt::Arguments<'_>,
    bytes: &[u8],
    action: impl FnOnce(&str) -> Result,
) -> Result {
    text_of(bytes).and_then(action).inspect_err(|error| {
        // A signal is not a refusal, and the kernel may well restart the write.
        if error.kind == Kind::Interrupted {
            return;
        }
        let line = Line::of(format_args!("{subject}: {error}"));
        Kernel::log(Level::Warning, format_args!("{}", line.as_str()));
        *LAST_ERROR.lock() = line;
    })
}

fn text_of(bytes: &[u8]) -> Result<&str> {
    // sysfs cuts a write off after 4 KiB. A line that was cut in the middle could parse as a different value.
    if bytes.len() >= PAGE_SIZE && !bytes.ends_with(b"\n") {
        return Err(Kind::Invalid.because("a write holds at most 4 KiB"));
    }
    core::str::from_utf8(bytes)
        .map(str::trim)
        .map_err(|_| Kind::Invalid.because("the text is not UTF-8"))
}

/// Writes the reason for the last refused sysfs write to `out`, or nothing if no write has been refused.
pub(crate) fn show_last_error(out: &mut dyn fmt::Write) -> Result {
    match LAST_ERROR.lock().as_str() {
        "" => Ok(()),
        line => Ok(writeln!(out, "{line}")?),
    }
}
