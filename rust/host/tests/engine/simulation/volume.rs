// SPDX-License-Identifier: GPL-2.0

//! A backing drive, its cache, and what the two have promised.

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

/// A drive of some MiB with any size, block size, cache and speed.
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

/// A drive in which no two sectors are alike.
pub fn backing_drive(spec: Spec) -> Drive {
    let (drive, now) = (Drive::new(spec), tick());
    drive.medium(|medium| {
        (0..spec.sectors).for_each(|at| medium.set(at as usize, Sector::Filled(stamp(now, at))));
    });
    drive
}

/// Counts requests, for a scenario that paces its faults by them.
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
    /// The drives that the operator may use.
    pub tiers: Vec<Drive>,
    pub log: Option<Drive>,
    /// Requests may fail, because the backing drive has.
    pub may_fail: Cell<bool>,
    pub has_failed_flush: Cell<bool>,
    /// Another node has the drive, so reads prove nothing.
    pub deposed: Cell<bool>,
    /// The operator has promised not to replay a log.
    pub released: Cell<bool>,
    pub suspensions: Cell<u32>,
    /// Somebody is freezing the file system on the cache, or has frozen it.
    pub frozen_above: Cell<bool>,
    /// Requests that end beyond this may fail, because the drive has been smaller.
    pub smallest: Cell<u64>,
    /// Changes of what is promised that have begun, and that have ended.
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

    /// An attribute that never waits.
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

    /// Runs something during which nothing is known of what a write is promised.
    pub async fn reconfigure<T>(&self, change: impl Future<Output = T>) -> T {
        let (begun, ended) = self.reconfigurations.get();
        self.reconfigurations.set((begun + 1, ended));
        let result = change.await;
        let (begun, ended) = self.reconfigurations.get();
        self.reconfigurations.set((begun, ended + 1));
        result
    }

    /// Names the configuration, unless it is changing.
    pub fn configuration(&self) -> Option<u64> {
        let (begun, ended) = self.reconfigurations.get();
        (begun == ended).then_some(begun)
    }

    /// What is promised of a change without FUA that completes now, and began under `configuration`.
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

    /// Whether a flush that succeeds now may have left out sectors that an earlier one has reported.
    pub fn may_leave_out_bad_sectors(&self) -> bool {
        self.has_failed_flush.get()
            && matches!(
                &*self.show("state"),
                "destage-failing" | "backing-gone" | "fenced"
            )
    }

    /// The size that the cached device has.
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

    /// Checks every outcome that a crash or a power cut could have just now, without a log.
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
