// SPDX-License-Identifier: GPL-2.0

//! The attributes that decide what is kept: the policy, pins and warming.

use super::{parse, Names, ValueKind, READ_ONLY, WRITE_ONLY};
use crate::device::Device;
use crate::error::Result;
use crate::mem::Vec;
use crate::platform::{Disk, Platform};
use crate::policy;
use crate::range_set::RangeSet;
use crate::sync::atomic::Ordering::Relaxed;
use crate::text::{choice, line, Choice, Out};
use crate::units::{Extent, PageNo, PAGE_SIZE, SECTOR_SIZE};
use core::ops::Range;

const PAGE_BYTES: u64 = PAGE_SIZE as u64;

choice! {
    pub(super) enum Name {
        Policy = "policy",
        Region = "hotspot_region",
        History = "hotspot_history",
        Trigger = "hotspot_trigger",
        Margin = "hotspot_margin",
        Pin = "pin",
        Unpin = "unpin",
        PinnedBytes = "pinned_bytes",
        Extents = "extents",
        Warm = "warm",
        HitCurve = "hit_curve",
        MissCauses = "miss_causes",
    }
}

impl Names for Name {
    const READ_ONLY: &'static [Self] = &[Self::PinnedBytes, Self::MissCauses];
    const WRITE_ONLY: &'static [Self] = &[Self::Unpin, Self::Warm];
    const PRIVATE: &'static [Self] = &[Self::Pin, Self::Extents];
    const SETTINGS: &'static [(Self, ValueKind)] = &[
        (Self::Policy, ValueKind::Choice(policy::Name::NAMES)),
        (Self::Region, ValueKind::Bytes),
        (Self::History, ValueKind::Number),
        (Self::Trigger, ValueKind::Number),
        (Self::Margin, ValueKind::Number),
    ];
    const POOL_WIDE: &'static [Self] = &[
        Self::Policy,
        Self::Region,
        Self::History,
        Self::Trigger,
        Self::Margin,
    ];
}

pub(super) async fn show<P: Platform>(device: &Device<P>, name: Name, out: Out<'_>) -> Result {
    let settings = || async { device.pool().manager.lock().await.retention.settings };
    let number = match name {
        Name::Policy => return Ok(settings().await.name.show(out)?),
        Name::Region => settings().await.hotspot.region * PAGE_BYTES,
        Name::History => settings().await.hotspot.history,
        Name::Trigger => settings().await.hotspot.trigger,
        Name::Margin => settings().await.hotspot.margin,
        Name::PinnedBytes => device.store.pinned_pages() * PAGE_BYTES,
        Name::Pin => return show_pins(device, out),
        Name::Extents => return show_extents(device, out).await,
        Name::HitCurve => return show_curve(device, out).await,
        Name::MissCauses => return show_causes(device, out).await,
        Name::Unpin | Name::Warm => return Err(WRITE_ONLY),
    };
    Ok(writeln!(out, "{number}")?)
}

/// Writes `pages` as a line of bytes, unless they are beyond the disk or the line does not fit.
fn show_range<P: Platform>(device: &Device<P>, pages: Range<u64>, out: Out<'_>) -> bool {
    let extent = Extent::of_pages(pages).within(Extent::between(0, device.store.disk.sectors()));
    let offset = extent.start() * SECTOR_SIZE as u64;
    !extent.is_empty() && line(out, format_args!("{offset} {}", extent.bytes()))
}

fn show_pins<P: Platform>(device: &Device<P>, out: Out<'_>) -> Result {
    let mut pins = core::iter::successors(device.store.next_pin(0), |run| {
        device.store.next_pin(run.end)
    });
    pins.all(|pages| show_range(device, pages, out));
    Ok(())
}

async fn show_extents<P: Platform>(device: &Device<P>, out: Out<'_>) -> Result {
    let mut from = device.extents_from.load(Relaxed);
    while let Some(pages) = device.next_extent(PageNo(from)).await {
        from = pages.end;
        if !show_range(device, pages, out) {
            break;
        }
    }
    Ok(())
}

async fn show_curve<P: Platform>(device: &Device<P>, out: Out<'_>) -> Result {
    device.pool().catch_up().await;
    let manager = device.pool().manager.lock().await;
    for (pages, ratio) in manager.retention.curve.points() {
        let (bytes, whole, fraction) = (pages * PAGE_BYTES, ratio / 10_000, ratio % 10_000);
        line(out, format_args!("{bytes} {whole}.{fraction:04}"));
    }
    Ok(())
}

async fn show_causes<P: Platform>(device: &Device<P>, out: Out<'_>) -> Result {
    device.pool().catch_up().await;
    let manager = device.pool().manager.lock().await;
    if let Some(causes) = manager.causes(&device.store) {
        for (cause, pages) in causes.counts() {
            line(out, format_args!("{} {pages}", cause.name()));
        }
    }
    Ok(())
}

pub(super) async fn store<P: Platform>(device: &Device<P>, name: Name, text: &str) -> Result {
    match name {
        Name::Policy => {
            let name = Choice::parse(text)?;
            device
                .pool()
                .tune_policy(|settings| settings.name = name)
                .await
        }
        Name::Region => {
            let pages = match parse::size(text)? {
                0 => 0,
                bytes => {
                    parse::power_of_two(bytes, PAGE_BYTES..=1 << 40, "a region is 4K to 1T, or 0")?
                        / PAGE_BYTES
                }
            };
            device
                .pool()
                .tune_policy(|settings| settings.hotspot.region = pages)
                .await
        }
        Name::History => {
            let history = parse::number(text, 0..=1 << 20, "the history is at most 1048576")?;
            device
                .pool()
                .tune_policy(|settings| settings.hotspot.history = history)
                .await
        }
        Name::Trigger => {
            let trigger = parse::number(text, 1..=1 << 20, "the trigger is 1 to 1048576")?;
            device
                .pool()
                .tune_policy(|settings| settings.hotspot.trigger = trigger)
                .await
        }
        Name::Margin => {
            let margin = parse::number(text, 0..=100, "the margin is at most 100")?;
            device
                .pool()
                .tune_policy(|settings| settings.hotspot.margin = margin)
                .await
        }
        Name::Pin => {
            device
                .pin(&RangeSet::of(pages(device, text)?.iter().cloned())?)
                .await
        }
        Name::Unpin => {
            device
                .unpin(&RangeSet::of(pages(device, text)?.iter().cloned())?)
                .await
        }
        Name::Warm => device.warm(pages(device, text)?.iter().cloned()).await,
        Name::Extents => {
            // Rounding up lets a reader go on from the end of a disk with a partial last page.
            let page = parse::size(text)?.div_ceil(PAGE_BYTES);
            device.extents_from.store(page, Relaxed);
            Ok(())
        }
        Name::HitCurve => {
            parse::number(text, 0..=0, "write 0")?;
            device.pool().catch_up().await;
            let mut manager = device.pool().manager.lock().await;
            manager.retention.restart_curve()?;
            manager.restart_causes();
            Ok(())
        }
        Name::PinnedBytes | Name::MissCauses => Err(READ_ONLY),
    }
}

/// The page numbers of `OFFSET LENGTH` lines.
pub(super) fn pages<P: Platform>(device: &Device<P>, text: &str) -> Result<Vec<P, Range<u64>>> {
    let mut pages = Vec::new();
    for extent in parse::ranges(text, device.store.disk.sectors()) {
        pages.push(extent?.pages())?;
    }
    Ok(pages)
}
