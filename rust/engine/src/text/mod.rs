// SPDX-License-Identifier: GPL-2.0

//! Text helpers for sysfs attributes: enums with named values, and lists with one item on each line.

mod choice;

pub(crate) use choice::choice;
pub use choice::Choice;

use core::fmt::{self, Write};

/// The buffer to which an attribute's text is written.
pub type Out<'a> = &'a mut (dyn fmt::Write + Send);

struct Line {
    bytes: [u8; 160],
    len: usize,
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let room = self
            .bytes
            .get_mut(self.len..)
            .and_then(|rest| rest.get_mut(..text.len()));
        room.ok_or(fmt::Error)?.copy_from_slice(text.as_bytes());
        self.len += text.len();
        Ok(())
    }
}

/// Writes `text` and a newline to `out`, completely or not at all, and returns whether the line fitted. A line has at
/// most 160 bytes.
pub(crate) fn line(out: Out<'_>, text: fmt::Arguments<'_>) -> bool {
    let mut line = Line {
        bytes: [0; 160],
        len: 0,
    };
    let text = writeln!(line, "{text}")
        .ok()
        .and_then(|()| line.bytes.get(..line.len));
    let text = text.and_then(|bytes| core::str::from_utf8(bytes).ok());
    text.is_some_and(|text| out.write_str(text).is_ok())
}
