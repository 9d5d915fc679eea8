// SPDX-License-Identifier: GPL-2.0

//! Text as any editor or shell saves it.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, UTF_8};

/// The encoding of a file that starts with `head`. Everything but UTF-16 passes for UTF-8, since
/// the words that matter are ASCII in every code page.
pub fn encoding(head: &[u8]) -> &'static Encoding {
    // Without a byte-order mark, UTF-16 shows by a zero beside each ASCII character.
    let without_mark = match head {
        [1..=255, 0, 1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, 0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    };
    Encoding::for_bom(head).map_or(without_mark, |(encoding, _)| encoding)
}

/// The text of a whole file, without a byte-order mark, and with `\n` for every line end.
pub fn decode(bytes: &[u8]) -> String {
    let (text, _) = encoding(bytes).decode_with_bom_removal(bytes);
    text.replace("\r\n", "\n").replace('\r', "\n")
}
