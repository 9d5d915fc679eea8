// SPDX-License-Identifier: GPL-2.0

//! Tests a persistent tier across orderly stops, crashes, and changes made to the disk while it is not cached. No read
//! may return stale data.

use crate::seeds::{self, pick};
use rcache_engine::platform::{Clear, Medium, Op};
use rcache_engine::{units::*, Stat};
use rcache_host::control::{self, Cache};
use rcache_host::executor::sleep;
use rcache_host::sim::{self, chance, up_to, Drive, Node, Sector, Sim, SimDisk, Spec};
use rcache_host::Request;
use std::{cell::Cell, cell::RefCell, rc::Rc};

/// `PAGES` is the size of the backing disk in pages. `USED` is the range of pages that the test reads and writes.
const PAGES: u64 = 1280;
const USED: std::ops::Range<u64> = 128..1152;

/// The state that survives a reboot: the backing disk, the tier devices and the expected data.
struct World {
    disk: Cell<Drive>,
    members: Vec<Drive>,
    /// The word that a read of each page must return. `None` while a write to the page is in flight, or if a crash has
    /// torn the page.
    pages: RefCell<Vec<Option<u64>>>,
    last_stamp: Cell<u64>,
}

impl World {
    fn new(members: usize) -> Rc<Self> {
        let member = |_| {
            Drive::new(Spec {
                kind: pick(&[Medium::Memory, Medium::Flash]),
                ..Spec::of((256 + 1100) * PAGE_SECTORS)
            })
        };
        let world = Self {
            disk: Drive::new(Spec::of(PAGES * PAGE_SECTORS)).into(),
            members: (0..members).map(member).collect(),
            pages: vec![None; PAGES as usize].into(),
            last_stamp: 0.into(),
        };
        (0..PAGES).for_each(|page| world.write_behind(page));
        Rc::new(world)
    }

    fn stamp(&self) -> u64 {
        self.last_stamp.set(self.last_stamp.get() + 1);
        self.last_stamp.get()
    }

    /// Writes a page directly on the disk, while no cache is attached.
    fn write_behind(&self, page: u64) {
        let (stamp, extent) = (self.stamp(), PageNo(page).extent());
        self.disk.get().medium(|medium| {
            (extent.start()..extent.end())
                .for_each(|at| medium.set(at as usize, Sector::Filled(stamp)));
        });
        self.pages.borrow_mut()[page as usize] = Some(stamp);
    }

    /// Crashes `node` and cuts the power to all drives. Whatever survives on the disk becomes the expected data.
    fn crash(&self, node: Node) {
        node.crash();
        for drive in self.members.iter().chain([&self.disk.get()]) {
            drive.medium(|medium| medium.cut_power());
        }
        self.disk.get().medium(|medium| {
            let sectors = medium.current().chunks(PAGE_SECTORS as usize);
            for (page, sectors) in self.pages.borrow_mut().iter_mut().zip(sectors) {
                *page = match sectors[0] {
                    Sector::Filled(stamp) if sectors.iter().all(|one| *one == sectors[0]) => {
                        Some(stamp)
                    }
                    _ => None,
                };
            }
        });
    }

    /// Replaces the backing disk with another of the same size and different data. The new disk may report the old
    /// disk's identity, and may have the same data at its start and end, outside `USED`.
    fn swap_disk(&self) {
        let old = self.disk.get();
        let (poses_as, keeps_ends) = (
            chance(0.7).then(|| old.spec().poses_as.unwrap_or(old)),
            chance(0.7),
        );
        let (new, sectors) = (
            Drive::new(Spec {
                poses_as,
                ..old.spec()
            }),
            old.medium(|it| it.current().to_vec()),
        );
        new.medium(|medium| {
            sectors
                .into_iter()
                .enumerate()
                .for_each(|(at, sector)| medium.set(at, sector))
        });
        self.disk.set(new);
        let replaced = match poses_as {
            // Only three pages differ, so the cache must detect the swap from the disk's identity.
            None => USED.start..USED.start + 3,
            Some(_) if keeps_ends => USED,
            Some(_) => 0..PAGES,
        };
        replaced.for_each(|page| self.write_behind(page));
    }

    async fn create(&self) -> Cache<Sim> {
        let mode = pick(&["writeback", "writethrough", "writearound"]);
        let disk = SimDisk::open(&self.disk.get().path()).unwrap();
        let cache = control::create(disk, &format!("size=1M mode={mode} prefetch=off"))
            .await
            .unwrap();
        control::store(&cache, "tier_cutoff", "1G").await.unwrap();
        cache
    }

    async fn join(&self, cache: &Cache<Sim>) {
        for member in &self.members {
            control::store(cache, "tier_add_persistent", &member.path())
                .await
                .unwrap();
        }
    }

