// SPDX-License-Identifier: GPL-2.0

//! The hit path: look up, take hold, copy, let go. It waits for nothing, allocates nothing, and
//! writes at most to the page and to data of its own CPU.

use super::Device;
use crate::access::{Access, AccessKind};
use crate::destage::Destager;
use crate::page::{Reader, Touch, Writer};
use crate::platform::{Cursor, Op, Platform, Request};
use crate::store::{IoFlags, Stat, Store};
use crate::sync::Section;
use crate::tier::Tier;
use crate::units::{Extent, Mask, PageNo};

impl<P: Platform> Device<P> {
    /// Serves `request` if it is a hit, without sleeping. Otherwise nothing has happened, and it is
    /// a case for [`Device::serve`].
    #[inline]
    pub fn try_serve(&self, request: &P::Request) -> bool {
        let (section, store) = (&Section::enter(), &*self.store);
        let io_flags = store.io_state.flags();
        match request.op() {
            Op::Read
                if !io_flags.has(IoFlags::FENCED | IoFlags::STALE | IoFlags::LEASED)
                    || !io_flags.has(IoFlags::FENCED | IoFlags::STALE)
                        && store.fencing.has_lease() =>
            {
                match request.extent().as_page() {
                    Some(page) => read_page(store, &self.tier, section, request, page),
                    None => read_span(store, &self.tier, section, request),
                }
            }
            Op::Write { fua: false } if io_flags.has(IoFlags::WRITE_HITS) => {
                self.try_write(section, request)
            }
            _ => false,
        }
    }

    /// Makes a write dirty in the cache, if that has all its sectors and nothing is in the way.
    #[inline(always)]
    pub(super) fn try_write(&self, section: &Section<P>, request: &P::Request) -> bool {
        match request.extent().as_page() {
            Some(page) => write_page(&self.store, &self.destager, section, request, page),
            None => write_span(&self.store, &self.destager, section, request),
        }
    }
}

/// Whether keeping `request` would hold its data in RAM twice, for no good reason. The way to a tier
/// leads through RAM, which is such a reason.
#[inline(always)]
pub(super) fn double_caches<P: Platform>(tier: &Tier<P>, request: &P::Request) -> bool {
    request.is_buffered() && !tier.is_in_use()
}

#[inline(always)]
fn read_page<P: Platform>(
    store: &Store<P>,
    tier: &Tier<P>,
    section: &Section<P>,
    request: &P::Request,
    number: PageNo,
) -> bool {
    let (key, extent) = (store.key(number), Extent::of_whole_page(number));
    let Some(page) = store.tree.get(section, key.0) else {
        return false;
    };
    let stream = store.cpus.local(section).stream.length_with(extent);
    let touch = Touch(tier.flags_for(stream));
    let copy = |data: &[u8]| request.cursor().put(data);
    let mut prefetch_used = false;
    if !store.pool.hazards.read(section, (page, key), touch, copy) {
        let Some(reader) = Reader::<P>::whole(page, key, Mask::ALL) else {
            return false;
        };
        copy(reader.data(Mask::ALL));
        prefetch_used = reader.finish_or_share(touch);
    }
    match prefetch_used {
        false => note_read(store, section, extent, stream),
        true => note_prefetch_hit(store, tier, section, request, 1),
    }
    true
}

/// It holds all its pages at once. If it let go of each after the copy, an overlapping write could
/// slip in between two of them, and the read would return a mix of old and new data.
#[inline(never)]
fn read_span<P: Platform>(
    store: &Store<P>,
    tier: &Tier<P>,
    section: &Section<P>,
    request: &P::Request,
) -> bool {
    let extent = request.extent();
    if extent.is_empty() {
        return false;
    }
    let stream = store.cpus.local(section).stream.length_with(extent);
    let (touch, finger) = (Touch(tier.flags_for(stream)), store.tree.finger(section));
    let readers = extent.masks().map(|(number, sectors)| {
        let key = store.key(number);
        Reader::<P>::whole(finger.get(key.0)?, key, sectors)
    });
    let served = store.pool.scratch_arrays.with(
        section,
        readers,
        |_| Some((request.cursor(), 0u16)),
        |(cursor, prefetch_used), reader| {
            cursor.put(reader.data(Mask::ALL));
            *prefetch_used = prefetch_used.wrapping_add(reader.finish(touch).into());
        },
    );
    match served {
        None => return false,
        Some((_, 0)) => note_read(store, section, extent, stream),
        Some((_, prefetch_used)) => note_prefetch_hit(store, tier, section, request, prefetch_used),
    }
    true
}

