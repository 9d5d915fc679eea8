// SPDX-License-Identifier: GPL-2.0

//! Opening, closing and the changes between that requests must not see half done.

use super::{Device, Options};
use crate::destage::{Destager, CANNOT_DESTAGE};
use crate::error::{Error, Kind, Result};
use crate::fetch::Fetcher;
use crate::manager::{ManagedPool, Manager, PoolMember};
use crate::mem::Arc;
use crate::mirror::Mirror;
use crate::platform::{Disk, Level, Platform};
use crate::store::{IoFlags, MirrorState, Mode, ReportTo, Stat, Store};
use crate::sync::Mutex;
use crate::task::{run_until, sleep, Finally};
use crate::tier::{Persistence, Tier};
use crate::units::{MAX_SECTORS, MILLISECOND};

impl<P: Platform> Device<P> {
    /// Starts caching `disk` in `pool` as `rcache<id>`, after any recovery that `options` asks for.
    /// `request_footprint` is the bytes that the caller sets aside for requests, which count as
    /// metadata. The future must run to its end.
    pub async fn open(
        id: u32,
        pool: &Arc<P, ManagedPool<P>>,
        disk: P::Disk,
        options: &Options<'_>,
        request_footprint: usize,
    ) -> Result<Arc<P, Self>> {
        if disk.sectors() > MAX_SECTORS {
            return Err(Kind::Unsupported.because("the backing device is too large"));
        }
        let device = Self::join(
            id,
            (pool, &mut *pool.manager.lock().await),
            disk,
            options,
            request_footprint,
        )?;
        if let Err(error) = Self::start(&device, options).await {
            device.close().await;
            return Err(error);
        }
        Ok(device)
    }

    /// Makes the parts, each from those below it, and enters them in the pool. They pass through the
    /// stack, and this way that room is free again for the start.
    #[inline(never)]
    fn join(
        id: u32,
        (pool, manager): (&Arc<P, ManagedPool<P>>, &mut Manager<P>),
        disk: P::Disk,
        options: &Options<'_>,
        request_footprint: usize,
    ) -> Result<Arc<P, Self>> {
        let index = manager.free_index()?;
        let store = Store::new(
            id,
            (pool.shared(), index),
            disk,
            options.mode,
            options.reservations,
        )?;
        let (destager, tier) = (Destager::new(&store)?, Tier::new(&store)?);
        let (fetcher, mirror) = (
            Fetcher::new(&store, &tier)?,
            Mirror::new(&store, &destager, options.mirror_sync)?,
        );
        let member = PoolMember::new(&store, &destager, &tier, &fetcher)?;
        let device = Arc::new(Self {
            store,
            destager,
            tier,
            mirror,
            fetcher,
            pool: pool.clone(),
            extents_from: Default::default(),
            rows_from: Default::default(),
            stall: Default::default(),
            verified: Mutex::new(Default::default()),
            operator_freezes: Default::default(),
            frozen_above: Mutex::new(false),
            request_footprint,
        })?;
        manager.join(member);
        Ok(device)
    }

    async fn start(this: &Arc<P, Self>, options: &Options<'_>) -> Result {
        Destager::start(&this.destager, this.clone())?;
        Fetcher::start(&this.fetcher)?;
        match options.mirror {
            Some(path) => Mirror::attach(&this.mirror, path, options.recover).await?,
            None => this.mirror.start_without_log().await?,
        }
        this.store.update_is_reserved();
        // A replay has changed the disk.
        let trusted = options.trusted_stop.filter(|_| options.mirror.is_none());
        // The cache is of use without them.
        for path in options.persistent_tiers.split_terminator(',') {
            if let Err(Error { cause, .. }) =
                Tier::add(&this.tier, path, Persistence::Persistent { trusted }).await
            {
                (this.store).log(
                    Level::Warning,
                    format_args!("tier member {path} is left out: {cause}"),
                );
            }
        }
        if let Some(mode) = options.prefetch {
            this.pool
                .tune_prefetch(&this.store, |settings| settings.mode = mode)
                .await;
        }
        match options.policy {
            Some(name) => this.pool.tune_policy(|settings| settings.name = name).await,
            None => Ok(()),
        }
    }

    /// Destages what it can, and stops. No request or control operation is running or will come.
    /// The future must run to its end.
    pub async fn close(&self) {
        self.fetcher.close().await;
        // What cannot be written is reported below.
        let is_flushed = self.destager.flush_to_backing().await.is_ok();
        if self.tier.begin_closing().await {
            self.pool.demote_all(&self.store, &self.tier).await;
        }
        let now = self.store.io_state.get();
        // With a mirror, another node may write to the disk.
        let is_current = is_flushed
            && now.mirror == MirrorState::None
            && !self.destager.is_failing()
            && !self
                .store
                .io_state
                .flags()
                .has(IoFlags::STALE | IoFlags::FENCED);
        self.tier.close(is_current).await;
        self.mirror.close().await;
        self.destager.stop().await;
        let dirty = self.stat(Stat::DirtyPages);
        if dirty != 0 {
            self.store.log(
                Level::Error,
                format_args!("dropping {dirty} dirty pages that could not be written"),
            );
        }
        self.pool.dismiss(&self.store).await;
    }

