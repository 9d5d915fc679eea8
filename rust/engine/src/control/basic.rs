// SPDX-License-Identifier: GPL-2.0

//! The attributes of the cache itself: mode, size and dirty data.

use super::{parse, Names, ValueKind, READ_ONLY, WRITE_ONLY};
use crate::device::Device;
use crate::error::{Kind, Result};
use crate::platform::{Disk, Platform};
use crate::pool::Watermarks;
use crate::store::Mode;
use crate::sync::atomic::Ordering::Relaxed;
use crate::text::{choice, Choice, Out};
use crate::units::{MILLISECOND, PAGE_SIZE, SECTOR_SIZE};

choice! {
    pub(super) enum Name {
        Backing = "backing",
        Pool = "pool",
        State = "state",
        BadSectors = "bad_sectors",
        Mode = "mode",
        Size = "size",
        SizeFloor = "size_floor",
        SizeLimit = "size_limit",
        Shortfall = "shortfall",
        SequentialCutoff = "sequential_cutoff",
        Streams = "streams",
        DirtyHigh = "dirty_high",
        DirtyLow = "dirty_low",
        DirtyExpire = "dirty_expire_ms",
        DirtyDrain = "dirty_drain_ms",
        WriteCache = "write_cache",
        Stall = "stall_ms",
        Flush = "flush",
        Drop = "drop",
        Freeze = "freeze",
    }
}

impl Names for Name {
    const READ_ONLY: &'static [Self] = &[
        Self::Backing,
        Self::Pool,
        Self::State,
        Self::BadSectors,
        Self::Streams,
        Self::SizeLimit,
        Self::Shortfall,
    ];
    const WRITE_ONLY: &'static [Self] = &[Self::Flush, Self::Drop];
    const PRIVATE: &'static [Self] = &[Self::BadSectors];
    const SETTINGS: &'static [(Self, ValueKind)] = &[
        (Self::Size, ValueKind::Memory),
        (Self::SizeFloor, ValueKind::Memory),
        (Self::Mode, ValueKind::Choice(Mode::NAMES)),
        (
            Self::WriteCache,
            ValueKind::Choice(&["write back", "write through"]),
        ),
        (Self::SequentialCutoff, ValueKind::Bytes),
        (Self::DirtyHigh, ValueKind::Percent),
        (Self::DirtyLow, ValueKind::Percent),
        (Self::DirtyExpire, ValueKind::Milliseconds),
        (Self::DirtyDrain, ValueKind::Milliseconds),
        (Self::Stall, ValueKind::Milliseconds),
    ];
    const TAKE_AUTO: &'static [Self] = &[Self::SequentialCutoff, Self::DirtyDrain];
    const POOL_WIDE: &'static [Self] =
        &[Self::Size, Self::SizeFloor, Self::DirtyHigh, Self::DirtyLow];
}

pub(super) fn show<P: Platform>(device: &Device<P>, name: Name, out: Out<'_>) -> Result {
    let (sizes, now) = (device.pool().sizes(), device.store.io_state.get());
    Ok(match name {
        Name::Backing => device.store.disk.name(out).and_then(|()| writeln!(out)),
        Name::Pool => writeln!(out, "{}", device.pool().name()),
        Name::State => writeln!(out, "{}", device.health().name()),
        Name::BadSectors => (device.destager.bad_sectors().ranges()).try_for_each(|range| {
            writeln!(
                out,
                "{} {}",
                range.start() * SECTOR_SIZE as u64,
                range.bytes()
            )
        }),
        Name::Mode => now.mode.show(out),
        Name::Size => writeln!(out, "{}", sizes.size * PAGE_SIZE as u64),
        Name::SizeLimit => writeln!(out, "{}", sizes.limit * PAGE_SIZE as u64),
        Name::Shortfall => writeln!(out, "{}", sizes.shortfall::<P>().name()),
        Name::SizeFloor => writeln!(out, "{}", sizes.floor() * PAGE_SIZE as u64),
        Name::SequentialCutoff => match device.store.streams.cutoff() {
            None => writeln!(out, "auto"),
            Some(sectors) => writeln!(out, "{}", sectors.saturating_mul(SECTOR_SIZE as u64)),
        },
        Name::Streams => match device.store.streams.cutoff() {
            None => writeln!(out, "judged"),
            Some(0) => writeln!(out, "kept"),
            Some(_) => writeln!(out, "cut-off"),
        },
        Name::DirtyHigh => writeln!(out, "{}", sizes.watermarks.high),
        Name::DirtyLow => writeln!(out, "{}", sizes.watermarks.low),
        Name::DirtyExpire => writeln!(out, "{}", device.destager.expiry() / MILLISECOND),
        Name::DirtyDrain => writeln!(out, "{}", device.destager.drain_limit() / MILLISECOND),
        Name::WriteCache if now.write_cache => writeln!(out, "write back"),
        Name::WriteCache => writeln!(out, "write through"),
        Name::Stall => writeln!(out, "{}", device.stall.limit() / MILLISECOND),
        Name::Freeze => writeln!(out, "{}", device.operator_freezes.load(Relaxed)),
        Name::Flush | Name::Drop => return Err(WRITE_ONLY),
    }?)
}

