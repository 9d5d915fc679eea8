// SPDX-License-Identifier: GPL-2.0

//! A backing drive, its cache, and the model of what they have promised about completed writes.

use super::model::{stamp, tick, Model, Promise};
use crate::seeds::pick;
use rcache_engine::control::{show, Attribute};
use rcache_engine::platform::Stripe;
use rcache_engine::units::{MILLISECOND, PAGE_SECTORS};
use rcache_engine::{sync::Event, Stat};
use rcache_host::control::Cache;
use rcache_host::sim::{self, chance, Drive, Sector, Sim, Spec};
use std::cell::{Cell, RefCell};
use std::task::{Context, Poll, Waker};
use std::{future::Future, pin::pin, rc::Rc};

/// A drive of slightly over `mebibytes` MiB, with a random block size, write cache, latency and stripe geometry.
pub fn any_spec(mebibytes: u64) -> Spec {
    let block = pick(&[1, 1, PAGE_SECTORS]);
    Spec {
        block,
        volatile: chance(0.75),
        latency: pick(&[0, MILLISECOND / 10, MILLISECOND, 10 * MILLISECOND]),
        stripe: chance(0.2).then(|| Stripe {
            sectors: pick(&[24, 768, 3072, 4608]),
            offset: pick(&[0, 0, 16]),
            depth: pick(&[None, Some(1), Some(2)]),
        }),
        ..Spec::of(mebibytes * 2048 + fastrand::u64(..20) * block)
    }
}

/// Creates a drive in which every sector has different contents.
pub fn backing_drive(spec: Spec) -> Drive {
    let (drive, now) = (Drive::new(spec), tick());
    drive.medium(|medium| {
        (0..spec.sectors).for_each(|at| medium.set(at as usize, Sector::Filled(stamp(now, at))));
    });
    drive
}

/// Counts completed requests, so that a scenario can time its faults by them.
#[derive(Default)]
pub struct Progress {
    pub requests: Cell<u64>,
    pub event: Event<Sim>,
}

pub struct Volume {
    pub drive: Drive,
    pub model: RefCell<Model>,
    pub cache: RefCell<Option<Cache<Sim>>>,
    pub progress: Rc<Progress>,
    /// `tiers` and `log` are the drives that the operator may attach as tier devices and as the mirror.
    pub tiers: Vec<Drive>,
    pub log: Option<Drive>,
    /// Requests are allowed to fail, because faults have been injected into the backing drive or the node is fenced.
    pub may_fail: Cell<bool>,
    pub has_failed_flush: Cell<bool>,
    /// Another node has taken over the drive, so the data that reads return is no longer checked.
    pub deposed: Cell<bool>,
    /// The operator has written `mirror_release`, which is a promise not to replay the log.
    pub released: Cell<bool>,
    pub suspensions: Cell<u32>,
    /// An operator is freezing the file system on the cache device, or has frozen it.
    pub frozen_above: Cell<bool>,
    /// The smallest size that the drive has had, in sectors. Requests that end beyond it are allowed to fail.
    pub smallest: Cell<u64>,
    /// The number of calls of `reconfigure` that have begun, and the number that have ended.
    reconfigurations: Cell<(u64, u64)>,
}

impl Volume {
    pub fn new(drive: Drive, progress: &Rc<Progress>) -> Self {
        Self {
            drive,
            model: drive.medium(|medium| Model::new(medium.current())).into(),
            cache: None.into(),
            progress: progress.clone(),
            tiers: Vec::new(),
            log: None,
            may_fail: false.into(),
            has_failed_flush: false.into(),
            deposed: false.into(),
            released: false.into(),
            suspensions: 0.into(),
            frozen_above: false.into(),
            smallest: drive.spec().sectors.into(),
            reconfigurations: (0, 0).into(),
        }
    }

    pub fn cache(&self) -> Cache<Sim> {
        self.cache.borrow().clone().expect("an open cache")
    }

    /// Reads the attribute `name`, which must be readable without waiting. Of a list such as `a [b] c`, returns only
    /// the selected word.
    pub fn show(&self, name: &str) -> String {
        sim::undisturbed(|| {
            let (cache, mut text) = (self.cache(), String::new());
            let mut context = Context::from_waker(Waker::noop());
            let attribute = Attribute::named(name).unwrap();
            let shown = pin!(show(&cache, attribute, &mut text)).poll(&mut context);
            assert_eq!(shown, Poll::Ready(Ok(())));
            let chosen = text.split(['[', ']']).nth(1);
            chosen.unwrap_or(&text).trim().to_owned()
        })
    }

    /// Runs `change`, which may alter the durability of writes. A write without FUA that overlaps it in time is
    /// promised only `Promise::Volatile`.
    pub async fn reconfigure<T>(&self, change: impl Future<Output = T>) -> T {
        let (begun, ended) = self.reconfigurations.get();
        self.reconfigurations.set((begun + 1, ended));
        let result = change.await;
        let (begun, ended) = self.reconfigurations.get();
        self.reconfigurations.set((begun, ended + 1));
        result
    }

    /// A number that identifies the current configuration, or `None` while a reconfiguration is in progress.
    pub fn configuration(&self) -> Option<u64> {
        let (begun, ended) = self.reconfigurations.get();
        (begun == ended).then_some(begun)
    }

    /// The durability promised to a write without FUA that completes now. `configuration` is what `Self::configuration`
    /// returned when the write began.
    pub fn promise(&self, configuration: Option<u64>) -> Promise {
        if configuration.is_none() || configuration != self.configuration() {
            return Promise::Volatile;
        }
        if self.suspensions.get() != 0 || self.show("write_cache") == "write through" {
            return Promise::Durable;
        }
        let mirror = self.log.map(|_| self.show("mirror_state"));
        match mirror.as_deref().unwrap_or("none") {
            "none" if self.show("mode") == "writeback" => Promise::Volatile,
            "none" => Promise::Written,
            _ if self.show("mirror_sync") == "flush" => Promise::Volatile,
            "active" if self.show("mode") == "writeback" => Promise::Durable,
            _ => Promise::Written,
        }
    }

    /// Whether a flush that succeeds now may have skipped bad sectors, which an earlier flush has already reported.
    pub fn may_leave_out_bad_sectors(&self) -> bool {
        self.has_failed_flush.get()
            && matches!(
                &*self.show("state"),
                "destage-failing" | "backing-gone" | "fenced"
            )
    }

    /// The size of the cache device in sectors, after revalidating the disk.
    pub fn sectors(&self) -> u64 {
        sim::undisturbed(|| self.cache().revalidate_disk().sectors)
    }

    /// Checks that a snapshot of the drive has every change that has completed.
    pub fn check_snapshot(&self) {
        self.drive.medium(|medium| {
            let sectors = medium.current().iter().enumerate();
            (self.model.borrow()).check_survivors(Some(Promise::Volatile), sectors);
        });
    }

    /// Checks every state in which a crash or a power cut at this moment could leave the drive, assuming that no log is
    /// replayed.
    pub fn audit(&self) {
        let model = self.model.borrow();
        self.drive.medium(|medium| {
            model.check_survivors(Some(Promise::Written), medium.current().iter().enumerate());
            model.check_survivors(Some(Promise::Durable), medium.survivors());
            model.check_untorn(medium.current());
        });
        if self.cache.borrow().is_some() && self.promise(self.configuration()) != Promise::Volatile
        {
            let dirty = sim::undisturbed(|| self.cache().stat(Stat::DirtyPages));
            assert_eq!(dirty, 0, "dirty pages outside write-back");
        }
    }
}