    async fn read(&self, cache: &Cache<Sim>, pages: std::ops::Range<u64>) {
        let extent = Extent::of_pages(pages.clone());
        let mut request = Request::with_data(Op::Read, extent, vec![0; extent.bytes()]);
        sim::serve(cache, &request).await.unwrap();
        for (page, data) in pages.zip(request.data().chunks(PAGE_SIZE)) {
            if let Some(stamp) = self.pages.borrow()[page as usize] {
                assert_eq!(
                    Sector::of(&data[..SECTOR_SIZE]),
                    Sector::Filled(stamp),
                    "page {page}"
                );
            }
        }
    }

    async fn read_all(&self, cache: &Cache<Sim>) {
        // Read in descending order, so that the cache does not detect a sequential stream.
        for first in USED.rev().filter(|page| page % 16 == 0) {
            self.read(cache, first..first + 16).await;
        }
    }

    /// Writes or zeroes a page through the cache. The page may be cached in RAM.
    async fn change(&self, cache: &Cache<Sim>, page: u64) {
        let (extent, stamp) = (
            PageNo(page).extent(),
            if chance(0.3) { 0 } else { self.stamp() },
        );
        let request = match stamp {
            0 => Request::new(
                Op::Clear {
                    how: Clear::Zero,
                    fua: false,
                },
                extent,
            ),
            _ => Request::with_data(
                Op::Write { fua: false },
                extent,
                stamp.to_le_bytes().repeat(PAGE_SIZE / 8),
            ),
        };
        self.pages.borrow_mut()[page as usize] = None;
        sim::serve(cache, &request).await.unwrap();
        self.pages.borrow_mut()[page as usize] = Some(stamp);
    }
}

/// Creates a cache and does I/O on it before, while and after its tier devices are added. Returns the cache, still
/// open.
async fn live(world: Rc<World>) -> Cache<Sim> {
    let cache = world.create().await;
    let early = Vec::from_iter((0..4).map(|_| fastrand::u64(USED)));
    for page in &early {
        world.read(&cache, *page..*page + 1).await;
    }
    let (joining, own) = (world.clone(), cache.clone());
    let joining = Node::current().spawn(async move { joining.join(&own).await });
    if chance(0.3) {
        sleep(up_to(30 * MILLISECOND)).await;
        world.change(&cache, fastrand::u64(USED)).await;
    }
    joining.join().await;
    sleep(up_to(100 * MILLISECOND)).await;
    for page in early {
        world.change(&cache, page).await;
    }
    for _ in 0..2 {
        world.read_all(&cache).await;
    }
    for _ in 0..up_to(20) {
        world.change(&cache, fastrand::u64(USED)).await;
    }
    cache
}

#[test]
fn a_persistent_tier_is_never_stale() {
    seeds::each(12, |seed| {
        sim::run(seed, async {
            let world = World::new(pick(&[1, 1, 2]));
            for _ in 0..8 {
                let node = Node::boot(0);
                let cache = node.spawn(live(world.clone())).join().await;
                let ending = fastrand::u32(..8);
                if ending == 0 {
                    std::mem::forget(cache);
                    world.crash(node);
                    continue;
                }
                let stop = node.spawn(control::remove(cache));
                if ending == 1 {
                    // Crash during the removal, which may be in the middle of saving the tier's index.
                    sleep(fastrand::u64(..25 * MILLISECOND)).await;
                    world.crash(node);
                    continue;
                }
                stop.join().await;
                match ending {
                    2 => world.swap_disk(),
                    3 | 5 => world.write_behind(fastrand::u64(USED)),
                    4 => world.crash(node),
                    _ => {}
                }
            }
        });
    });
}

#[test]
fn an_orderly_stop_leaves_it_warm_unless_its_index_is_damaged() {
    seeds::each(4, |seed| {
        sim::run(seed, async {
            let world = World::new(1 + seed as usize % 2);
            let run = || {
                let world = world.clone();
                Node::boot(0).spawn(async move {
                    let cache = world.create().await;
                    world.join(&cache).await;
                    while control::show(&cache, "tier_unchecked")
                        .await
                        .unwrap()
                        .trim()
                        != "0"
                    {
                        sleep(SECOND).await;
                    }
                    world.read_all(&cache).await;
                    let hits = cache.stat(Stat::TierHits);
                    world.read_all(&cache).await;
                    control::remove(cache).await;
                    hits
                })
            };
            assert_eq!(run().join().await, 0);
            world.crash(Node::boot(0));
            let hits = run().join().await;
            assert!(hits >= 1000, "only {hits} of 1024 pages");

            for member in &world.members {
                // Corrupt the saved index, which is in the last four pages of the tier device.
                let at = member.spec().sectors - 4 * PAGE_SECTORS + fastrand::u64(..PAGE_SECTORS);
                member.medium(|medium| medium.set(at as usize, Sector::Filled(7)));
            }
            assert_eq!(run().join().await, 0);
        });
    });
}
