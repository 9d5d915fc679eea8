// SPDX-License-Identifier: GPL-2.0

//! Opening, closing and the changes between that requests must not see half done.

use super::gate::{Gate, Mode};
use super::{resize::Capacity, stream::Streams, Device, Stat};
use crate::error::{Kind, Result};
use crate::platform::{Disk, Level, Platform};
use crate::sync::{Lock, Mutex, PerCpu, RangeLock, RcuCell};
use crate::task::Finally;
use crate::units::{Extent, MAX_SECTORS};
use crate::{control::Options, destage::Destager, mem::Arc, mirror::Mirror, pool::Pool};
use crate::{prefetch::Fetcher, tier::Tier, tree::Tree};

impl<P: Platform> Device<P> {
    /// Starts caching `disk` in `pool` as `rcache<id>`, after any recovery that `options` asks for.
    /// The future must run to its end.
    pub async fn open(
        id: u32,
        pool: &Arc<P, Pool<P>>,
        disk: P::Disk,
        options: &Options<'_>,
    ) -> Result<Arc<P, Self>> {
        if disk.sectors() > MAX_SECTORS {
            return Err(Kind::Unsupported.because("the backing device is too large"));
        }
        let device = pool.manager.lock().await.join(|member| {
            Arc::new(Self {
                gate: Gate::new(options.mode, disk.is_read_only()),
                member,
                cpus: PerCpu::new(|| Ok(Default::default()))?,
                pool: pool.clone(),
                tree: Tree::default(),
                id,
                capacity: Lock::new(Capacity::new(disk.sectors())),
                disk,
                ranges: RangeLock::new()?,
                streams: Streams::new()?,
                pins: RcuCell::empty(),
                extents_from: Default::default(),
                destager: Destager::new()?,
                fetcher: Fetcher::new()?,
                tier: Tier::new(),
                mirror: Mirror::new(options),
                control: Mutex::new(()),
                frozen_above: Mutex::new(false),
                stall: Default::default(),
                verified: Mutex::new(Default::default()),
            })
        })?;
        if let Err(error) = Self::start(&device, options).await {
            device.close().await;
            return Err(error);
        }
        Ok(device)
    }

    async fn start(this: &Arc<P, Self>, options: &Options<'_>) -> Result {
        Destager::start(this)?;
        Fetcher::start(this)?;
        match options.mirror {
            Some(path) => Mirror::attach(this, path, options.recover).await?,
            None => this.mirror.forgo(this).await?,
        }
        this.apply_policy_options(options).await
    }

    /// Destages what it can, and stops. No request or control operation is running or will come.
    /// The future must run to its end.
    pub async fn close(&self) {
        self.fetcher.close(self).await;
        self.tier.close().await;
        // What cannot be written is reported below.
        let _ = self.flush_to_backing().await;
        self.mirror.close(self).await;
        self.destager.stop().await;
        let dirty = self.stat(Stat::DirtyPages);
        if dirty != 0 {
            self.log(
                Level::Error,
                format_args!("dropping {dirty} dirty pages that could not be written"),
            );
        }
        self.pool.dismiss(self).await;
    }

    /// Waits for every request that may have acted on earlier rules.
    pub(crate) async fn outwait_requests(&self) {
        P::synchronize().await;
        self.ranges.fence(Extent::ALL).await;
    }

    /// Makes every write durable when it completes, from its return until its result is dropped.
    pub(crate) async fn pause(&self) -> Finally<impl FnMut() + '_> {
        self.gate
            .change(|now| now.pauses = now.pauses.saturating_add(1));
        let pause = Finally(|| self.resume());
        self.pool.dirty.relief.notify();
        self.outwait_requests().await;
        pause
    }

    /// Destages everything. With nothing dirty, a disk that fails its flush is no obstacle.
    pub async fn drain(&self) -> Result {
        match self.flush_cancellably().await {
            Err(_) if self.stat(Stat::DirtyPages) != 0 => Err(super::CANNOT_DESTAGE),
            _ => Ok(()),
        }
    }

    /// Destages every completed write and flushes the backing device, where a buffered read then
    /// finds them.
    pub async fn sync(&self) -> Result {
        let flushed = self.flush_cancellably().await;
        self.disk.drop_buffers();
        flushed.map_err(|_| super::CANNOT_DESTAGE)
    }

    /// Destages everything, and makes each later write durable until [`Device::resume`]. After a
    /// failure or a cancellation there is nothing to resume.
    pub async fn suspend(&self) -> Result {
        let pause = self.pause().await;
        self.drain().await?;
        self.mirror.checkpoint(self).await?;
        core::mem::forget(pause);
        Ok(())
    }

    /// Undoes one [`Device::suspend`].
    pub fn resume(&self) {
        self.gate
            .change(|now| now.pauses = now.pauses.saturating_sub(1));
    }

    pub(crate) async fn set_mode(&self, mode: Mode) -> Result {
        let _control = self.control.lock().await;
        let old = self.gate.conditions().mode;
        let mut pause = None;
        if old == Mode::WriteBack && mode != old {
            pause = Some(self.pause().await);
            self.drain().await?;
        }
        self.gate.change(|now| now.mode = mode);
        drop(pause);
        if mode == Mode::PassThrough {
            let undo = Finally(|| {
                self.gate.change(|now| now.mode = old);
                self.fetcher.reload_pins();
            });
            self.outwait_requests().await;
            self.drop_clean(true).await;
            core::mem::forget(undo);
        } else if old == Mode::PassThrough {
            self.fetcher.reload_pins();
        }
        Ok(())
    }

    pub(crate) async fn set_write_cache(&self, volatile: bool) -> Result {
        let _control = self.control.lock().await;
        let mut pause = None;
        if !volatile {
            pause = Some(self.pause().await);
            self.drain().await?;
        }
        self.gate.change(|now| now.write_cache = volatile);
        drop(pause);
        Ok(())
    }

    pub(crate) async fn drop_clean(&self, pinned_too: bool) {
        self.pool.drop_clean(self, pinned_too).await;
        self.tier.clear().await;
    }

    /// Says that the backing device has gone, or is back. It does not sleep.
    pub fn set_backing_present(&self, present: bool) {
        if self
            .gate
            .change(|now| core::mem::replace(&mut now.backing_present, present))
            == present
        {
            return;
        }
        if present {
            self.log(Level::Notice, format_args!("the backing device is back"));
            self.destager.retry();
            self.fetcher.reload_pins();
        } else {
            let dirty = self.stat(Stat::DirtyPages);
            self.log(
                Level::Error,
                format_args!("the backing device is gone; keeping {dirty} dirty pages"),
            );
            self.pool.dirty.relief.notify();
        }
    }
}
