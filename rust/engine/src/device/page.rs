// SPDX-License-Identifier: GPL-2.0

//! The commonest misses: one whole page that is not cached, with nothing in its way.
//!
//! These are short cuts through `read` and `write`, at half the cost. Each returns `None`, with
//! no data changed, if it meets any other case.

use super::Device;
use crate::access::Access;
use crate::error::IoResult;
use crate::fencing::fenced_write;
use crate::platform::{sent, transfer, Cursor, Direction, Disk, Origin, Platform, Request};
use crate::store::{forward, Admission, IoFlags, PageFill, Stat, UnpublishedPage};
use crate::sync::{Section, Sharing};
use crate::units::{Extent, Mask, PageNo};
use core::pin::pin;

impl<P: Platform> Device<P> {
    /// Reads the page and keeps it.
    #[inline(always)]
    pub(super) async fn read_new_page(
        &self,
        request: &P::Request,
        number: PageNo,
        mut access: Access,
    ) -> Option<IoResult> {
        let store = &*self.store;
        let watch = pin!(store.ranges.watch_page(number));
        let mut fill = {
            let section = &Section::enter();
            if self.tier.is_in_use() {
                return None;
            }
            if watch.as_ref().start()
                || watch.meets_prefetch()
                || store.tree.get(section, store.key(number).0).is_some()
            {
                return None;
            }
            let fill = PageFill::new(store, section)?;
            access.missed = 1;
            store.count(section, Stat::ReadMisses, 1);
            store.pool.note(section, access);
            fill
        };
        let origin = Origin::Request(request);
        let result = sent!(transfer::<P>(
            &store.disk,
            Direction::Read,
            origin,
            |sink| {
                if let Some(frame) = fill.frame() {
                    frame.pieces(number, Mask::ALL).for_each(sink);
                }
            }
        ));
        if let Some(mut frame) = fill.frame().filter(|_| result.is_ok()) {
            request.cursor().put(frame.data(Mask::ALL));
            fill.publish(&watch, || self.tier.flags_for_bypass());
            self.note_filled(access);
        }
        Some(store.note_result(result))
    }

    /// Writes the page to the disk, outside write-back and without a log. It `keeps` it or not.
    #[inline(always)]
    pub(super) async fn write_new_page(
        &self,
        request: &P::Request,
        number: PageNo,
        admission: Admission,
        fua: bool,
    ) -> Option<IoResult> {
        let (store, extent) = (&*self.store, Extent::of_whole_page(number));
        let range = pin!(store.ranges.range(extent, Sharing::Exclusive));
        let mut page = {
            let section = &Section::enter();
            let locked = range.try_lock()?;
            let io_flags = store.io_state.flags();
            let keeps = admission.keeps && io_flags.has(IoFlags::KEEP_READS);
            if io_flags.has(SPECIAL)
                || extent.end() > store.disk.sectors()
                || store.tree.get(section, store.key(number).0).is_some()
            {
                return None;
            }
            let page = match keeps {
                true => Some(UnpublishedPage::add(store, section, locked, false)?),
                false => None,
            };
            store.count(section, Stat::Bypassed, (!keeps).into());
            self.note_write_miss(section, extent, admission);
            page
        };
        self.tier.invalidate(extent);
        if let Some(page) = &mut page {
            request.cursor().get(page.held().data_mut(Mask::ALL));
        }
        let (direction, origin) = (Direction::Write { fua }, Origin::Request(request));
        let failed_flushes = store.losses.failed_flushes();
        let result = fenced_write!(
            store,
            transfer::<P>(&store.disk, direction, origin, |sink| match &mut page {
                Some(page) => page.held().pieces(Mask::ALL).for_each(sink),
                None => forward(sink, request, extent),
            })
        );
        store.note_passed(result, fua, failed_flushes);
        if let Some(page) = page.filter(|_| result.is_ok()) {
            page.publish(Mask::NONE);
        }
        Some(store.note_result(result))
    }

    /// Leaves the page dirty in the cache, without a log. There is room for that.
    #[inline(always)]
    pub(super) fn dirty_new_page(&self, request: &P::Request, admission: Admission) -> Option<()> {
        let (store, section) = (&*self.store, &Section::enter());
        let extent = Extent::of_whole_page(request.extent().as_page()?);
        let range = pin!(store.ranges.range(extent, Sharing::Exclusive));
        let locked = range.try_lock()?;
        if !store.io_state.flags().has(IoFlags::WRITE_HITS)
            || extent.end() > store.disk.sectors()
            || self.tier.is_in_use()
        {
            return None;
        }
        let mut page = UnpublishedPage::add(store, section, locked, true)?;
        // Without its announcement it stays empty, which is as good as absent.
        self.destager
            .queue_for_writeback(section, extent)
            .then_some(())?;
        request.cursor().get(page.held().data_mut(Mask::ALL));
        if admission.behind {
            store.write_behind.kept(1);
        }
        page.publish(Mask::ALL);
        self.note_write_miss(section, extent, admission);
        Some(())
    }

    #[inline(always)]
    fn note_write_miss(&self, section: &Section<P>, extent: Extent, admission: Admission) {
        let access = Access {
            missed: 1,
            ..self.store.write_access(extent, admission)
        };
        self.store.count(section, Stat::WriteMisses, 1);
        self.store.note_miss(section, access);
    }
}

/// The rules under which a write needs more than [`Device::write_new_page`] does.
pub(super) const SPECIAL: u16 =
    IoFlags::FENCED | IoFlags::LOGGED | IoFlags::WRITE_BACK | IoFlags::FORCE_FUA;
