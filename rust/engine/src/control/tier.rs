// SPDX-License-Identifier: GPL-2.0

//! The attributes of the tier.

use super::{parse, Names, ValueKind, READ_ONLY, WRITE_ONLY};
use crate::device::Device;
use crate::error::Result;
use crate::platform::Platform;
use crate::text::{choice, Choice, Out};
use crate::tier::{Admit, Persistence, Tier};
use crate::units::{MILLISECOND, SECTOR_SIZE};

choice! {
    pub(super) enum Name {
        Add = "tier_add",
        AddPersistent = "tier_add_persistent",
        Remove = "tier_remove",
        Devices = "tiers",
        Media = "tier_media",
        Unchecked = "tier_unchecked",
        Admit = "tier_admit",
        DailyWrites = "tier_daily_writes",
        Cutoff = "tier_cutoff",
        Deadline = "tier_deadline_ms",
    }
}

impl Names for Name {
    const READ_ONLY: &'static [Self] = &[Self::Devices, Self::Media, Self::Unchecked];
    const WRITE_ONLY: &'static [Self] = &[Self::Add, Self::AddPersistent, Self::Remove];
    const SETTINGS: &'static [(Self, ValueKind)] = &[
        (Self::Cutoff, ValueKind::Bytes),
        (Self::Deadline, ValueKind::Milliseconds),
        (Self::Admit, ValueKind::Choice(Admit::NAMES)),
        (Self::DailyWrites, ValueKind::Bytes),
    ];
}

pub(super) fn show<P: Platform>(device: &Device<P>, name: Name, out: Out<'_>) -> Result {
    let tier = &device.tier;
    match name {
        Name::Devices => tier.show(out),
        Name::Cutoff => writeln!(out, "{}", tier.cutoff().saturating_mul(SECTOR_SIZE as u64))?,
        Name::Deadline => writeln!(out, "{}", tier.deadline() / MILLISECOND)?,
        Name::Media => tier.show_media(out),
        Name::Unchecked => writeln!(out, "{}", tier.unchecked())?,
        Name::Admit => tier.settings().admit.show(out)?,
        Name::DailyWrites => writeln!(out, "{}", tier.settings().daily_bytes)?,
        Name::Add | Name::AddPersistent | Name::Remove => return Err(WRITE_ONLY),
    }
    Ok(())
}

pub(super) async fn store<P: Platform>(device: &Device<P>, name: Name, text: &str) -> Result {
    let tier = &device.tier;
    match name {
        Name::Add => Tier::add(tier, parse::path(text)?, Persistence::Volatile).await?,
        Name::AddPersistent => {
            Tier::add(
                tier,
                parse::path(text)?,
                Persistence::Persistent { trusted: None },
            )
            .await?
        }
        Name::Admit => Admit::parse(text)
            .map(|admit| tier.change_settings(|settings| settings.admit = admit))?,
        Name::DailyWrites => parse::size(text)
            .map(|bytes| tier.change_settings(|settings| settings.daily_bytes = bytes))?,
        Name::Remove => tier.remove(parse::path(text)?).await?,
        Name::Cutoff => tier.set_cutoff(parse::size(text)?.div_ceil(SECTOR_SIZE as u64)),
        Name::Deadline => tier.set_deadline(parse::timeout(text)?),
        Name::Devices | Name::Media | Name::Unchecked => return Err(READ_ONLY),
    }
    Ok(())
}
