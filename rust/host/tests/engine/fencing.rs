// SPDX-License-Identifier: GPL-2.0

//! Reservations on disks whose paths fail, return and are added, beside other programs' keys and
//! those of the first release.

use crate::seeds::{self, pick};
use rcache_engine::platform::Op;
use rcache_engine::reservation::{Command, Path, Type};
use rcache_engine::units::{Extent, MILLISECOND, PAGE_SECTORS, PAGE_SIZE, SECOND};
use rcache_engine::{Error, IoError, IoResult, Kind, Result};
use rcache_host::control::{self, Cache};
use rcache_host::executor::sleep;
use rcache_host::sim::{self, chance, Drive, Link, Node, PathState, Protocol};
use rcache_host::sim::{Sector, Sim, SimDisk, Spec, Task, HOSTS};
use rcache_host::Request;

const PAGES: u64 = 16;
/// A key as fence_scsi makes them.
const AGENT_KEY: u64 = 0x4a0e_0001;
/// The bit of a key that says that the disk needs no log.
const ALONE: u64 = 1;

/// A shared disk and a log.
#[derive(Clone, Copy)]
struct San {
    disk: Drive,
    log: Drive,
}

/// A machine with a cache.
struct Owner {
    node: Node,
    cache: Cache<Sim>,
}

impl San {
    /// Each host has one path, and no multipathing.
    fn new(protocol: Protocol) -> Self {
        let disk = Drive::new(Spec {
            reservations: true,
            ..Spec::of(PAGES * PAGE_SECTORS)
        });
        disk.set_protocol(protocol);
        let log = Drive::new(Spec::of(9 * 2048));
        Self { disk, log }
    }

    /// Each host has two paths.
    fn multipath(protocol: Protocol) -> Self {
        let san = Self::new(protocol);
        san.add_multipath();
        san
    }

    fn add_multipath(self) {
        for host in 0..HOSTS {
            self.disk.use_multipath(host);
            self.disk.add_path(host);
        }
    }

    fn paths(self, host: usize) -> Vec<Path> {
        self.disk.paths(host, PathState::Up)
    }

    async fn create(self, host: usize, options: &str) -> Result<Owner> {
        let (node, options) = (Node::boot(host), format!("size=1M {options}"));
        let create =
            async move { control::create(SimDisk::open(&self.disk.path())?, &options).await };
        let cache = node.spawn(create).join().await?;
        Ok(Owner { node, cache })
    }

    async fn mirrored(self, host: usize, options: &str) -> Result<Owner> {
        let options = format!("mirror={} {options}", self.log.path());
        self.create(host, &options).await
    }

    /// An owner on host 0, whose log has a write of `value` to each page.
    async fn dirty_owner(self, value: u8) -> Owner {
        let owner = self.mirrored(0, "mode=writeback").await.unwrap();
        owner.fill(value).join().await.unwrap();
        owner
    }

    fn holds(self, value: u8) -> bool {
        let wanted = Sector::of(&[value; 512]);
        (self.disk).medium(|medium| medium.current().iter().all(|sector| *sector == wanted))
    }
}

impl Owner {
    /// Writes `value` to each page, and ends with the first error.
    fn fill(&self, value: u8) -> Task<IoResult> {
        let cache = self.cache.clone();
        self.node.spawn(async move {
            for page in 0..PAGES {
                write(&cache, page, value).await?;
            }
            Ok(())
        })
    }

    async fn show(&self, name: &'static str) -> String {
        let cache = self.cache.clone();
        let show = async move { control::show(&cache, name).await.unwrap() };
        self.node.spawn(show).join().await
    }

    async fn flush(&self) -> Result {
        let cache = self.cache.clone();
        let flush = async move { control::store(&cache, "flush", "1").await };
        self.node.spawn(flush).join().await
    }

    async fn remove(self) {
        self.node.spawn(control::remove(self.cache)).join().await;
    }
}

