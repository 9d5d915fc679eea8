// SPDX-License-Identifier: GPL-2.0

//! Tests mirrored caches whose owner crashes or freezes, or whose mirror fails, and the recovery that follows.
//!
//! Data that a completed flush or FUA covers must be on the backing drive's stable media or in the log. A log must
//! never be replayed over newer data, and two nodes must never serve one disk.

use super::client::Workload;
use super::model::{tick, Promise};
use super::operator::{self, any_options, pace};
use super::volume::{any_spec, backing_drive, Progress, Volume};
use super::{in_time, single::read_back};
use crate::seeds::pick;
use rcache_engine::format::log::Superblock;
use rcache_engine::task::before;
use rcache_engine::units::*;
use rcache_engine::{Kind, Result};
use rcache_host::control::{self, Cache};
use rcache_host::sim::{chance, trace, up_to, Drive, Link, Node, PathState, Protocol};
use rcache_host::sim::{Sim, SimDisk, Spec, Task, HOSTS};
use rcache_host::{crc32c, executor};
use std::rc::Rc;

/// The drives that the hosts share.
#[derive(Clone, Copy)]
struct Cluster {
    backing: Drive,
    log: Drive,
    /// The log is on a local drive of host 0, not in a partner's memory, so only that host can recover.
    local: bool,
    /// For each host, whether it reaches the backing drive through dm-multipath.
    multipath: [bool; HOSTS],
}

/// The machine that currently runs the cache.
struct Owner {
    node: Node,
    volume: Rc<Volume>,
    load: Task<()>,
    /// `Some` if the log's device has been wiped. The inner value is the generation of the log that it held, if any.
    wiped: Option<Option<u64>>,
}

/// The state in which an owner has left its log, which decides how the next owner has to recover.
#[derive(Clone, Copy, Debug, Default)]
struct Legacy {
    /// The operator has written `mirror_release`, which is a promise that nobody will replay the log.
    disowned: bool,
    /// The log was wiped while in use, and the owner went down before it had recovered from that loss.
    log_lost: bool,
    /// The log's device is empty. Recovery may then be refused even if no write is lost: the reservation key may
    /// already name a new log that the owner had just started on the device, and nothing proves that this new log had
    /// no records.
    log_wiped: bool,
}

pub async fn scenario() {
    let cluster = Cluster {
        backing: backing_drive(Spec {
            reservations: chance(0.6),
            ..any_spec(2)
        }),
        log: Drive::new(any_spec(9)),
        local: chance(0.3),
        multipath: pick(&[[false, false], [true, true], [true, true], [true, false]]),
    };
    (cluster.backing).set_protocol(pick(&[Protocol::Scsi, Protocol::Scsi, Protocol::Nvme]));
    for host in (0..HOSTS).filter(|host| cluster.multipath[*host]) {
        cluster.backing.use_multipath(host);
        cluster.backing.add_path(host);
    }
    if chance(0.25) {
        cluster.flap().await;
    }
    let (node, cache) = cluster.recover(0, Legacy::default()).await;
    let mut owner = cluster.start(node, cache);
    for _ in 0..fastrand::u32(..3) {
        cluster.disturb(&mut owner).await;
        owner = match cluster.backing.spec().reservations && !cluster.local && chance(0.4) {
            true => cluster.depose(owner).await,
            false => cluster.outlive(owner).await,
        };
    }
    cluster.disturb(&mut owner).await;
    cluster.retire(owner).await;
}

impl Cluster {
    fn generation(self) -> Option<u64> {
        let mut pages = [[0; SECTOR_SIZE]; 2];
        self.log.medium(|medium| {
            let copies = medium.current().iter().step_by(PAGE_SECTORS as usize);
            (copies.zip(&mut pages)).for_each(|(copy, page)| copy.copy_to(page));
        });
        let superblock = Superblock::newest(pages.iter().map(|page| &page[..]), crc32c);
        Some(superblock.ok()?.generation)
    }

    fn start(self, node: Node, cache: Cache<Sim>) -> Owner {
        self.backing.medium(|medium| medium.flush());
        let mut volume = Volume::new(self.backing, &Rc::new(Progress::default()));
        (volume.log, volume.cache) = (Some(self.log), Some(cache).into());
        let (volume, mut workload) = (Rc::new(volume), Workload::any());
        workload.requests /= 2;
        if chance(0.12) {
            // Write enough to wrap around the log's ring, so that crashes also happen while the tail advances.
            (workload.reads, workload.large, workload.requests) = (0.1, 0.5, 60);
        }
        let shared = volume.clone();
        let load = node.spawn(async move { operator::work(&shared, workload).await });
        Owner {
            node,
            volume,
            load,
            wiped: None,
        }
    }

