// SPDX-License-Identifier: GPL-2.0

//! The attributes of the tier.

use super::{parse, Names, READ_ONLY, WRITE_ONLY};
use crate::device::Device;
use crate::error::Result;
use crate::platform::Platform;
use crate::text::{choice, Out};
use crate::tier::Tier;
use crate::units::{MILLISECOND, SECTOR_SIZE};

choice! {
    pub(super) enum Name {
        Add = "tier_add",
        Remove = "tier_remove",
        Members = "tiers",
        Cutoff = "tier_cutoff",
        Deadline = "tier_deadline_ms",
    }
}

impl Names for Name {
    const READ_ONLY: &'static [Self] = &[Self::Members];
    const WRITE_ONLY: &'static [Self] = &[Self::Add, Self::Remove];
}

pub(super) fn show<P: Platform>(device: &Device<P>, name: Name, out: Out<'_>) -> Result {
    let tier = &device.tier;
    match name {
        Name::Members => tier.show(out),
        Name::Cutoff => writeln!(out, "{}", tier.cutoff().saturating_mul(SECTOR_SIZE as u64))?,
        Name::Deadline => writeln!(out, "{}", tier.deadline() / MILLISECOND)?,
        Name::Add | Name::Remove => return Err(WRITE_ONLY),
    }
    Ok(())
}

pub(super) async fn store<P: Platform>(device: &Device<P>, name: Name, text: &str) -> Result {
    let tier = &device.tier;
    match name {
        Name::Add => Tier::add(tier, parse::path(text)?).await?,
        Name::Remove => tier.remove(parse::path(text)?).await?,
        Name::Cutoff => tier.set_cutoff(parse::size(text)?.div_ceil(SECTOR_SIZE as u64)),
        Name::Deadline => tier.set_deadline(parse::timeout(text)?),
        Name::Members => return Err(READ_ONLY),
    }
    Ok(())
}