async fn write(cache: &Cache<Sim>, page: u64, value: u8) -> IoResult {
    let extent = Extent::between(page * PAGE_SECTORS, (page + 1) * PAGE_SECTORS);
    let request = Request::with_data(Op::Write { fua: false }, extent, vec![value; PAGE_SIZE]);
    sim::serve(cache, &request).await
}

fn any_protocol() -> Protocol {
    pick(&[Protocol::Scsi, Protocol::Scsi, Protocol::Nvme])
}

fn refusal(result: Result<Owner>) -> Error {
    result.err().expect("a refusal")
}

#[test]
fn writes_follow_paths_that_come_and_go() {
    seeds::each(60, |seed| {
        sim::run(seed, async {
            let san = San::multipath(any_protocol());
            let mode = pick(&["mode=writeback", "mode=writethrough"]);
            let owner = san.mirrored(0, mode).await.unwrap();
            for value in 1..6 {
                let old = pick(&san.paths(0));
                san.disk.add_path(0);
                san.disk
                    .set_path(old, pick(&[PathState::Down, PathState::Removed]));
                assert_eq!(owner.fill(value).join().await, Ok(()));
                assert_eq!(owner.flush().await, Ok(()));
                assert!(san.holds(value) && !san.disk.admits(1));
            }
            assert_eq!(owner.show("state").await, "ok");
            owner.remove().await;
            assert_eq!(san.disk.reservation(), None);
            assert!(san.disk.registrations().iter().all(|key| *key == 0));
        });
    });
}

#[test]
fn the_only_path_can_be_replaced() {
    sim::run(0, async {
        let san = San::new(Protocol::Scsi);
        let owner = san.dirty_owner(1).await;
        san.disk.set_path(san.paths(0)[0], PathState::Removed);
        san.disk.add_path(0);
        assert_eq!(owner.flush().await, Ok(()));
        assert!(san.holds(1));
        assert_eq!(san.disk.reservation_type(), Some(Type::Exclusive));
    });
}

#[test]
fn a_mirror_is_given_up_whichever_paths_are_dead() {
    seeds::each(40, |seed| {
        sim::run(seed, async {
            let san = San::multipath(any_protocol());
            let owner = san.dirty_owner(1).await;
            let mut dead = san.paths(0);
            if chance(0.3) {
                // The one path that is left has never had the key, and no write shows that.
                owner.flush().await.unwrap();
                san.disk.add_path(0);
            } else {
                dead.remove(fastrand::usize(..2));
            }
            (dead.iter()).for_each(|path| san.disk.set_path(*path, PathState::Down));
            san.log.set_link(0, Link::Cut);
            sleep(3 * SECOND).await;
            assert_eq!(owner.show("state").await, "mirror-degraded");
            let key = san.disk.reservation().expect("a reservation");
            assert_eq!(key & ALONE, ALONE);
            assert_eq!(san.disk.registrations(), [key]);

            (dead.iter()).for_each(|path| san.disk.set_path(*path, PathState::Up));
            assert_eq!(owner.fill(2).join().await, Ok(()));
            owner.node.crash();
            san.mirrored(1, "recover=1").await.unwrap();
            assert!(san.holds(2), "an obsolete log was replayed");
        });
    });
}

