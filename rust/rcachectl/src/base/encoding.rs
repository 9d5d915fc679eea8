// SPDX-License-Identifier: GPL-2.0

//! Decodes text files, however an editor or a shell has saved them.

/// The cause and the cure for a text file whose decoded contents have a NUL character.
pub const HAS_NUL: &str =
    "it has NUL bytes, as UTF-16 without a byte-order mark does; save it as UTF-8";

/// Returns the text of a whole file, with `\n` for every line end.
///
/// A byte-order mark selects UTF-16 or UTF-8, and is removed. A file without a mark is read as UTF-8.
/// That also serves for a legacy code page, because all keywords are ASCII.
pub fn decode(bytes: &[u8]) -> String {
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    text.replace("\r\n", "\n").replace('\r', "\n")
}
