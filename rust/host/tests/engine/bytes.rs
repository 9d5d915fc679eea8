// SPDX-License-Identifier: GPL-2.0

//! Compares the whole cache with a plain array of bytes, one request at a time.

use crate::seeds::{self, pick};
use rcache_engine::platform::{Clear, Op};
use rcache_engine::units::{Extent, MAX_TRANSFER_SECTORS, SECOND, SECTOR_SIZE};
use rcache_engine::Stat;
use rcache_host::sim::{chance, up_to};
use rcache_host::single_thread::{self, SingleThread};
use rcache_host::{control, executor, ram::RamDisk, serve, Request};

const MODES: [&str; 4] = ["writeback", "writethrough", "writearound", "passthrough"];

async fn exercise(noise: &[u8]) {
    let any_data = |bytes: usize| noise[fastrand::usize(..noise.len() - bytes)..][..bytes].to_vec();
    let sectors = fastrand::u64(3000..6000);
    let mut array = any_data(sectors as usize * SECTOR_SIZE);
    let options = format!("size=1M mode={}", pick(&MODES[..2]));
    let cache = control::create::<SingleThread>(RamDisk::holding(array.clone()), &options);
    let (cache, mut pages_read) = (cache.await.unwrap(), 0);
    for _ in 0..400 {
        let start = pick(&[up_to(sectors - 1), fastrand::u64(..sectors)]);
        let extent = Extent::between(
            start,
            sectors.min(start + 1 + up_to(MAX_TRANSFER_SECTORS - 1)),
        );
        let (bytes, fua) = (
            &mut array[start as usize * SECTOR_SIZE..][..extent.bytes()],
            chance(0.1),
        );
        match fastrand::u32(..100) {
            0 => control::store(&cache, "mode", pick(&MODES)).await.unwrap(),
            1 => executor::sleep(up_to(60 * SECOND)).await,
            2 => {
                serve(&cache, &Request::new(Op::Flush, extent))
                    .await
                    .unwrap();
                assert!(cache.disk().contents() == array, "a flush left data behind");
            }
            3..10 => {
                bytes.fill(0);
                let zeroing = Request::new(
                    Op::Clear {
                        how: Clear::Zero,
                        fua,
                    },
                    extent,
                );
                serve(&cache, &zeroing).await.unwrap();
            }
            10..50 => {
                let mut write =
                    Request::with_data(Op::Write { fua }, extent, any_data(bytes.len()));
                serve(&cache, &write).await.unwrap();
                bytes.copy_from_slice(write.data());
            }
            _ => {
                let mut read = Request::with_data(Op::Read, extent, any_data(bytes.len()));
                serve(&cache, &read).await.unwrap();
                assert!(read.data() == bytes, "{extent:?} reads wrong");
                pages_read += extent.page_count();
            }
        }
        assert!(cache.stat(Stat::CachedPages) <= 256);
    }
    assert_eq!(
        cache.stat(Stat::ReadHits) + cache.stat(Stat::ReadMisses),
        pages_read
    );
    control::remove(cache.clone()).await;
    assert!(cache.disk().contents() == array, "removal left data behind");
}

#[test]
fn the_cache_behaves_like_an_array() {
    let mut noise = vec![0; 4 << 20];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    // SAFETY: No engine object leaves this thread.
    seeds::each(60, |_| unsafe { single_thread::run(exercise(&noise)) });
}
