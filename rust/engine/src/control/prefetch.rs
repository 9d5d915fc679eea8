// SPDX-License-Identifier: GPL-2.0

//! The attributes of prefetch.

use super::{markov, parse, Names, ValueKind, WRITE_ONLY};
use crate::device::Device;
use crate::error::{Kind, Result};
use crate::platform::Platform;
use crate::prefetch::Mode;
use crate::store::ReadAhead;
use crate::sync::atomic::Ordering::Relaxed;
use crate::text::{choice, Choice, Out};
use crate::units::PAGE_SIZE;

const PAGE_BYTES: u64 = PAGE_SIZE as u64;
const MIB: u64 = 1 << 20;

choice! {
    pub(super) enum Name {
        Prefetch = "prefetch",
        Readahead = "readahead_max",
        Streams = "readahead_streams",
        Chunk = "markov_chunk",
        Cluster = "markov_cluster",
        Window = "markov_window",
        Depth = "markov_depth",
        Memory = "markov_memory",
        Rows = "markov_rows",
        Learn = "markov_learn",
    }
}

impl Names for Name {
    const READ_ONLY: &'static [Self] = &[];
    const WRITE_ONLY: &'static [Self] = &[Self::Learn];
    const PRIVATE: &'static [Self] = &[Self::Rows];
    const SETTINGS: &'static [(Self, ValueKind)] = &[
        (Self::Prefetch, ValueKind::Choice(Mode::NAMES)),
        (Self::Readahead, ValueKind::Bytes),
        (Self::Streams, ValueKind::Choice(ReadAhead::NAMES)),
        (Self::Chunk, ValueKind::Bytes),
        (Self::Cluster, ValueKind::Number),
        (Self::Window, ValueKind::Number),
        (Self::Depth, ValueKind::Number),
        (Self::Memory, ValueKind::Bytes),
    ];
}

pub(super) async fn show<P: Platform>(device: &Device<P>, name: Name, out: Out<'_>) -> Result {
    let settings = (device.pool()).with_predictor(&device.store, |predictor| predictor.settings());
    let settings = settings.await;
    let settings = settings.ok_or(Kind::NoDevice.because("the cache has been removed"))?;
    let number = match name {
        Name::Prefetch => return Ok(settings.mode.show(out)?),
        Name::Streams => return Ok(device.store.streams.read_ahead().show(out)?),
        Name::Readahead => settings.readahead * PAGE_BYTES,
        Name::Chunk => settings.chunk * PAGE_BYTES,
        Name::Cluster => settings.cluster,
        Name::Window => settings.window,
        Name::Depth => settings.depth,
        Name::Memory => settings.memory,
        Name::Rows => return markov::show(device, out).await,
        Name::Learn => return Err(WRITE_ONLY),
    };
    Ok(writeln!(out, "{number}")?)
}

pub(super) async fn store<P: Platform>(device: &Device<P>, name: Name, text: &str) -> Result {
    let (pool, store) = (device.pool(), &*device.store);
    match name {
        Name::Prefetch => {
            let mode = Choice::parse(text)?;
            pool.tune_prefetch(store, |settings| settings.mode = mode)
                .await;
        }
        Name::Readahead => {
            let bytes = parse::within(
                parse::size(text)?,
                PAGE_BYTES..=16 * MIB,
                "read-ahead is 4K to 16M",
            )?;
            pool.tune_prefetch(store, |settings| settings.readahead = bytes / PAGE_BYTES)
                .await;
        }
        Name::Streams => store.streams.set_read_ahead(Choice::parse(text)?),
        Name::Chunk => {
            let bytes = parse::power_of_two(
                parse::size(text)?,
                PAGE_BYTES..=2 * MIB,
                "a chunk is 4K to 2M",
            )?;
            pool.tune_prefetch(store, |settings| settings.chunk = bytes / PAGE_BYTES)
                .await;
        }
        Name::Cluster => {
            let expected = "a cluster has 1 to 1024 chunks";
            let chunks =
                parse::power_of_two(parse::number(text, 1..=1024, expected)?, 1..=1024, expected)?;
            pool.tune_prefetch(store, |settings| settings.cluster = chunks)
                .await;
        }
        Name::Window => {
            let chunks = parse::number(text, 0..=256, "a window has at most 256 chunks")?;
            pool.tune_prefetch(store, |settings| settings.window = chunks)
                .await;
        }
        Name::Depth => {
            let depth = parse::number(text, 1..=64, "the depth is 1 to 64")?;
            pool.tune_prefetch(store, |settings| settings.depth = depth)
                .await;
        }
        Name::Rows => {
            let index = parse::number(text, 0..=u64::MAX, "")?;
            device.rows_from.store(index, Relaxed);
        }
        Name::Learn => markov::learn(device, text).await?,
        Name::Memory => {
            let bytes = match parse::size(text)? {
                0 => 0,
                bytes => parse::within(
                    bytes,
                    MIB / 16..=1024 * MIB,
                    "the table's cap is 64K to 1G, or 0",
                )?,
            };
            pool.tune_prefetch(store, |settings| settings.memory = bytes)
                .await;
        }
    }
    Ok(())
}
