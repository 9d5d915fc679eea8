// SPDX-License-Identifier: GPL-2.0

//! Identifies what a tier or mirror device holds, so that rcache never overwrites other data.

use super::{AuxDisk, Fault};
use crate::error::{Error, Kind};
use crate::format::log::{BadSuperblock, Superblock};
use crate::format::tier::{Saved, LABEL};
use crate::format::HEADER_PAGES;
use crate::units::{Nanos, SECTOR_SIZE};
use crate::{mem::Arc, page::Buffer, page::Frame, platform::Platform};

/// What the first MiB of a disk holds.
pub(crate) enum Contents {
    Blank,
    /// A tier device. Includes the header of its saved index, if both copies of that header are valid and equal.
    Tier(Option<Saved>),
    Log(Superblock),
    /// A log that was not closed, and one of whose two superblock pages is all zeroes.
    HalfLog(Superblock),
    /// A log that this version cannot read.
    BadLog(BadSuperblock),
    Foreign,
}

pub(crate) const FOREIGN: Error = Kind::Exists
    .because("the device holds other data; zero its first MiB if it may be overwritten");

impl<P: Platform> AuxDisk<P> {
    /// Reads and classifies the first MiB of the device.
    pub(crate) async fn contents(
        this: &Arc<P, Self>,
        timeout: Nanos,
    ) -> core::result::Result<Contents, Fault> {
        let head = Self::read(this, 0..Superblock::COPIES, timeout).await?;
        let contents = classify(&head);
        if !matches!(contents, Contents::Blank | Contents::Tier(_))
            && !matches!(&contents, Contents::Log(log) if log.closed)
        {
            return Ok(contents);
        }
        let rest = Self::read(this, Superblock::COPIES..HEADER_PAGES, timeout).await?;
        Ok(match rest.is_zero() {
            true => contents,
            false => Contents::Foreign,
        })
    }
}

/// Classifies a device by its superblock pages alone. It is kept out of line, so that its copies of the superblock are
/// not on the stack while the caller submits I/O.
#[inline(never)]
fn classify<P: Platform>(head: &Buffer<P>) -> Contents {
    let pages = || head.0.iter().map(Frame::data);
    let is_zero = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
    let is_superblock = |page: &[u8]| {
        Superblock::newest([page].into_iter(), P::crc32c).is_ok()
            && page.get(SECTOR_SIZE..).is_some_and(is_zero)
    };
    // A closed log may have one blank copy: after the partner has restarted with an empty device, closing the log
    // may be interrupted when only one copy has been written.
    let is_unused = |page: &[u8]| is_superblock(page) || is_zero(page);
    let saved = |page| Saved::decode(page, P::crc32c);
    // Check the whole page, not just the label. Other users of the device may have left the start of the first
    // sector unchanged, as writing a partition table does.
    let is_tier =
        |page| is_zero(<[u8]>::strip_prefix(page, LABEL).unwrap_or(page)) || saved(page).is_some();
    match Superblock::newest(pages(), P::crc32c) {
        // A device whose log was closed may have been put to another use since.
        Ok(log) if log.closed && pages().all(is_unused) => Contents::Log(log),
        Ok(log) if log.closed => Contents::Foreign,
        Ok(log) if pages().any(is_zero) => Contents::HalfLog(log),
        Ok(log) => Contents::Log(log),
        Err(BadSuperblock::NoLog) if head.is_zero() => Contents::Blank,
        Err(BadSuperblock::NoLog) if pages().all(is_tier) => {
            let agreed = pages().map(saved).reduce(|a, b| a.filter(|_| a == b));
            Contents::Tier(agreed.flatten())
        }
        Err(BadSuperblock::NoLog) => Contents::Foreign,
        Err(bad) => Contents::BadLog(bad),
    }
}
