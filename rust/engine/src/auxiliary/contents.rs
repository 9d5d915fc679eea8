// SPDX-License-Identifier: GPL-2.0

//! Telling what a tier or mirror device holds, so that nobody's data is overwritten.

use super::{AuxDisk, Fault};
use crate::error::{Error, Kind};
use crate::format::log::{BadSuperblock, Superblock};
use crate::format::tier::{Saved, LABEL};
use crate::format::HEADER_PAGES;
use crate::units::{Nanos, SECTOR_SIZE};
use crate::{mem::Arc, page::Frame, platform::Platform};

/// What the first MiB of a disk holds.
pub(crate) enum Contents {
    Blank,
    /// A tier, and the header of its saved index if both copies have that.
    Tier(Option<Saved>),
    Log(Superblock),
    /// An open log with one of its superblocks blank.
    HalfLog(Superblock),
    /// A log that this version cannot read.
    BadLog(BadSuperblock),
    Foreign,
}

pub(crate) const FOREIGN: Error = Kind::Exists
    .because("the device holds other data; zero its first MiB if it may be overwritten");

impl<P: Platform> AuxDisk<P> {
    /// Looks at the first MiB.
    pub(crate) async fn contents(
        this: &Arc<P, Self>,
        timeout: Nanos,
    ) -> core::result::Result<Contents, Fault> {
        let head = Self::read(this, 0..Superblock::COPIES, timeout).await?;
        let pages = || head.0.iter().map(Frame::data);
        let is_zero = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
        let is_superblock = |page: &[u8]| {
            Superblock::newest([page].into_iter(), P::crc32c).is_ok()
                && page.get(SECTOR_SIZE..).is_some_and(is_zero)
        };
        // Closing the log of a partner that has restarted empty may get only as far as one copy.
        let is_unused = |page: &[u8]| is_superblock(page) || is_zero(page);
        let saved = |page| Saved::decode(page, P::crc32c);
        // A partition table, for one, leaves the start of the first sector as it was.
        let is_tier = |page| {
            is_zero(<[u8]>::strip_prefix(page, LABEL).unwrap_or(page)) || saved(page).is_some()
        };
        let contents = match Superblock::newest(pages(), P::crc32c) {
            // A device whose log was closed may have been put to another use since.
            Ok(log) if log.closed && pages().all(is_unused) => Contents::Log(log),
            Ok(log) if log.closed => return Ok(Contents::Foreign),
            Ok(log) if pages().any(is_zero) => return Ok(Contents::HalfLog(log)),
            Ok(log) => return Ok(Contents::Log(log)),
            Err(BadSuperblock::NoLog) if head.is_zero() => Contents::Blank,
            Err(BadSuperblock::NoLog) if pages().all(is_tier) => {
                let agreed = pages().map(saved).reduce(|a, b| a.filter(|_| a == b));
                Contents::Tier(agreed.flatten())
            }
            Err(BadSuperblock::NoLog) => return Ok(Contents::Foreign),
            Err(bad) => return Ok(Contents::BadLog(bad)),
        };
        let rest = Self::read(this, Superblock::COPIES..HEADER_PAGES, timeout).await?;
        Ok(match rest.is_zero() {
            true => contents,
            false => Contents::Foreign,
        })
    }
}
