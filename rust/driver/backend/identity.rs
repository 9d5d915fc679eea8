// SPDX-License-Identifier: GPL-2.0

//! Finds a name that tells one disk from another, on any node and after a reboot if the disk has such an
//! identifier.
//!
//! An identity has the form `SOURCE=VALUE@START`: the sysfs file that identifies the disk, that file's
//! contents, and the first sector of the partition. Mirror logs store identities, so this form must not change.

use crate::sys::{crc::crc32c, file::read_file, text::Text};
use rcache_engine::platform;

/// The sysfs files that may identify a disk, best first. The kernel's own interface, `get_unique_id`, will not
/// do: it gives at most 16 bytes, and most drivers lack it.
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

/// The source of an identity that is only the disk's kernel name. Another disk may have that name after a
/// reboot.
const NODE: &str = "node";

/// A value is cut off after this many bytes, or at its first unprintable byte. The CRC-32C of the whole value
/// then follows.
const MAX_VALUE: usize = 76;

/// The identity of a disk or a partition, as the text `SOURCE=VALUE@START`.
pub(crate) struct Identity {
    text: Text<{ size_of::<platform::Identity>() }>,
    source: &'static str,
    start: u64,
}

impl Identity {
    /// The identity of the partition that starts at sector `start` of the disk `name`. `start` is 0 for the
    /// whole disk.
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

    /// Whether the identity comes from one of [`SOURCES`], and not merely from the disk's kernel name.
    pub(crate) fn is_known(&self) -> bool {
        self.source != NODE
    }

    pub(crate) fn is_multipath(&self) -> bool {
        self.text.as_str().starts_with("dm/uuid=mpath-")
    }

    /// Whether `other` can be this disk, reconnected under a new name. If neither has an identifier, only their
    /// start sectors are compared.
    pub(crate) fn may_be_same_disk(&self, other: &Self) -> bool {
        self.text == other.text
            || !self.is_known() && !other.is_known() && self.start == other.start
    }

    pub(crate) fn padded(&self) -> platform::Identity {
        self.text.padded()
    }
}
