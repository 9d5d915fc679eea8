// SPDX-License-Identifier: GPL-2.0

//! The kernel's log, and panics.

use crate::bindings;
use core::fmt::{self, Write};

/// A message on the stack. What does not fit is cut off.
struct Message {
    bytes: [u8; 512],
    len: usize,
}

impl Write for Message {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for (to, from) in self.bytes.iter_mut().skip(self.len).zip(text.bytes()) {
            *to = from;
            self.len += 1;
        }
        Ok(())
    }
}

/// Logs `text` with the module's name in front. `level` is the kernel's, from 0 (`KERN_EMERG`) to 7
/// (`KERN_DEBUG`).
#[inline(never)]
pub fn log(level: i32, text: fmt::Arguments<'_>) {
    let mut message = Message {
        bytes: [0; 512],
        len: 0,
    };
    let _ = message.write_fmt(text);
    // SAFETY: `rcache_printk` reads no more than `len` bytes.
    unsafe { bindings::rcache_printk(level, message.bytes.as_ptr(), message.len as i32) };
}

#[macro_export]
macro_rules! pr_err {
    ($($text:tt)*) => { $crate::print::log(3, format_args!($($text)*)) };
}

#[macro_export]
macro_rules! pr_warn {
    ($($text:tt)*) => { $crate::print::log(4, format_args!($($text)*)) };
}

#[macro_export]
macro_rules! pr_notice {
    ($($text:tt)*) => { $crate::print::log(5, format_args!($($text)*)) };
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    log(0, format_args!("{info}\n"));
    bindings::rcache_bug()
}