/// The owner is paused at any moment of registering a new path, or of changing its key.
#[test]
fn a_paused_owner_never_gets_back_in() {
    seeds::each(400, |seed| {
        sim::run(seed, async {
            let san = San::multipath(any_protocol());
            let old = san.mirrored(0, "mode=writethrough").await.unwrap();
            let first = pick(&san.paths(0));
            if chance(0.7) {
                san.disk.add_path(0);
            }
            if chance(0.5) {
                san.disk.set_path(first, PathState::Down);
            }
            if chance(0.5) {
                san.log.set_link(0, Link::Cut);
            }
            let until_pause = 1 + fastrand::u64(..pick(&[2, 8, 30]) * MILLISECOND);
            let loads = Vec::from_iter((0..PAGES).map(|page| {
                let cache = old.cache.clone();
                old.node.spawn(async move {
                    sleep(fastrand::u64(..until_pause)).await;
                    write(&cache, page, 1).await
                })
            }));
            sleep(until_pause).await;
            old.node.freeze();

            san.log.set_link(0, Link::Cut);
            let new = san.mirrored(1, "recover=1").await.unwrap();
            san.disk.set_path(first, PathState::Up);
            assert!(!san.disk.admits(0), "a registration was left");
            new.fill(2).join().await.unwrap();
            if chance(0.5) {
                new.remove().await;
            }

            san.disk.bar(0, true);
            san.disk.set_link(0, pick(&[Link::Up, Link::Flaky(0.4)]));
            old.node.thaw();
            sleep(20 * SECOND).await;
            san.disk.set_link(0, Link::Up);
            sleep(20 * SECOND).await;
            assert!(loads.iter().all(Task::is_done));
            assert_eq!(old.fill(3).join().await, Err(IoError::Conflict));
            assert_eq!(old.show("state").await, "fenced");
            old.remove().await;
            assert!(san.holds(2) && !san.disk.admits(0));
        });
    });
}

#[test]
fn of_two_nodes_that_acquire_at_once_one_wins() {
    seeds::each(200, |seed| {
        sim::run(seed, async {
            let san = San::multipath(any_protocol());
            let acquire = |host| {
                let log = Drive::new(san.log.spec());
                Node::current().spawn(async move { San { log, ..san }.mirrored(host, "").await })
            };
            let attempts = [acquire(0), acquire(1)];
            let won = [
                attempts[0].join().await.is_ok(),
                attempts[1].join().await.is_ok(),
            ];
            assert_ne!(won[0], won[1]);
            assert_eq!([san.disk.admits(0), san.disk.admits(1)], won);
        });
    });
}

#[test]
fn an_owner_evicts_what_a_crashed_acquisition_has_left() {
    sim::run(0, async {
        let san = San::multipath(Protocol::Scsi);
        let owner = san.dirty_owner(1).await;
        let leftover = san.disk.reservation().unwrap() ^ 0x100;
        (san.disk.send(san.paths(1)[0], Command::Register(leftover))).unwrap();
        sleep(3 * SECOND).await;
        assert!(san.disk.admits(1), "a takeover was given no time");
        sleep(5 * SECOND).await;
        assert!(!san.disk.admits(1));
        assert_eq!(owner.show("state").await, "ok");
    });
}

#[test]
fn a_disk_that_does_not_answer_is_not_used_unfenced() {
    sim::run(0, async {
        let san = San::multipath(Protocol::Scsi);
        san.dirty_owner(1).await.node.crash();
        san.disk.set_link(1, Link::Cut);
        assert_eq!(refusal(san.create(1, "").await).kind, Kind::Io);
        assert_eq!(refusal(san.mirrored(1, "recover=1").await).kind, Kind::Io);
        san.disk.set_link(1, Link::Up);
        assert_eq!(refusal(san.create(1, "").await).kind, Kind::Unclean);
    });
}

#[test]
fn a_read_only_disk_that_needs_a_log_does_not_turn_writable() {
    for needs_log in [true, false] {
        sim::run(0, async move {
            let san = San::new(Protocol::Scsi);
            let owner = san.dirty_owner(1).await;
            match needs_log {
                true => owner.node.crash(),
                false => owner.remove().await,
            }
            // The old owner's machine is still registered, so the disk itself would take the write.
            let later = Node::boot(0).spawn(async move {
                let disk = SimDisk::open(&san.disk.path()).unwrap();
                san.disk.mark_read_only(true);
                let cache = control::create(disk, "size=1M").await.unwrap();
                san.disk.mark_read_only(false);
                (cache.revalidate_disk().read_only, write(&cache, 0, 2).await)
            });
            let (read_only, written) = later.join().await;
            assert_eq!((read_only, written.is_err()), (needs_log, needs_log));
        });
    }
}