    /// Randomly fails, restores, adds or removes a path of `host`. At least one path always works, so these changes
    /// must not make any request fail.
    fn change_paths(self, host: usize) {
        let drive = self.backing;
        let [up, down] = [PathState::Up, PathState::Down].map(|state| drive.paths(host, state));
        match fastrand::u32(..6) {
            _ if !self.multipath[host] => {}
            0 | 1 if up.len() > 1 => drive.set_path(pick(&up), PathState::Down),
            2 if !down.is_empty() => drive.set_path(pick(&down), PathState::Up),
            3 if !down.is_empty() => drive.set_path(pick(&down), PathState::Removed),
            4 if up.len() < 4 => _ = drive.add_path(host),
            _ => {}
        }
    }

    /// Runs an idle owner that repeatedly loses and regains its mirror, and then crashes it. Its link to the backing
    /// drive is flaky, so many changes of its reservation key take effect but report an error.
    async fn flap(self) {
        let (node, _cache) = self.recover(0, Legacy::default()).await;
        self.backing.set_link(0, Link::Flaky(0.4));
        self.log.set_link(0, Link::Flaky(0.3));
        for _ in 0..4 {
            executor::sleep(up_to(5 * SECOND)).await;
            self.change_paths(0);
        }
        node.crash();
    }

    /// Lets the owner run for a while, and injects faults into its allocations, paths, links and log. The owner itself
    /// does not crash.
    async fn disturb(self, owner: &mut Owner) {
        let (host, rate) = (owner.node.host(), pick(&[0.0, 0.3, 0.8]));
        for _ in 0..fastrand::u32(1..10) {
            if owner.load.is_done() && chance(0.5) {
                break;
            }
            pace(&owner.volume.progress, 25).await;
            (0..HOSTS).for_each(|host| self.change_paths(host));
            match fastrand::u32(..12) {
                _ if !chance(rate) => {}
                0 => owner.node.set_shortage(pick(&[0.0, 0.02, 0.5])),
                1 => {
                    owner.volume.may_fail.set(true);
                    let link = pick(&[Link::Flaky(0.05), Link::Flaky(0.5), Link::Cut]);
                    self.backing.set_link(host, link);
                }
                2 => self.backing.set_link(host, Link::Up),
                3 if !self.local => {
                    trace(format_args!("the partner restarts empty"));
                    owner.wiped = Some(self.generation().or(owner.wiped.flatten()));
                    self.log.medium(|medium| medium.wipe());
                }
                4 => self.log.set_link(host, Link::Hung),
                5 => self.log.set_link(host, Link::Cut),
                6 => self
                    .log
                    .set_link(host, pick(&[Link::Flaky(0.1), Link::Slow(8 * SECOND)])),
                _ => self.log.set_link(host, Link::Up),
            }
        }
    }

    fn legacy(self, owner: &Owner) -> Legacy {
        let logging = !["none", "degraded"].contains(&&*owner.volume.show("mirror_state"));
        let renewed = |old| self.generation().is_some_and(|new| Some(new) != old);
        let log_wiped = owner.wiped.is_some_and(|old| !renewed(old));
        Legacy {
            disowned: owner.volume.released.get() && !logging,
            log_lost: logging && log_wiped,
            log_wiped,
        }
    }

    fn key_names_a_log(self) -> bool {
        self.backing.reservation().is_some_and(|key| key & 1 == 0)
    }

    fn heal(self, host: usize) {
        self.backing.set_link(host, Link::Up);
        self.log.set_link(host, Link::Up);
    }

    /// Crashes the owner, and recovers on the same host or the other.
    async fn outlive(self, owner: Owner) -> Owner {
        let (legacy, host) = (self.legacy(&owner), owner.node.host());
        owner.node.crash();
        let mut survived = Promise::Written;
        if chance(0.5) {
            self.cut_power();
            survived = Promise::Durable;
        }
        let next = if self.local {
            host
        } else {
            fastrand::usize(..HOSTS)
        };
        let (node, cache) = self.recover(next, legacy).await;
        self.backing.medium(|medium| {
            let (model, sectors) = (owner.volume.model.borrow(), medium.current().iter());
            model.check_survivors((!legacy.log_lost).then_some(survived), sectors.enumerate());
            model.check_untorn(medium.current());
        });
        self.start(node, cache)
    }

    fn cut_power(self) {
        trace(format_args!("the power is cut"));
        self.backing.medium(|medium| medium.cut_power());
        self.log.medium(|medium| medium.cut_power());
    }

