// SPDX-License-Identifier: GPL-2.0

//! Opening and closing a device, and the state changes (mode, suspend, hibernation) that requests must never see half
//! done.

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
    /// Starts caching `disk` in `pool` as `rcache<id>`, after any log recovery that `options` asks for.
    /// `request_footprint` is the number of bytes that the caller preallocates for requests; they are counted in
    /// `metadata_bytes`. The future must be polled to completion.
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

    /// Creates the device's components, lowest layer first, and registers them with the pool. The components are built
    /// on the stack, so this function is not inlined: its stack frame is gone before `start` runs.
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
        // With a mirror, a log replay may have changed the disk, so the operator's `unwritten_since` assurance is
        // ignored.
        let trusted = options.trusted_stop.filter(|_| options.mirror.is_none());
        // The cache works without its tier devices, so only log a warning if one cannot be added.
        for path in options.persistent_tiers.split_terminator(',') {
            if let Err(Error { cause, .. }) =
                Tier::add(&this.tier, path, Persistence::Persistent { trusted }).await
            {
                (this.store).log(
                    Level::Warning,
                    format_args!("tier device {path} is left out: {cause}"),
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

    /// Destages as much dirty data as possible, and stops the device. The caller guarantees that no request or control
    /// operation is running or will start. The future must be polled to completion.
    pub async fn close(&self) {
        self.fetcher.close().await;
        // Dirty pages that cannot be written are counted and logged below.
        let is_flushed = self.destager.flush_to_backing().await.is_ok();
        if self.tier.begin_closing().await {
            self.pool.demote_all(&self.store, &self.tier).await;
        }
        let now = self.store.io_state.get();
        // Decide whether the tier's contents can be saved as up to date. With a mirror they cannot, because another
        // node may write to the disk.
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

    /// Marks the coming [`Device::close`] as forced, so that it does not erase the tier devices or the mirror's log.
    pub fn note_forced_removal(&self) {
        self.store.io_state.change(|now| now.is_forced = true);
    }

    /// Destages all dirty data when the last user closes the rcache device, unless the data is in a mirror's log or the
    /// node is fenced. Stops waiting if the disk fails, stalls or disappears. The destager then keeps trying in the
    /// background, and logs the cause.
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

    /// Destages all dirty data. A failed flush of the disk is an error only if dirty pages remain.
    pub async fn drain(&self) -> Result {
        match self.destager.flush_cancellably().await {
            Err(_) if self.stat(Stat::DirtyPages) != 0 => Err(CANNOT_DESTAGE),
            _ => Ok(()),
        }
    }

    /// Destages every completed write, flushes the backing device and invalidates its page cache, so that a buffered
    /// read of the backing device returns the new data.
    pub async fn sync(&self) -> Result {
        let flushed = self.destager.flush_cancellably().await;
        self.store.disk.drop_buffers();
        flushed.map_err(|_| CANNOT_DESTAGE).and(self.report_loss())
    }

    /// Returns an error, once, if the disk may have lost writes and no user's flush has reported that yet.
    pub fn report_loss(&self) -> Result {
        match self.store.losses.report(ReportTo::Operator) {
            Some(_) => Err(Kind::Io.because("the backing device may have lost earlier writes, so check its data; this is reported once")),
            None => Ok(()),
        }
    }

    /// Destages all dirty data, and makes each later write durable on completion until [`Device::resume`]. If the call
    /// fails or is cancelled, the device is not suspended and the caller must not resume it.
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

    /// Empties a suspended cache and returns its memory to the system, including pinned pages and the `size_floor`.
    /// Nothing is cached until [`Device::end_hibernation`], because the hibernation image needs the memory and the disk
    /// may change while the machine is off.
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
            // Wait for the writes that began without `BESIDE_DIRTY`. If such a write shared a page with dirty data, the
            // destager would have to wait for it, however long its priority or cgroup limits delay it.
            set_entering(true);
            self.store.quiesce_requests().await;
        }
        self.store.io_state.change(|now| now.mode = mode);
        drop((pause, entered));
        // After a switch to write-back, writes still go through to the disk until the log's superblock says that the
        // log is needed again.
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

    /// Records that the backing device has disappeared or has returned. Does not sleep.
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
