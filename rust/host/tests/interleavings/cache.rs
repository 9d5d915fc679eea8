// SPDX-License-Identifier: GPL-2.0

//! Races requests against each other and against the engine's threads, on a few pages.

use crate::{explore, race, Job};
use rcache_engine::platform::{Clear, Op};
use rcache_engine::units::{Extent, SECTOR_SIZE};
use rcache_engine::Stat;
use rcache_host::control::{self, Cache};
use rcache_host::model_check::{self, ModelCheck};
use rcache_host::{ram::RamDisk, Request};
use shuttle::future::block_on;
use std::ops::Range;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::Arc;

/// Sector N of the disk is initially filled with the byte `OLD + N`.
const OLD: u8 = 100;
const SECTORS: u8 = 32;

#[derive(Clone)]
struct Fixture(Cache<ModelCheck>);

/// Returns the byte that fills each sector of `data`. Panics if a sector holds different bytes.
fn fillings(data: &[u8]) -> Vec<u8> {
    let filling = |sector: &[u8]| {
        assert!(
            sector.iter().all(|byte| *byte == sector[0]),
            "a torn sector"
        );
        sector[0]
    };
    data.chunks(SECTOR_SIZE).map(filling).collect()
}

fn old(sectors: Range<u8>) -> Vec<u8> {
    sectors.map(|sector| OLD + sector).collect()
}

fn extent(sectors: Range<u8>) -> Extent {
    Extent::between(sectors.start.into(), sectors.end.into())
}

impl Fixture {
    /// Creates a cache in `mode`, on a machine that allows only `pages` page allocations.
    fn new(mode: &str, pages: u64) -> Self {
        model_check::reset(pages);
        let data = old(0..SECTORS).into_iter().map(|byte| [byte; SECTOR_SIZE]);
        let disk = RamDisk::holding(Vec::from_iter(data).concat());
        let options = format!("size=1M mode={mode} prefetch=off policy=lru");
        let cache = block_on(control::create(disk, &options)).unwrap();
        // With so few pages, the default reserve of free pages would evict them all, and no request would hit.
        cache.pool().set_reserve(0);
        Self(cache)
    }

    fn serve(&self, request: Request) -> Request {
        let (request, result) = model_check::serve(self.0.clone(), request);
        result.unwrap();
        request
    }

    fn transfer(&self, op: Op, sectors: Range<u8>, byte: u8) -> Vec<u8> {
        let extent = extent(sectors);
        let request = Request::with_data(op, extent, vec![byte; extent.bytes()]);
        fillings(self.serve(request).data())
    }

    fn read(&self, sectors: Range<u8>) -> Vec<u8> {
        self.transfer(Op::Read, sectors, u8::MAX)
    }

    fn write(&self, sectors: Range<u8>, byte: u8) {
        self.transfer(Op::Write { fua: false }, sectors, byte);
    }

    fn clear(&self, how: Clear, sectors: Range<u8>) {
        self.serve(Request::new(Op::Clear { how, fua: false }, extent(sectors)));
    }

    fn flush(&self) {
        self.serve(Request::new(Op::Flush, Extent::default()));
    }

    fn store(&self, name: &str, value: &str) {
        block_on(control::store(&self.0, name, value)).unwrap();
    }

    fn on_disk(&self) -> Vec<u8> {
        fillings(&self.0.disk().contents())
    }

    fn job(&self, job: impl FnOnce(&Self) + Send + 'static) -> Job {
        let this = self.clone();
        Box::new(move || job(&this))
    }

    /// Flushes, checks that the cache and the disk agree on the first two pages, and removes the cache. Returns the
    /// fill byte of each sector of those pages.
    fn finish(self) -> Vec<u8> {
        self.flush();
        assert_eq!(self.0.stat(Stat::DirtyPages), 0);
        let cached = self.read(0..16);
        assert_eq!(cached, self.on_disk()[..16]);
        block_on(control::remove(self.0));
        cached
    }
}

#[test]
fn hits_against_eviction_and_reuse() {
    explore(80, || {
        let it = Fixture::new("writeback", 1);
        it.read(0..8);
        race([
            it.job(|it| (0..12).for_each(|_| assert_eq!(it.read(2..4), old(2..4)))),
            it.job(|it| {
                for sectors in [8..16, 0..4, 16..24] {
                    assert_eq!(it.read(sectors.clone()), old(sectors));
                }
            }),
            it.job(|it| it.write(4..6, 1)),
        ]);
        assert_eq!(it.finish(), [old(0..4), vec![1; 2], old(6..16)].concat());
    });
}

/// Most scheduling steps belong to the hits, so a hit is often preempted between looking up its page and taking a
/// reference to it.
#[test]
fn a_hit_is_overtaken_by_the_reuse_of_its_page() {
    explore(100, || {
        let it = Fixture::new("writethrough", 2);
        it.read(0..8);
        race([
            it.job(|it| (0..40).for_each(|_| assert_eq!(it.read(2..3), old(2..3)))),
            it.job(|it| {
                it.store("drop", "1");
                assert_eq!(it.read(8..16), old(8..16));
            }),
        ]);
        block_on(control::remove(it.0));
    });
}

/// This many reads are enough to mark a page as shared. Later reads of the page use hazard pointers.
const HOT: usize = 5;

