// SPDX-License-Identifier: GPL-2.0

//! Requests of every kind, each checked against the model.

use super::model::{stamp, tick, Effect, Promise};
use super::volume::Volume;
use crate::seeds::pick;
use rcache_engine::platform::{Clear, Op};
use rcache_engine::{units::*, IoResult};
use rcache_host::sim::{self, chance, trace, unstolen_time, up_to, Node, Sector, Spec};
use rcache_host::{executor, Request};
use std::rc::Rc;

/// What the clients of one run do.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub clients: u64,
    /// For all clients together.
    pub requests: u64,
    /// The share of reads.
    pub reads: f64,
    /// The share of the other requests that are flushes, and that have FUA.
    pub syncs: f64,
    /// The share of requests that may have any size.
    pub large: f64,
    /// The share of requests that meet within a few pages.
    pub hot: f64,
    /// The longest that a request may take.
    pub time_limit: Nanos,
}

impl Workload {
    pub fn any() -> Self {
        Self {
            clients: fastrand::u64(1..=8),
            requests: fastrand::u64(40..300),
            reads: pick(&[0.1, 0.4, 0.7]),
            syncs: pick(&[0.0, 0.02, 0.2]),
            large: pick(&[0.0, 0.03, 0.1]),
            hot: pick(&[0.1, 0.5, 0.9]),
            time_limit: Nanos::MAX,
        }
    }

    /// Runs on the calling task's machine.
    pub async fn run(self, volume: &Rc<Volume>) {
        trace(format_args!("{self:?}"));
        let hot_spot = fastrand::u64(..volume.drive.spec().sectors);
        let start = |_| Node::current().spawn(self.client(volume.clone(), hot_spot));
        for client in Vec::from_iter((0..self.clients).map(start)) {
            client.join().await;
        }
    }

    async fn client(self, volume: Rc<Volume>, hot_spot: u64) {
        let mut last = Extent::default();
        for _ in 0..self.requests / self.clients {
            if chance(0.2) {
                executor::sleep(up_to(if chance(0.05) {
                    3 * SECOND
                } else {
                    MILLISECOND
                }))
                .await;
            }
            let (op, began) = (self.op(&volume), unstolen_time());
            last = self.extent(&volume, op, hot_spot, last);
            let flushes_elided =
                !sim::undisturbed(|| volume.cache().revalidate_disk()).needs_flushes;
            _ = submit_as(&volume, op, last, flushes_elided, false).await;
            let waited = unstolen_time().saturating_sub(began);
            assert!(waited <= self.time_limit, "{op:?} is late");
        }
    }

    pub fn op(&self, volume: &Volume) -> Op {
        let fua = chance(self.syncs);
        if chance(self.reads) || volume.drive.spec().read_only {
            Op::Read
        } else if chance(self.syncs) {
            Op::Flush
        } else if chance(0.1) {
            let how = pick(&[Clear::Discard, Clear::Zero, Clear::ZeroInPlace]);
            Op::Clear { how, fua }
        } else if chance(0.1) {
            Op::AtomicWrite { fua }
        } else {
            Op::Write { fua }
        }
    }

    pub fn extent(&self, volume: &Volume, op: Op, hot_spot: u64, last: Extent) -> Extent {
        let spec = Spec {
            sectors: volume.sectors(),
            ..volume.drive.spec()
        };
        let longest = volume.cache().max_request_sectors();
        let sectors = match op {
            _ if !chance(self.large) => 1 + fastrand::u64(..pick(&[8, 24, 96])),
            Op::Clear { .. } => fastrand::u64(1..=3 * MAX_TRANSFER_SECTORS),
            _ => pick(&[longest, fastrand::u64(1..longest)]),
        };
        let start = match fastrand::u32(..40) {
            0 => spec.sectors.saturating_sub(sectors),
            1 => MAX_TRANSFER_SECTORS.saturating_sub(fastrand::u64(..=sectors)),
            2..8 => last.end(),
            _ if chance(self.hot) => hot_spot + fastrand::u64(..64),
            _ => fastrand::u64(..spec.sectors),
        } % spec.sectors;
        // An atomic write is a power of two long, and aligned to that.
        let (unit, sectors) = match op {
            Op::AtomicWrite { .. } => (spec.block << fastrand::u32(..6), 1),
            _ => (pick(&[spec.block, PAGE_SECTORS]), sectors),
        };
        let start = start - start % unit;
        Extent::between(
            start,
            spec.sectors.min(start + sectors.next_multiple_of(unit)),
        )
    }
}