    /// Freezes the owner, takes over on the other host, and then thaws the old owner, which must find itself fenced.
    async fn depose(self, old: Owner) -> Owner {
        let (legacy, host) = (self.legacy(&old), old.node.host());
        old.node.freeze();
        self.log.set_link(host, Link::Cut);
        let (node, cache) = self.recover((host + 1) % HOSTS, legacy).await;
        let inherited = self.backing.medium(|medium| medium.current().to_vec());
        let new = self.start(node, cache);

        self.backing.bar(host, true);
        self.backing.set_link(host, Link::Up);
        old.volume.may_fail.set(true);
        old.volume.deposed.set(true);
        old.node.set_shortage(0.0);
        (0..3).for_each(|_| self.change_paths(host));
        assert!(!self.backing.admits(host), "the old owner can still write");
        old.node.thaw();
        in_time("the old owner's load", old.load.join()).await;
        // Every write that the old owner acknowledged, before or after the freeze, must be on the disk that the new
        // owner took over.
        let survived = (!legacy.log_lost).then_some(Promise::Written);
        (old.volume.model.borrow()).check_survivors(survived, inherited.iter().enumerate());
        self.remove(&old).await;
        assert!(!self.backing.admits(host), "the old owner stays registered");
        self.backing.bar(host, false);
        new
    }

    /// Creates the cache on `host`. Attempts may fail or crash because of injected faults, and are repeated until one
    /// succeeds.
    async fn recover(self, host: usize, legacy: Legacy) -> (Node, Cache<Sim>) {
        trace(format_args!("host {host} recovers: {legacy:?}"));
        let mut how = if legacy.disowned { "discard" } else { "1" };
        loop {
            let (node, troubled) = (Node::boot(host), chance(0.15));
            self.heal(host);
            self.change_paths(host);
            match fastrand::u32(..3) {
                _ if !troubled => {}
                0 => node.set_shortage(0.002),
                _ => pick(&[self.backing, self.log]).set_link(host, Link::Flaky(0.1)),
            }
            let deadline = chance(0.2).then(|| executor::now() + up_to(100 * MILLISECOND));
            let creation = node.spawn(self.create(how));
            let outcome = in_time("recovery", before::<Sim, _>(deadline, creation.join())).await;
            trace(format_args!(
                "{:?}",
                outcome.as_ref().map(|it| it.as_ref().err())
            ));
            match outcome {
                Some(Ok(cache)) => {
                    self.heal(host);
                    node.set_shortage(0.0);
                    return (node, cache);
                }
                Some(Err(error)) => match error.kind {
                    Kind::Io | Kind::NoMemory if troubled => {}
                    Kind::Stale | Kind::Unclean if legacy.log_lost => how = "discard",
                    Kind::Stale if legacy.log_wiped && self.key_names_a_log() => how = "discard",
                    _ => panic!("recovery is refused: {error}"),
                },
                None => {}
            }
            node.crash();
        }
    }

    async fn create(self, recover: &str) -> Result<Cache<Sim>> {
        let (log, sync) = (self.log.path(), pick(&["write", "flush"]));
        let options = any_options();
        let options =
            format!("size=1M mirror={log} mirror_sync={sync} recover={recover} {options}");
        control::create(SimDisk::open(&self.backing.path())?, &options).await
    }

    async fn remove(self, owner: &Owner) {
        let cache = owner.volume.cache.take().expect("an open cache");
        in_time("removal", owner.node.spawn(control::remove(cache)).join()).await;
        executor::sleep(10 * SECOND).await;
        owner.node.assert_no_leak();
    }

    /// Ends all faults, and checks that the mirror recovers without intervention and that removing the cache leaves all
    /// data on the disk.
    async fn retire(self, owner: Owner) {
        let volume = &owner.volume;
        self.heal(owner.node.host());
        owner.node.set_shortage(0.0);
        in_time("the load", owner.load.join()).await;
        executor::sleep(20 * SECOND).await;
        volume.may_fail.set(false);
        assert_eq!(volume.show("state"), "ok");
        // A disk that was preempted from another host stays reserved, in case that host wakes up. Bit 1 of the key
        // records this. The bit is also set if a host has preempted its own dead paths, because the host cannot tell
        // those from another host's paths.
        let guarded = self.backing.reservation().is_some_and(|key| key & 2 != 0);
        let frees = self.local
            && volume.show("mirror_state") == "active"
            && !(guarded && self.multipath[0]);
        in_time(
            "reading",
            owner.node.spawn(read_back(volume.clone())).join(),
        )
        .await;
        self.remove(&owner).await;
        volume.model.borrow_mut().secure(tick(), Promise::Durable);
        volume.audit();
        assert!(
            !frees || self.backing.reservation().is_none(),
            "the disk stays reserved"
        );
    }
}