#[test]
fn hazard_reads_against_writes() {
    explore(80, || {
        let it = Fixture::new("writeback", 2);
        it.write(0..8, 1);
        (0..HOT).for_each(|_| drop(it.read(0..8)));
        let is_whole = |seen: &[u8]| seen.iter().all(|byte| *byte == seen[0]);
        race([
            it.job(move |it| (0..8).for_each(|_| assert!(it.read(0..8).chunks(4).all(is_whole)))),
            it.job(|it| it.write(0..4, 2)),
            it.job(|it| it.write(4..8, 3)),
        ]);
        assert_eq!(it.finish()[..8], [2, 2, 2, 2, 3, 3, 3, 3]);
    });
}

#[test]
fn hazard_reads_against_eviction_and_reuse() {
    explore(100, || {
        let it = Fixture::new("writethrough", 2);
        (0..HOT).for_each(|_| drop(it.read(0..8)));
        race([
            it.job(|it| (0..20).for_each(|_| assert_eq!(it.read(0..8), old(0..8)))),
            it.job(|it| {
                it.store("drop", "1");
                (0..HOT).for_each(|_| assert_eq!(it.read(8..16), old(8..16)));
            }),
        ]);
        block_on(control::remove(it.0));
    });
}

#[test]
fn hits_against_giving_pages_back() {
    explore(40, || {
        let it = Fixture::new("writeback", 2);
        it.read(0..16);
        race([
            it.job(|it| (0..4).for_each(|_| assert_eq!(it.read(6..10), old(6..10)))),
            it.job(|it| it.write(0..2, 1)),
            it.job(|it| it.store("drop", "1")),
        ]);
        assert_eq!(it.finish(), [vec![1; 2], old(2..16)].concat());
    });
}

#[test]
fn write_against_destage() {
    explore(80, || {
        let (it, completed) = (Fixture::new("writeback", 4), Arc::new(AtomicU8::new(1)));
        it.write(0..8, 1);
        let progress = completed.clone();
        race([
            it.job(move |it| {
                for version in 2..=6 {
                    it.write(0..2, version);
                    progress.store(version, Relaxed);
                }
            }),
            it.job(move |it| {
                for _ in 0..2 {
                    let covered = completed.load(Relaxed);
                    it.flush();
                    assert!((covered..OLD).contains(&it.on_disk()[0]));
                }
            }),
            it.job(|it| it.write(4..5, 9)),
        ]);
        assert_eq!(it.finish()[..8], [6, 6, 1, 1, 9, 1, 1, 1]);
    });
}

#[test]
fn write_against_leaving_write_back() {
    explore(40, || {
        let it = Fixture::new("writeback", 4);
        it.read(0..8);
        race([
            it.job(|it| (1..=4).for_each(|version| it.write(0..2, version))),
            it.job(|it| it.store("mode", "writethrough")),
        ]);
        assert_eq!(it.on_disk()[..2], [4, 4]);
        it.finish();
    });
}

#[test]
fn fill_against_write_and_discard() {
    explore(80, || {
        let it = Fixture::new("writeback", 4);
        it.write(0..1, 1);
        race([
            it.job(|it| {
                let seen = it.read(0..8);
                assert!(
                    seen[..3] == [1, OLD + 1, OLD + 2] || seen[..3] == [3; 3],
                    "{seen:?}"
                );
                assert!(seen[3..5] == old(3..5) || seen[3..5] == [0; 2], "{seen:?}");
            }),
            it.job(|it| {
                it.write(0..3, 3);
                assert_eq!(it.read(0..3), [3; 3]);
            }),
            it.job(|it| {
                it.clear(Clear::Zero, 3..5);
                assert_eq!(it.read(3..5), [0; 2]);
                it.clear(Clear::Discard, 7..9);
            }),
        ]);
        assert_eq!(it.finish()[..7], [3, 3, 3, 0, 0, OLD + 5, OLD + 6]);
    });
}

#[test]
fn overlapping_writes_do_not_mix() {
    explore(80, || {
        let it = Fixture::new("writeback", 4);
        it.write(6..10, 1);
        let is_whole = |seen: &[u8]| seen.iter().all(|byte| *byte == seen[0]);
        race([
            it.job(|it| it.write(6..10, 2)),
            it.job(|it| it.write(6..10, 3)),
            it.job(move |it| {
                // A read that has to wait may copy its two pages at different times, so check each page separately.
                (0..3).for_each(|_| assert!(it.read(6..10).chunks(2).all(is_whole)));
            }),
        ]);
        let last = it.finish();
        assert!(is_whole(&last[6..10]) && last[6] != 1, "{last:?}");
    });
}

/// The read bypasses the cache and spans a dirty page, which may be destaged and evicted before the disk read
/// completes.
#[test]
fn bypass_across_a_dirty_page_against_its_eviction() {
    explore(80, || {
        let it = Fixture::new("writeback", 4);
        it.write(8..16, 1);
        it.store("sequential_cutoff", "4K");
        race([
            it.job(|it| {
                assert_eq!(
                    it.read(0..24),
                    [old(0..8), vec![1; 8], old(16..24)].concat()
                )
            }),
            it.job(|it| {
                it.flush();
                it.store("drop", "1");
            }),
        ]);
        it.finish();
    });
}

#[test]
fn new_pages_against_each_other() {
    explore(80, || {
        let it = Fixture::new("writethrough", 4);
        it.read(16..24);
        race([
            it.job(|it| {
                let seen = it.read(0..8);
                assert!(seen == old(0..8) || seen == [1; 8], "{seen:?}");
            }),
            it.job(|it| {
                it.write(0..8, 1);
                assert_eq!(it.read(0..8), [1; 8]);
            }),
        ]);
        assert_eq!(it.finish()[..8], [1; 8]);
    });
}
