// SPDX-License-Identifier: GPL-2.0

//! Tests hits, misses, evictions and destaging on real threads, where RCU read-side sections really run concurrently.

use crate::seeds::{self, pick};
use rcache_engine::platform::Op;
use rcache_engine::units::{Extent, SECTOR_SIZE};
use rcache_engine::Stat;
use rcache_host::control::{self, Cache};
use rcache_host::sim::{chance, up_to, Sector};
use rcache_host::threads::{block_on, Threads};
use rcache_host::{ram::RamDisk, serve, Request};
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

const CLIENTS: u64 = 3;
/// The size of a test block. With 3 sectors, several blocks share a page, and some blocks span two pages. Only one
/// client writes to each block.
const BLOCK_SECTORS: u64 = 3;
const BLOCKS: u64 = 1500;

fn transfer(cache: &Cache<Threads>, op: Op, block: u64, word: u64) -> Vec<Sector> {
    let extent = Extent::between(block * BLOCK_SECTORS, (block + 1) * BLOCK_SECTORS);
    let mut request = Request::with_data(op, extent, word.to_le_bytes().repeat(extent.bytes() / 8));
    block_on(serve(cache, &request)).unwrap();
    Vec::from_iter(request.data().chunks(SECTOR_SIZE).map(Sector::of))
}

/// Reads random blocks, and writes those that belong to client `own`. `words` holds the value of each block's last
/// completed write: the block number in the upper 32 bits, and a version in the lower 32.
fn client(cache: &Cache<Threads>, words: &[AtomicU64], own: u64) {
    for _ in 0..20_000 {
        let block = up_to(BLOCKS - 1);
        let word = &words[block as usize];
        let before = word.load(Ordering::Acquire);
        if block % CLIENTS == own && chance(0.7) {
            transfer(cache, Op::Write { fua: false }, block, before + 1);
            word.store(before + 1, Ordering::Release);
        } else {
            let found = transfer(cache, Op::Read, block, u64::MAX);
            let possible = before..=word.load(Ordering::Acquire) + 1;
            let is_right =
                |sector: &Sector| matches!(sector, Sector::Filled(word) if possible.contains(word));
            assert!(
                found.iter().all(is_right),
                "{found:?} is not in {possible:x?}"
            );
        }
    }
}

#[test]
fn concurrent_requests_see_the_last_write() {
    seeds::each(2, |seed| {
        let words = Vec::from_iter((0..BLOCKS).map(|block| AtomicU64::new(block << 32)));
        let image = || {
            let block = |word: &AtomicU64| word.load(Ordering::Acquire).to_le_bytes().repeat(192);
            Vec::from_iter(words.iter().flat_map(block))
        };
        let cache = control::create::<Threads>(RamDisk::holding(image()), "size=1M mode=writeback");
        let cache = block_on(cache).unwrap();
        thread::scope(|scope| {
            let (cache, words) = (&cache, &words);
            let clients = [0, 1, 2].map(|own| {
                scope.spawn(move || {
                    fastrand::seed(seed * CLIENTS + own);
                    client(cache, words, own);
                })
            });
            while !clients.iter().all(|client| client.is_finished()) {
                let (name, value) = pick(&[
                    ("flush", "1"),
                    ("drop", "1"),
                    ("size", "2M"),
                    ("size", "1M"),
                    ("mode", "writethrough"),
                    ("mode", "writeback"),
                    ("mode", "writeback"),
                ]);
                block_on(control::store(cache, name, value)).unwrap();
                thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        block_on(control::remove(cache.clone()));
        assert!(cache.stat(Stat::ReadHits) != 0 && cache.stat(Stat::Destaged) != 0);
        assert!(
            cache.disk().contents() == image(),
            "removal left data behind"
        );
    });
}