/// Serves one request, and checks its result.
pub async fn submit(volume: &Volume, op: Op, extent: Extent) -> IoResult {
    submit_as(volume, op, extent, false, false).await
}

/// Serves one request of idle priority, and checks its result.
pub async fn submit_idle(volume: &Volume, op: Op, extent: Extent) -> IoResult {
    submit_as(volume, op, extent, false, true).await
}

/// Serves one request. If flushes are `flushes_elided`, it drops them and FUA as the block layer does, and still holds the
/// cache to their promise.
async fn submit_as(
    volume: &Volume,
    op: Op,
    extent: Extent,
    flushes_elided: bool,
    idle: bool,
) -> IoResult {
    let (cache, configuration, began) = (volume.cache(), volume.configuration(), tick());
    let sent = match op {
        Op::Write { .. } if flushes_elided => Op::Write { fua: false },
        Op::AtomicWrite { .. } if flushes_elided => Op::AtomicWrite { fua: false },
        Op::Clear { how, .. } if flushes_elided => Op::Clear { how, fua: false },
        _ => op,
    };
    let mut request = match op {
        Op::Flush | Op::Clear { .. } => Request::new(sent, extent),
        _ => {
            Request::with_data(sent, extent, vec![0xee; extent.bytes()]).buffered(fastrand::bool())
        }
    }
    .idle(idle);
    let change = match op {
        Op::Read | Op::Flush => None,
        Op::Write { fua } | Op::AtomicWrite { fua } => {
            for (at, bytes) in (extent.start()..).zip(request.data().chunks_mut(SECTOR_SIZE)) {
                Sector::Filled(stamp(began, at)).copy_to(bytes);
            }
            match op {
                Op::AtomicWrite { .. } => Some((Effect::AtomicWrite, fua)),
                _ => Some((Effect::Write, fua)),
            }
        }
        Op::Clear {
            how: Clear::Discard,
            fua,
        } => Some((Effect::Discard, fua)),
        Op::Clear { fua, .. } => Some((Effect::Zero, fua)),
    };
    let begin = |(effect, fua)| (volume.model.borrow_mut().begin(effect, extent, began), fua);
    let change = change.map(begin);
    trace(format_args!("{began:x} begins: {op:?} {extent:?}"));
    let (was_deposed, is_dropped) = (volume.deposed.get(), flushes_elided && op == Op::Flush);
    let result = match is_dropped {
        true => Ok(()),
        false => sim::serve(&cache, &request).await,
    };
    assert!(
        result.is_err() || !was_deposed || is_dropped,
        "{op:?} succeeds after a takeover"
    );
    trace(format_args!("{began:x} ends: {result:?}"));
    let cut_off = op != Op::Flush && extent.end() > volume.smallest.get();
    assert!(
        result.is_ok() || volume.may_fail.get() || cut_off,
        "{op:?}: {result:?}"
    );

    if let Some((change, fua)) = change {
        let promise = result.ok().map(|()| match fua {
            true => Promise::Durable,
            false => volume.promise(configuration),
        });
        volume.model.borrow_mut().end(change, promise);
    } else if op == Op::Flush {
        volume
            .has_failed_flush
            .set(volume.has_failed_flush.get() || result.is_err());
        if result.is_ok() && !volume.may_leave_out_bad_sectors() {
            volume.model.borrow_mut().secure(began, Promise::Durable);
        }
    } else if result.is_ok() && !volume.deposed.get() {
        let data = request.data().chunks(SECTOR_SIZE).map(Sector::of);
        volume.model.borrow_mut().check_read(extent, began, data);
    }
    let progress = &volume.progress;
    progress.requests.set(progress.requests.get() + 1);
    progress.event.notify();
    result
}