pub(super) async fn store<P: Platform>(device: &Device<P>, name: Name, text: &str) -> Result {
    let percent = || parse::number(text, 0..=100, "a percentage is at most 100");
    let time = || {
        parse::number(text, 0..=u32::MAX.into(), "a time is at most 4294967295 ms")
            .map(|ms| ms * MILLISECOND)
    };
    match name {
        Name::SizeLimit | Name::Shortfall | Name::BadSectors => return Err(READ_ONLY),
        Name::Backing | Name::Pool | Name::State | Name::Streams => return Err(READ_ONLY),
        Name::Mode => device.set_mode(Choice::parse(text)?).await?,
        Name::Size => device.pool().resize(parse::size(text)?).await?,
        Name::SizeFloor => device.pool().set_floor(parse::size(text)?)?,
        Name::SequentialCutoff if text == "auto" => device.store.streams.set_cutoff(None),
        Name::SequentialCutoff => {
            let sectors = parse::size(text)?.div_ceil(SECTOR_SIZE as u64);
            device.store.streams.set_cutoff(Some(sectors));
        }
        Name::DirtyHigh => {
            let high = percent()?;
            device.pool().change_sizes(|sizes| {
                sizes.watermarks = Watermarks {
                    high,
                    low: sizes.watermarks.low.min(high),
                }
            });
        }
        Name::DirtyLow => {
            let low = percent()?;
            device.pool().change_sizes(|sizes| {
                sizes.watermarks = Watermarks {
                    high: sizes.watermarks.high.max(low),
                    low,
                }
            });
        }
        Name::DirtyExpire => device.destager.set_expiry(time()?),
        Name::DirtyDrain if text == "auto" => device.destager.set_drain_limit(None),
        Name::DirtyDrain => device.destager.set_drain_limit(Some(time()?)),
        // These are the words of the block layer's own file.
        Name::WriteCache => match text {
            "write back" => device.set_write_cache(true).await?,
            "write through" | "none" => device.set_write_cache(false).await?,
            _ => return Err(Kind::Invalid.because("expected \"write back\" or \"write through\"")),
        },
        Name::Stall => {
            let ms = parse::number(text, 1..=3_600_000, "a stall is from 1 to 3600000 ms")?;
            device.stall.set_limit(ms * MILLISECOND);
        }
        Name::Flush => {
            parse::trigger(text)?;
            device.sync().await?;
            // The data is on the backing device, whatever has become of the mirror.
            let _ = device.mirror.checkpoint().await;
        }
        Name::Freeze => match parse::number(text, 0..=1, "write 1 to freeze, or 0 to thaw")? {
            1 => device.freeze_for_operator().await?,
            _ => device.thaw_for_operator()?,
        },
        Name::Drop => {
            parse::trigger(text)?;
            device.drop_clean(false).await;
        }
    }
    Ok(())
}
