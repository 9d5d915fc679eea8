// SPDX-License-Identifier: GPL-2.0

//! Telling apart disks that have no identifier, by some of their pages.
//!
//! After a reboot another disk may have the name of the log's. So the superblock has hashes of a few pages, which
//! are read again at each checkpoint that passes a record for them. A page that the log has a record for proves
//! nothing. Nor does one that is blank on both disks.

use crate::error::{Kind, Result};
use crate::format::log::{sampled_page, SAMPLES};
use crate::page::Buffer;
use crate::platform::{transfer, Direction, Disk, Origin, Platform};
use crate::units::{mix, Extent, PAGE_SECTORS};

/// The hash of a blank page. No other is as small.
const BLANK: u64 = 1;

/// A set of samples, with a bit for each index.
pub(super) type Selection = u32;

/// The samples that `extent` touches.
#[inline]
pub(super) fn touched_by(extent: Extent) -> Selection {
    let pages = extent.pages();
    // The first sample whose page is this one or a later one.
    let from = |page: u64| match page {
        0 => 0,
        _ => u64::BITS + 1 - (page - 1).leading_zeros(),
    };
    let below = |index: u32| 1u32.checked_shl(index).unwrap_or(0).wrapping_sub(1);
    below(from(pages.end)) & !below(from(pages.start))
}

/// It must not be a CRC-32C. An ext4 superblock ends with its own, so all of them have the same one.
fn hash(data: &[u8]) -> u64 {
    let words = data.chunks_exact(8).filter_map(<[u8]>::first_chunk);
    match words.fold(0, |hash, word| {
        mix(hash ^ u64::from_le_bytes(*word)).wrapping_add(1)
    }) {
        _ if data.iter().all(|byte| *byte == 0) => BLANK,
        hash => hash.max(BLANK + 1),
    }
}

/// Takes the `wanted` ones of `samples` from `disk`. After a failure it has none of those.
pub(super) async fn take<P: Platform>(
    disk: &P::Disk,
    samples: &mut [u64; SAMPLES],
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

/// Whether more of the `samples` outside `logged` speak against `disk` than for it.
pub(super) async fn contradict<P: Platform>(
    disk: &P::Disk,
    samples: &[u64; SAMPLES],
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
    let vote = |(noted, found): (&u64, u64)| match *noted == found {
        true => -i32::from(found != BLANK),
        false => 1,
    };
    Ok(pairs.map(vote).sum::<i32>() > 0)
}