    /// Says that the coming [`Device::close`] is forced, so that it erases nothing.
    pub fn note_forced_removal(&self) {
        self.store.io_state.change(|now| now.is_forced = true);
    }

    /// Destages everything at the last close of the cached device, unless a log has it. It stops waiting once
    /// the disk fails or stalls; the destager then goes on, and logs why.
    pub async fn drain_at_close(&self) {
        if self.destager.is_idle()
            || self
                .store
                .io_state
                .flags()
                .has(IoFlags::LOGGED | IoFlags::FENCED)
        {
            return;
        }
        let trouble = async {
            while self.store.io_state.get().backing_present
                && !self.destager.is_failing()
                && !self.is_stalled()
            {
                sleep::<P>(100 * MILLISECOND).await;
            }
        };
        run_until(self.drain(), trouble).await;
    }

    /// Destages everything. With nothing dirty, a disk that fails its flush is no obstacle.
    pub async fn drain(&self) -> Result {
        match self.destager.flush_cancellably().await {
            Err(_) if self.stat(Stat::DirtyPages) != 0 => Err(CANNOT_DESTAGE),
            _ => Ok(()),
        }
    }

    /// Destages every completed write and flushes the backing device, where a buffered read then
    /// finds them.
    pub async fn sync(&self) -> Result {
        let flushed = self.destager.flush_cancellably().await;
        self.store.disk.drop_buffers();
        flushed.map_err(|_| CANNOT_DESTAGE).and(self.report_loss())
    }

    /// Fails once if the disk may have lost writes, and no user has been told.
    pub fn report_loss(&self) -> Result {
        match self.store.losses.report(ReportTo::Operator) {
            Some(_) => Err(Kind::Io.because("the backing device may have lost earlier writes, so check its data; this is reported once")),
            None => Ok(()),
        }
    }

    /// Destages everything, and makes each later write durable until [`Device::resume`]. After a
    /// failure or a cancellation there is nothing to resume.
    pub async fn suspend(&self) -> Result {
        let pause = self.store.pause().await;
        self.drain().await?;
        self.mirror.checkpoint().await?;
        core::mem::forget(pause);
        Ok(())
    }

    /// Undoes one [`Device::suspend`].
    pub fn resume(&self) {
        self.store.resume();
    }

    /// Empties a suspended cache and gives its memory back, floor and pins included. It keeps nothing until
    /// [`Device::end_hibernation`]. The image needs the room, and the disk may change meanwhile.
    pub async fn hibernate(&self) {
        self.store.io_state.change(|now| now.hibernating = true);
        self.store.quiesce_requests().await;
        self.empty().await;
        self.mirror.publish_change().await;
    }

    /// Undoes [`Device::hibernate`], if that has been called. It does not wait.
    pub fn end_hibernation(&self) {
        if (self.store.io_state).change(|now| core::mem::take(&mut now.hibernating)) {
            self.mirror.note_change();
            self.fetcher.reload_pins();
        }
    }

    pub(crate) async fn set_mode(&self, mode: Mode) -> Result {
        let _control = self.store.control.lock().await;
        let old = self.store.io_state.get().mode;
        let mut pause = None;
        if old == Mode::WriteBack && mode != old {
            pause = Some(self.store.pause().await);
            self.drain().await?;
        }
        let set_entering = |enters| {
            self.store
                .io_state
                .change(|now| now.enters_write_back = enters)
        };
        let entered = Finally(|| set_entering(false));
        if mode == Mode::WriteBack && mode != old {
            // The destager would have to wait for a write in flight that shares a page with a dirty one.
            set_entering(true);
            self.store.quiesce_requests().await;
        }
        self.store.io_state.change(|now| now.mode = mode);
        drop((pause, entered));
        // Until the log says that it is needed again, writes go through.
        self.mirror.publish_change().await;
        if mode == Mode::PassThrough {
            let undo = Finally(|| {
                self.store.io_state.change(|now| now.mode = old);
                self.fetcher.reload_pins();
            });
            self.store.quiesce_requests().await;
            self.drop_clean(true).await;
            core::mem::forget(undo);
        } else if old == Mode::PassThrough {
            self.fetcher.reload_pins();
        }
        Ok(())
    }

    pub(crate) async fn set_write_cache(&self, volatile: bool) -> Result {
        let _control = self.store.control.lock().await;
        let mut pause = None;
        if !volatile {
            pause = Some(self.store.pause().await);
            self.drain().await?;
        }
        self.store.io_state.change(|now| now.write_cache = volatile);
        drop(pause);
        Ok(())
    }

    /// Says that the backing device has gone, or is back. It does not sleep.
    pub fn set_backing_present(&self, present: bool) {
        if self
            .store
            .io_state
            .change(|now| core::mem::replace(&mut now.backing_present, present))
            == present
        {
            return;
        }
        if present {
            self.store
                .log(Level::Notice, format_args!("the backing device is back"));
            self.destager.retry();
            self.fetcher.reload_pins();
        } else {
            let dirty = self.stat(Stat::DirtyPages);
            self.store.log(
                Level::Error,
                format_args!("the backing device is gone; keeping {dirty} dirty pages"),
            );
            self.store.note_power_loss();
            self.store.pool.dirty.relief.notify();
        }
    }
}