#[inline(always)]
fn note_read<P: Platform>(store: &Store<P>, section: &Section<P>, extent: Extent, stream: u64) {
    let local = store.cpus.local(section);
    local.counters.add(Stat::ReadHits, extent.page_count());
    local.stream.advance(extent, stream);
    store
        .pool
        .note(section, store.access(AccessKind::Read, extent));
}

/// Without the prefetch this read would have missed. So its stream goes into the table that all
/// CPUs share, as that of a miss does.
#[inline(never)]
fn note_prefetch_hit<P: Platform>(
    store: &Store<P>,
    tier: &Tier<P>,
    section: &Section<P>,
    request: &P::Request,
    prefetch_used: u16,
) {
    let (local, extent) = (store.cpus.local(section), request.extent());
    local.counters.add(Stat::ReadHits, extent.page_count());
    local.counters.add(Stat::PrefetchUsed, prefetch_used.into());
    let (_, stream_class) = store.track_stream(section, extent, IoFlags::KEEP_READS);
    let access = Access {
        prefetch_used,
        ..store.read_access(extent, stream_class, double_caches(tier, request))
    };
    store.pool.note(section, access);
}

#[inline(always)]
fn write_page<P: Platform>(
    store: &Store<P>,
    destager: &Destager<P>,
    section: &Section<P>,
    request: &P::Request,
    number: PageNo,
) -> bool {
    let (key, extent) = (store.key(number), Extent::of_whole_page(number));
    let Some(page) = store.tree.get(section, key.0) else {
        return false;
    };
    let Some(mut writer) = Writer::<P>::new(page, key, Mask::ALL) else {
        return false;
    };
    if writer.is_clean() && !may_dirty(destager, section, extent) {
        return false;
    }
    request.cursor().get(writer.data());
    note_write(store, section, extent, writer.finish().into());
    true
}

#[inline(never)]
fn write_span<P: Platform>(
    store: &Store<P>,
    destager: &Destager<P>,
    section: &Section<P>,
    request: &P::Request,
) -> bool {
    let extent = request.extent();
    if extent.is_empty() {
        return false;
    }
    let finger = store.tree.finger(section);
    let writers = extent.masks().map(|(number, sectors)| {
        let key = store.key(number);
        Writer::<P>::new(finger.get(key.0)?, key, sectors)
    });
    let served = store.pool.scratch_arrays.with(
        section,
        writers,
        |writers| {
            let may = !writers.iter().any(Writer::is_clean) || may_dirty(destager, section, extent);
            may.then(|| (request.cursor(), 0u64))
        },
        |(cursor, dirtied), mut writer| {
            cursor.get(writer.data());
            *dirtied = dirtied.wrapping_add(writer.finish().into());
        },
    );
    let Some((_, dirtied)) = served else {
        return false;
    };
    note_write(store, section, extent, dirtied);
    true
}

/// Announces that held pages are about to be dirty, if there is room for that.
#[inline(always)]
fn may_dirty<P: Platform>(destager: &Destager<P>, section: &Section<P>, extent: Extent) -> bool {
    !destager.is_pacing() && destager.queue_for_writeback(section, extent)
}

#[inline(always)]
fn note_write<P: Platform>(store: &Store<P>, section: &Section<P>, extent: Extent, dirtied: u64) {
    let local = store.cpus.local(section);
    if dirtied != 0 {
        local.counters.add(Stat::DirtyPages, dirtied);
        store.pool.count_dirty(section, dirtied as i64);
    }
    local.counters.add(Stat::WriteHits, extent.page_count());
    local
        .stream
        .advance(extent, local.stream.length_with(extent));
    store
        .pool
        .note(section, store.access(AccessKind::Write, extent));
}