fn assert_names_foreign_key(error: Error) {
    assert_eq!(error.kind, Kind::Busy, "{error}");
    let says = |words| error.cause.contains(words);
    assert!(says("not rcache's") && says("reservations=off") && !says("discard"));
}

#[test]
fn a_fence_agents_keys_are_left_alone() {
    seeds::each(20, |seed| {
        sim::run(seed, async {
            let san = pick(&[San::new as fn(_) -> _, San::multipath])(any_protocol());
            for (host, key) in (0..HOSTS).zip(AGENT_KEY..) {
                for path in san.paths(host) {
                    san.disk.send(path, Command::Overwrite(key)).unwrap();
                }
            }
            if chance(0.7) {
                let reserve = Command::Reserve(AGENT_KEY, Type::RegistrantsOnly);
                san.disk.send(san.paths(0)[0], reserve).unwrap();
            }
            let state = || (san.disk.reservation(), san.disk.registrations());
            let before = state();

            let options = "mode=writeback reservations=off";
            let owner = san.mirrored(0, options).await.unwrap();
            owner.fill(1).join().await.unwrap();
            owner.node.crash();
            for recover in ["0", "1", "force", "discard"] {
                let (host, options) = (fastrand::usize(..HOSTS), format!("recover={recover}"));
                assert_names_foreign_key(refusal(san.mirrored(host, &options).await));
            }
            let successor = san.mirrored(1, "recover=1 reservations=off").await;
            successor.unwrap().remove().await;
            assert!(san.holds(1));
            // A cache without a mirror takes no reservation, so it needs no option.
            let plain = san.create(1, "").await.unwrap();
            plain.fill(2).join().await.unwrap();
            plain.remove().await;
            assert_eq!(state(), before);
        });
    });
}

#[test]
fn a_foreign_key_beside_ours_stops_a_takeover_only_if_it_is_in_the_way() {
    for (multipath, host) in [(false, 1), (true, 0), (true, 1)] {
        sim::run(0, async {
            let san = [San::new, San::multipath][usize::from(multipath)](Protocol::Scsi);
            san.dirty_owner(1).await.node.crash();
            let path = *san.paths(host).last().unwrap();
            san.disk.send(path, Command::Overwrite(AGENT_KEY)).unwrap();
            let before = san.disk.registrations();
            assert_names_foreign_key(refusal(san.mirrored(1, "recover=1").await));
            assert_eq!(san.disk.registrations(), before);
            if !multipath {
                // Under Write Exclusive, the key of another host gives that no access.
                san.mirrored(0, "recover=1").await.unwrap();
                assert!(san.holds(1) && san.disk.registrations().contains(&AGENT_KEY));
            }
        });
    }
}

/// The first release took Write Exclusive on one path, and registered the others.
#[test]
fn the_reservation_of_the_first_release_is_taken_over() {
    seeds::each(40, |seed| {
        sim::run(seed, async {
            let (protocol, host) = (any_protocol(), fastrand::usize(..HOSTS));
            let san = San::new(protocol);
            san.dirty_owner(1).await.node.crash();
            let mut superblock = [0; 512];
            (san.log).medium(|medium| medium.current()[0].copy_to(&mut superblock));
            let generation = u64::from_le_bytes(superblock[24..32].try_into().unwrap());
            let key = 0x7200_0000_0000_1234 | generation & 0x00ff_ffff_ffff_0000;
            san.add_multipath();
            for path in san.paths(0) {
                san.disk.send(path, Command::Overwrite(key)).unwrap();
            }
            assert_eq!(san.disk.reservation_type(), Some(Type::Exclusive));

            let owner = san.mirrored(host, "recover=1").await.unwrap();
            assert!(san.holds(1) && !san.disk.admits(1 - host));
            let shared = san.disk.reservation_type() == Some(Type::RegistrantsOnly);
            assert_eq!(shared, protocol == Protocol::Scsi);
            assert_eq!(owner.fill(2).join().await, Ok(()));
            assert!(san.holds(2));
        });
    });
}
