// SPDX-License-Identifier: GPL-2.0

//! Recognizes a backing device that has no unique identifier, by hashes of some of its pages.
//!
//! After a reboot, a different disk may have the name that the log's superblock records. So the superblock also holds
//! hashes of up to 32 pages. A page is hashed again whenever a checkpoint moves the tail past a record that changes it.
//! The comparison ignores pages that the log has a record for, and pages that are all zeroes on both disks.

use crate::error::{Kind, Result};
use crate::format::log::{sampled_page, SAMPLES};
use crate::page::Buffer;
use crate::platform::{transfer, Direction, Disk, Origin, Platform};
use crate::units::{mix, Extent, PAGE_SECTORS};

/// The hash of an all-zero page. Every other page has a larger hash.
const BLANK: u16 = 1;

/// A set of samples, with a bit for each index.
pub(super) type Selection = u32;

/// The samples that `extent` touches.
#[inline]
pub(super) fn touched_by(extent: Extent) -> Selection {
    let pages = extent.pages();
    // Returns the index of the first sample whose page number is at least `page`.
    let from = |page: u64| match page {
        0 => 0,
        _ => u64::BITS + 1 - (page - 1).leading_zeros(),
    };
    let below = |index: u32| 1u32.checked_shl(index).unwrap_or(0).wrapping_sub(1);
    below(from(pages.end)) & !below(from(pages.start))
}

/// Hashes a page. CRC-32C would not work here: an ext4 superblock ends with its own CRC-32C, so all ext4 superblocks
/// have the same CRC. 16 bits are enough for a vote, and keep the superblock small on the stack.
fn hash(data: &[u8]) -> u16 {
    let words = data.chunks_exact(8).filter_map(<[u8]>::first_chunk);
    match words.fold(0, |hash, word| {
        mix(hash ^ u64::from_le_bytes(*word)).wrapping_add(1)
    }) {
        _ if data.iter().all(|byte| *byte == 0) => BLANK,
        hash => (hash as u16).max(BLANK + 1),
    }
}

/// Reads the `wanted` sample pages from `disk`, and stores their hashes in `samples`. After a failure, all the wanted
/// entries are zero, which means no hash.
pub(super) async fn take<P: Platform>(
    disk: &P::Disk,
    samples: &mut [u16; SAMPLES],
    wanted: Selection,
) -> Result {
    let indices = (0..SAMPLES).filter(|index| wanted >> index & 1 != 0);
    indices
        .clone()
        .for_each(|index| _ = samples.get_mut(index).map(core::mem::take));
    let pages = disk.sectors() / PAGE_SECTORS;
    let inside = indices.filter(|index| sampled_page(*index).0 < pages);
    let mut buffer = Buffer::<P>::new(inside.clone().map(|index| sampled_page(index).0))?;
    let read = transfer::<P>(disk, Direction::Read, Origin::Cache, |sink| {
        buffer.pieces(u64::MAX, sink)
    });
    read.await
        .map_err(|_| Kind::Io.because("the backing device cannot be read"))?;
    for (index, page) in inside.zip(buffer.0.iter()) {
        if let Some(sample) = samples.get_mut(index) {
            *sample = hash(page.data());
        }
    }
    Ok(())
}

/// Whether `disk` appears to be a different disk: more of its pages differ from `samples` than match them. Ignores the
/// `logged` samples, and matches of all-zero pages.
pub(super) async fn contradict<P: Platform>(
    disk: &P::Disk,
    samples: &[u16; SAMPLES],
    logged: Selection,
) -> Result<bool> {
    if samples.iter().all(|sample| *sample == 0) {
        return Ok(false);
    }
    let mut found = [0; SAMPLES];
    take::<P>(disk, &mut found, !logged).await?;
    let pairs = samples
        .iter()
        .zip(found)
        .filter(|(noted, found)| **noted != 0 && *found != 0);
    let vote = |(noted, found): (&u16, u16)| match *noted == found {
        true => -i32::from(found != BLANK),
        false => 1,
    };
    Ok(pairs.map(vote).sum::<i32>() > 0)
}
