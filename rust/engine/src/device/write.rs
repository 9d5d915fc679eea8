// SPDX-License-Identifier: GPL-2.0

//! Writes that are no hits, discards, write-zeroes and flushes.

use super::Device;
use crate::access::{Access, AccessKind};
use crate::error::{IoError, IoResult};
use crate::fencing::fenced_write;
use crate::mirror::{Change, LogReservation, PendingCommit};
use crate::page::{Flags, GuardMode, State};
use crate::platform::{transfer, Clear, Cursor, Direction, Disk, Origin, Platform, Request};
use crate::store::{forward, Admission, HeldPages, IoFlags, ReportTo, Stat};
use crate::sync::{Section, Sharing};
use crate::task::{leave_completion_if_large, yield_now};
use crate::units::{Mask, MAX_TRANSFER_SECTORS};
use core::pin::pin;

/// When a change has to be safe from a power cut.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Durability {
    /// At the next flush.
    Later,
    /// When it completes, in the log or on the disk. It may have lost its FUA to the waiver.
    FlushesElided,
    /// When it completes. Whatever of it goes to the disk is sent with FUA.
    Fua,
}

impl<P: Platform> Device<P> {
    /// Locks the range, applies a change and logs it, in the order that recovery relies on: a
    /// record gets its place after its change was made, and before any overlapping change is.
    ///
    /// It fails with [`IoError::Again`] if a write is too long for a record.
    pub(super) async fn change(
        &self,
        request: &P::Request,
        change: Change<'_, P>,
        admission: Admission,
        durability: Durability,
    ) -> IoResult {
        let (fua, durable) = (
            durability == Durability::Fua,
            durability != Durability::Later,
        );
        let (extent, atomic) = (request.extent(), matches!(change, Change::AtomicWrite(_)));
        let is_long = extent.sectors() > MAX_TRANSFER_SECTORS;
        let is_too_long = is_long && matches!(change, Change::Write(_));
        // So many pages take too long for the submitter's context.
        let mut leaves = is_long;
        let mut share = None;
        let pending_commit = loop {
            if core::mem::replace(&mut leaves, true) {
                yield_now().await;
            }
            let mut log_reservation = match self.store.io_state.flags().has(IoFlags::LOGGED) {
                true if is_too_long => return Err(IoError::Again),
                true => {
                    if share.is_none() && !self.store.disk.is_ordinary(request) {
                        share = self.mirror.admit_throttled(extent, &change).await;
                    }
                    self.mirror.reserve(extent, &change).await?
                }
                false => None,
            };
            if let Some(open) = log_reservation.take_if(|log_reservation| {
                matches!(change, Change::Write(_)) && log_reservation.crowding() == 0
            }) {
                match self.try_logged_hit(request, open, durable) {
                    Ok(pending_commit) => break pending_commit,
                    Err(unused) => log_reservation = Some(unused),
                }
            }
            let mut may_stay =
                admission.keeps && !atomic && (!durable || log_reservation.is_some());
            if may_stay {
                let crowded = log_reservation.as_ref().map_or(0, LogReservation::crowding);
                may_stay = !self.destager.prefers_write_through(extent);
                if crowded != 0 || self.destager.is_pacing() {
                    self.destager.pace(extent, crowded).await;
                }
                may_stay = may_stay && self.destager.wait_for_room().await;
                if may_stay
                    && log_reservation.is_none()
                    && self.dirty_new_page(request, admission).is_some()
                {
                    return Ok(());
                }
            }
            let range = pin!(self.store.ranges.range(extent, Sharing::Exclusive));
            let locked = match self.store.disk.is_ordinary(request) {
                true => Some(range.lock().await),
                false => range.try_lock(),
            };
            let Some(locked) = locked else {
                // The holder may be its owner's, and be held back. The destager must not queue behind both.
                drop(log_reservation);
                self.store.ranges.wait_for_holders(extent).await;
                continue;
            };
            let io_flags = self.store.io_state.flags();
            self.store.check_fence()?;
            // The disk may have shrunk a moment ago.
            if extent.end() > self.store.disk.sectors() {
                return Err(IoError::Failed);
            }
            let mut fua =
                fua || durable && log_reservation.is_none() || io_flags.has(IoFlags::FORCE_FUA);
            // The log answers the next flush, so nobody would hear of it if the disk lost this change.
            fua |= log_reservation.is_some()
                && io_flags.has(IoFlags::BESIDE_DIRTY)
                && !matches!(change, Change::Clear(Clear::Discard));
            let mut outdated = log_reservation
                .as_ref()
                .map_or(io_flags.has(IoFlags::LOGGED), |log_reservation| {
                    log_reservation.has_failed()
                });
            if let Some(log_reservation) = log_reservation.take_if(|_| atomic && !outdated) {
                outdated = !Self::log_ahead(log_reservation, extent, &change).await;
                self.store.check_fence()?;
                fua = true;
            }
            // In write-back, a page of this write may be dirtied and destaged before the next flush.
            // If that flush fails, the destager writes the whole page again. Had the disk lost the
            // other pages with its cache, the write would be torn.
            fua |= atomic && io_flags.has(IoFlags::WRITE_BACK);
            if outdated {
                // The mirror came or went meanwhile, so the room in its log is the wrong one.
                continue;
            }
            let stays = may_stay && io_flags.has(IoFlags::WRITE_BACK);
            let held_pages = HeldPages::new(&self.store, locked, GuardMode::for_write(stays));
            // The destager, and with it every flush, has to wait for a change of a page that is dirty. In
            // write-back, another write may dirty the rest of a page that this one covers only in part.
            // Such a change must not be held back by its owner's priority or limits.
            let is_awaited = stays
                || held_pages.has_dirty()
                || io_flags.has(IoFlags::BESIDE_DIRTY) && extent != extent.whole_pages();
            let origin = match is_awaited {
                true => Origin::Cache,
                false => Origin::Request(request),
            };
            match change {
                Change::Clear(how) => self.clear(held_pages, origin, how, fua).await?,
                Change::Write(_) | Change::AtomicWrite(_) => {
                    let plan = Plan {
                        admission,
                        stays,
                        atomic,
                        fua,
                    };
                    self.write(held_pages, (request, origin), plan).await?;
                }
            }
            let Some(log_reservation) = log_reservation else {
                return Ok(());
            };
            leave_completion_if_large::<P>(extent).await;
            break log_reservation.append(
                extent,
                &change,
                durable || io_flags.has(IoFlags::LOG_FIRST | IoFlags::FORCE_FUA),
            );
        };
        pending_commit.wait(extent, &change).await?;
        // The log may go on committing for a moment after a takeover, but nobody will replay that.
        self.store.check_fence()
    }

