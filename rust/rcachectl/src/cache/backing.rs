// SPDX-License-Identifier: GPL-2.0

//! Finds the disk that a path or a tag names, whether or not a cache is in front of it.

use std::path::Path;

use anyhow::Result;

use super::Cache;
use crate::base::error::fail;
use crate::system::block::Block;
use crate::system::tag::{data_link, Tag};

/// Finds the disk for a path from [`crate::system::tag::backing_path`], even if the disk is cached
/// already. For a UUID or a label, searches all devices and does not just follow the link: the link
/// exists only if udev runs, and cannot show that a second disk has the same tag.
pub fn open(backing: &Path) -> Result<Block> {
    let link = data_link(backing).unwrap_or_default();
    let text = link.to_string_lossy().replacen("/dev/disk/by-", "", 1);
    let text = unescape(&text.replacen('/', "=", 1));
    let Some(tag) = Tag::parse(&text) else {
        return Block::open(backing);
    };
    let block = tag.find()?;
    match Cache::named(&block.disk().name()) {
        None => Ok(block),
        Some(cache) if !block.is_partition() => Block::open(Path::new(&cache.read("backing")?)),
        Some(cache) => fail!("{tag} is already cached by {cache}"; "use {block}"),
    }
}

/// Undoes the `\xNN` of [`Tag::link`].
fn unescape(text: &str) -> String {
    let mut parts = text.split("\\x");
    let mut plain = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (digits, rest) = part.split_at_checked(2).unwrap_or_default();
        plain.extend(u8::from_str_radix(digits, 16).map(char::from));
        plain += rest;
    }
    plain
}
