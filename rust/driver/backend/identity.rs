// SPDX-License-Identifier: GPL-2.0

//! Tells one disk from another, across nodes and reboots where the disk allows.
//!
//! An identity reads `SOURCE=VALUE@START`: the sysfs file that it came from, that file's contents,
//! and the first sector of the partition. Mirror logs store it, so its form must not change.

use crate::sys::{crc::crc32c, file::read_file, text::Text};
use rcache_engine::platform;

/// The files that may name a disk, best first. No driver offers the kernel more than 16 bytes of
/// an identifier, and most offer none.
const SOURCES: [&str; 9] = [
    "wwid",
    "device/wwid",
    "dm/uuid",
    "md/uuid",
    "serial",
    "device/serial",
    "backend",
    "loop/backing_file",
    "dm/name",
];

/// The source of last resort: the disk's name, which may be another disk's after a reboot.
const NODE: &str = "node";

/// A longer value is cut here, and followed by a checksum of the whole.
const MAX_VALUE: usize = 76;

/// See the module's documentation.
pub(crate) struct Identity {
    text: Text<{ size_of::<platform::Identity>() }>,
    source: &'static str,
    start: u64,
}

impl Identity {
    /// The identity of what starts at the sector `start` of the disk `name`.
    pub(crate) fn find((major, minor): (u32, u32), name: &str, start: u64) -> Self {
        let mut buffer = [0; 256];
        for source in SOURCES {
            let path = Text::<64>::of(format_args!("/sys/dev/block/{major}:{minor}/{source}"));
            let value = read_file(path.as_c_str(), &mut buffer)
                .unwrap_or_default()
                .trim_ascii();
            if !value.is_empty() {
                return Self::new(source, value, start);
            }
        }
        Self::new(NODE, name.as_bytes(), start)
    }

    fn new(source: &'static str, value: &[u8], start: u64) -> Self {
        let printable = value
            .iter()
            .take(MAX_VALUE)
            .take_while(|byte| matches!(byte, b' '..=b'~'))
            .count();
        let shown = value
            .get(..printable)
            .and_then(|shown| core::str::from_utf8(shown).ok())
            .unwrap_or_default();
        let text = match printable == value.len() {
            true => Text::of(format_args!("{source}={shown}@{start}")),
            false => Text::of(format_args!(
                "{source}={shown}~{:08x}@{start}",
                crc32c(!0, value)
            )),
        };
        Self {
            text,
            source,
            start,
        }
    }

    /// Whether it rests on more than the disk's name.
    pub(crate) fn is_known(&self) -> bool {
        self.source != NODE
    }

    pub(crate) fn is_multipath(&self) -> bool {
        self.text.as_str().starts_with("dm/uuid=mpath-")
    }

    /// Whether `other` can be this disk, come back under a new name.
    pub(crate) fn may_be_same_disk(&self, other: &Self) -> bool {
        self.text == other.text
            || !self.is_known() && !other.is_known() && self.start == other.start
    }

    pub(crate) fn padded(&self) -> platform::Identity {
        self.text.padded()
    }
}
