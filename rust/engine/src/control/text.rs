// SPDX-License-Identifier: GPL-2.0

//! Help with writing attributes.

use super::Out;
use crate::platform::{Disk, Platform};
use core::fmt::{self, Write};

/// Displays a disk's node.
pub(crate) struct DiskName<'a, P: Platform>(pub(crate) &'a P::Disk);

impl<P: Platform> fmt::Display for DiskName<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.name(f)
    }
}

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

/// Writes one line of a list, whole or not at all. Returns whether it fitted.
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
