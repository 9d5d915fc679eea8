// SPDX-License-Identifier: GPL-2.0

//! The queue limits of a cache. `Documentation/internals/block-layer.md` gives the reason for each.

use crate::sys::block::bdev::Bdev;
use crate::sys::shim::{rcache_unmap_limit, RCACHE_FEAT_VOLATILE_CACHE};
use crate::sys::shim::{RCACHE_FEAT_ATOMIC_WRITES, RCACHE_FEAT_MEDIUM, RCACHE_FEAT_STABLE_WRITES};
use crate::sys::text::Name;
use kernel::bindings::{self, queue_limits};
use rcache_engine::units::{MAX_CLEAR_SECTORS, MAX_TRANSFER_SECTORS, SECTOR_SIZE};

/// The queue limits for the cache `name` in front of `backing`. The cache's requests have at most `max_sectors`
/// sectors.
///
/// Block sizes and alignment are inherited, because a request that bypasses the cache passes its own memory to
/// the disk. The maximum sizes are the engine's: the block layer splits any bio that is too large for the disk.
pub(super) fn in_front_of(backing: &Bdev, name: &Name, max_sectors: u32) -> queue_limits {
    let mut below = queue_limits::default();
    // SAFETY: The device is open, and the name is a C string.
    unsafe {
        bindings::blk_set_stacking_limits(&mut below);
        bindings::queue_limits_stack_bdev(&mut below, backing.as_ptr(), 0, name.as_char_ptr());
    }
    let offered = |sectors_below| {
        if sectors_below == 0 {
            0
        } else {
            MAX_CLEAR_SECTORS as u32
        }
    };
    let zeroed = offered(below.max_write_zeroes_sectors);
    // An atomic write goes to the disk as one bio, so even several merged into one request must fit the disk's
    // largest atomic unit.
    let atomic = below
        .atomic_write_hw_unit_max
        .min(backing.atomic_unit_max())
        .min(MAX_TRANSFER_SECTORS as u32 * SECTOR_SIZE as u32);
    // Merged atomic writes must not cross a chunk of a striped disk either. Such a disk reports no atomic
    // boundary, so use the atomic unit as one.
    let atomic_boundary = match below.chunk_sectors {
        0 => below.atomic_write_hw_boundary,
        _ => atomic,
    };
    // With `chunk_sectors`, the block layer splits long writes between stripes. It would split zeroing and
    // atomic writes there too, so set it only if the cache offers neither.
    let is_cut = backing.stripe().is_some_and(|stripe| {
        u64::from(max_sectors) % stripe.sectors == 0 && stripe.offset % stripe.sectors == 0
    }) && (zeroed, atomic) == (0, 0);
    let feature = |wanted: bool, feature| if wanted { feature } else { 0 };
    let mut limits = queue_limits {
        // Advertise a volatile write cache in every mode, so that flushes and FUA arrive after a change of mode
        // too.
        features: RCACHE_FEAT_VOLATILE_CACHE
            | below.features & RCACHE_FEAT_MEDIUM
            | feature(backing.needs_stable_writes(), RCACHE_FEAT_STABLE_WRITES)
            | feature(atomic != 0, RCACHE_FEAT_ATOMIC_WRITES),
        logical_block_size: below.logical_block_size,
        physical_block_size: below.physical_block_size,
        alignment_offset: below.alignment_offset,
        io_min: below.io_min,
        io_opt: below.io_opt,
        dma_alignment: below.dma_alignment,
        virt_boundary_mask: below.virt_boundary_mask,
        max_hw_sectors: max_sectors,
        max_user_sectors: max_sectors,
        chunk_sectors: if is_cut { max_sectors } else { 0 },
        max_segments: u16::MAX,
        max_segment_size: u32::MAX,
        max_hw_discard_sectors: offered(below.max_hw_discard_sectors),
        max_discard_segments: 1,
        discard_granularity: below.discard_granularity,
        discard_alignment: below.discard_alignment,
        max_write_zeroes_sectors: zeroed,
        atomic_write_hw_max: atomic,
        atomic_write_hw_unit_max: atomic,
        atomic_write_hw_unit_min: below.atomic_write_hw_unit_min.min(atomic),
        atomic_write_hw_boundary: atomic_boundary,
        ..Default::default()
    };
    if let Some((own, below)) = rcache_unmap_limit(&mut limits).zip(rcache_unmap_limit(&mut below))
    {
        *own = zeroed.min(offered(*below));
    }
    limits
}