    /// Makes and logs a write as a hit, if it is one. Its lock orders it with other changes, but unlike
    /// theirs it does not wait for a destage from a snapshot.
    fn try_logged_hit(
        &self,
        request: &P::Request,
        log_reservation: LogReservation<P>,
        durable: bool,
    ) -> Result<PendingCommit<P>, LogReservation<P>> {
        let (store, extent) = (&*self.store, request.extent());
        let range = pin!(store.ranges.range(extent, Sharing::Update));
        let io_flags = range.try_lock().map(|_| store.io_state.flags());
        let Some(io_flags) = io_flags.filter(|io_flags| io_flags.has(IoFlags::WRITE_BACK)) else {
            return Err(log_reservation);
        };
        if log_reservation.has_failed()
            || extent.end() > store.disk.sectors()
            || !self.try_write(&Section::enter(), request)
        {
            return Err(log_reservation);
        }
        Ok(log_reservation.append(
            extent,
            &Change::Write(request),
            durable || io_flags.has(IoFlags::LOG_FIRST),
        ))
    }

    async fn write(
        &self,
        mut held_pages: HeldPages<'_, P>,
        (request, origin): (&P::Request, Origin<'_, P>),
        plan: Plan,
    ) -> IoResult {
        let (extent, keeps) = (held_pages.extent(), plan.admission.keeps);
        let hits = held_pages.pages_with_data();
        let misses = extent.page_count() - hits;
        if keeps {
            held_pages
                .populate(|section, page| self.store.keeps(section, page, IoFlags::KEEP_WRITES))
                .await;
        }
        self.tier.invalidate(extent);
        {
            let section = Section::enter();
            self.store.count(&section, Stat::WriteHits, hits);
            self.store.count(&section, Stat::WriteMisses, misses);
            self.store.count(
                &section,
                Stat::Bypassed,
                if keeps { held_pages.absent() } else { misses },
            );
            let access = Access {
                missed: misses as u16,
                ..self.store.write_access(extent, plan.admission)
            };
            self.store.note_miss(&section, access);
        }
        let (mut fua, failed_flushes) = (plan.fua, self.store.losses.failed_flushes());
        let mut direction = Direction::Write { fua };
        if plan.atomic {
            // If the destager's flush fails, it writes its unflushed pages again, and they would then
            // hold a part of this write. Had the disk lost the rest with its cache, the write would
            // be torn. So a write that meets such pages is made durable.
            fua |= self.secure_old_data(&mut held_pages, origin).await?;
            direction = Direction::AtomicWrite { fua };
            leave_completion_if_large::<P>(extent).await;
        }
        // One command cannot mix pages with the request's memory, which is aligned otherwise.
        if !keeps || plan.atomic && held_pages.absent() != 0 {
            let result = fenced_write!(
                self.store,
                transfer::<P>(&self.store.disk, direction, origin, |sink| {
                    forward(sink, request, extent)
                })
            );
            self.store.note_passed(result, fua, failed_flushes);
            return self.forget(held_pages, result, plan.atomic);
        }

        let queued = copy_in(&mut held_pages, request);
        let touched = |state: State| {
            if state.valid().is_empty() {
                state
            } else {
                state.touched().without(Flags::TIERED)
            }
        };
        if plan.stays
            && held_pages.absent() == 0
            && (queued || self.destager.queue_for_writeback(&Section::enter(), extent))
        {
            if plan.admission.behind {
                self.store.write_behind.kept(extent.page_count());
            }
            held_pages.release(|_, held, state| touched(state).dirtied(held));
            return Ok(());
        }
        // The copy goes to the disk rather than the request's memory, which may still change.
        let result = fenced_write!(
            self.store,
            transfer::<P>(&self.store.disk, direction, origin, |sink| {
                for (number, page) in held_pages.pages() {
                    match page {
                        Some(page) => page.pieces(Mask::ALL).for_each(&mut *sink),
                        None => forward(sink, request, number.extent().within(extent)),
                    }
                }
            })
        );
        self.store.note_passed(result, fua, failed_flushes);
        match result {
            Ok(()) => {
                held_pages.release(|_, held, state| touched(state).filled(held).cleaned(held));
                Ok(())
            }
            failed => self.forget(held_pages, failed, plan.atomic),
        }
    }

    async fn clear(
        &self,
        held_pages: HeldPages<'_, P>,
        origin: Origin<'_, P>,
        how: Clear,
        fua: bool,
    ) -> IoResult {
        self.tier.invalidate(held_pages.extent());
        let failed_flushes = self.store.losses.failed_flushes();
        let mut result = fenced_write!(
            self.store,
            self.store.disk.clear(how, origin, held_pages.extent())
        );
        if fua && result.is_ok() {
            result = self.store.flush_disk().await;
        } else if how != Clear::Discard {
            self.store.note_passed(result, false, failed_flushes);
        }
        if !held_pages.is_empty() {
            leave_completion_if_large::<P>(held_pages.extent()).await;
        }
        self.forget(held_pages, result, false)
    }

    /// Lets go of sectors that the disk has been told to change.
    ///
    /// After a failure the disk may hold the old data or the new, and reads must not switch between
    /// the two. So each sector ends up either forgotten, and the disk decides, or dirty, and the
    /// cache will overwrite the disk. Dirty sectors must stay, and so must those of an unflushed page,
    /// whose old data the disk may yet lose, unless the old data has been `secured` on the disk.
    fn forget(&self, held_pages: HeldPages<'_, P>, result: IoResult, secured: bool) -> IoResult {
        let (extent, absent) = (held_pages.extent(), held_pages.absent());
        held_pages.release(|_, held, state| match result {
            Err(_) if !secured && state.has(Flags::UNFLUSHED) => {
                self.destager.repeat_batch();
                state.dirtied(held.and(state.valid()))
            }
            Err(_) if !secured => state.emptied(held.without(state.dirty())),
            _ => state.emptied(held),
        });
        if absent != extent.page_count() {
            self.store.pool.note(
                &Section::enter(),
                self.store.access(AccessKind::Invalidate, extent),
            );
        }
        self.store.note_result(result)
    }

    pub(super) async fn flush(&self) -> IoResult {
        // In write-back the log is enough. In the other modes the log must be flushed as well as the
        // disk. Suppose that it has an old write of a sector, and the record of a newer one is still
        // in RAM. After a crash the replay would put the old data over the new.
        let write_back = self.store.io_state.flags().has(IoFlags::WRITE_BACK);
        let result = match self.mirror.flush().await? && write_back && !self.destager.owes_report()
        {
            true => self.store.check_fence(),
            false => self.destager.serve_flush().await,
        };
        if result.is_ok() && self.store.io_state.flags().has(IoFlags::STALE) {
            self.destager.wake();
        }
        (self.store.losses.report(ReportTo::User)).map_or(result, Err)
    }
}

/// What was decided for a write before it had its pages.
#[derive(Clone, Copy)]
struct Plan {
    admission: Admission,
    /// Whether it may stay dirty.
    stays: bool,
    atomic: bool,
    fua: bool,
}

/// Copies a write into the held pages. Returns whether all were dirty, so the destager knows them.
fn copy_in<P: Platform>(held_pages: &mut HeldPages<'_, P>, request: &P::Request) -> bool {
    let (extent, mut cursor, mut all_dirty) = (held_pages.extent(), request.cursor(), true);
    for (number, page) in held_pages.pages() {
        match page {
            Some(mut page) => {
                all_dirty &= !page.state().dirty().is_empty();
                cursor.get(page.data_mut(Mask::ALL));
            }
            None => cursor.skip(extent.mask(number).bytes().len()),
        }
    }
    all_dirty
}
