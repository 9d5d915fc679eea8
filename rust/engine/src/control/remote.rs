// SPDX-License-Identifier: GPL-2.0

//! The attributes of the tier and the mirror.

use super::{choice, parse, Choice, DiskName, Names, Out, READ_ONLY, WRITE_ONLY};
use crate::error::{Kind, Result};
use crate::mirror::{Mirror, Recover, Sync};
use crate::units::{Nanos, MILLISECOND, SECTOR_SIZE};
use crate::{mem::Arc, platform::Platform, tier::Tier, Device};

choice! {
    pub(super) enum Name {
        TierAdd = "tier_add",
        TierRemove = "tier_remove",
        Tiers = "tiers",
        TierCutoff = "tier_cutoff",
        TierDeadline = "tier_deadline_ms",
        Mirror = "mirror",
        MirrorSync = "mirror_sync",
        MirrorState = "mirror_state",
        MirrorTimeout = "mirror_timeout_ms",
        MirrorRelease = "mirror_release",
        Fencing = "fencing",
    }
}

impl Names for Name {
    const READ_ONLY: &'static [Self] = &[Self::Tiers, Self::MirrorState, Self::Fencing];
    const WRITE_ONLY: &'static [Self] = &[Self::TierAdd, Self::TierRemove, Self::MirrorRelease];
}

pub(super) fn show<P: Platform>(device: &Device<P>, name: Name, out: Out<'_>) -> Result {
    let (tier, mirror, now) = (&device.tier, &device.mirror, device.gate.conditions());
    Ok(match name {
        Name::Tiers => {
            tier.show(out);
            Ok(())
        }
        Name::TierCutoff => writeln!(out, "{}", tier.cutoff().saturating_mul(SECTOR_SIZE as u64)),
        Name::TierDeadline => writeln!(out, "{}", tier.deadline() / MILLISECOND),
        Name::Mirror => match mirror.remote() {
            Some(remote) => writeln!(out, "{}", DiskName::<P>(&remote.disk)),
            None => writeln!(out, "none"),
        },
        Name::MirrorSync if mirror.is_synchronous() => Sync::Write.show(out),
        Name::MirrorSync => Sync::Flush.show(out),
        Name::MirrorState => writeln!(out, "{}", now.mirror.name()),
        Name::MirrorTimeout => writeln!(out, "{}", mirror.timeout() / MILLISECOND),
        Name::Fencing => match mirror.key().filter(|_| !now.fenced) {
            Some(key) => writeln!(out, "reservation {:#018x}", key.0),
            None => writeln!(out, "none"),
        },
        Name::TierAdd | Name::TierRemove | Name::MirrorRelease => return Err(WRITE_ONLY),
    }?)
}

pub(super) async fn store<P: Platform>(
    device: &Arc<P, Device<P>>,
    name: Name,
    text: &str,
) -> Result {
    let (tier, mirror) = (&device.tier, &device.mirror);
    let path = || {
        Some(text)
            .filter(|path| !path.is_empty())
            .ok_or(Kind::Invalid.because("expected a device's path"))
    };
    match name {
        Name::TierAdd => Tier::add(device, path()?).await?,
        Name::TierRemove => tier.remove(device, path()?).await?,
        Name::TierCutoff => tier.set_cutoff(parse::size(text)?.div_ceil(SECTOR_SIZE as u64)),
        Name::TierDeadline => tier.set_deadline(timeout(text)?),
        Name::Mirror if text == "none" => mirror.detach(device).await?,
        Name::Mirror => Mirror::attach(device, path()?, Recover::No).await?,
        Name::MirrorSync => mirror.set_sync(Choice::parse(text)?),
        Name::MirrorTimeout => mirror.set_timeout(timeout(text)?),
        Name::MirrorRelease => {
            parse::trigger(text)?;
            mirror.release(device).await?;
        }
        Name::Tiers | Name::MirrorState | Name::Fencing => return Err(READ_ONLY),
    }
    Ok(())
}

fn timeout(text: &str) -> Result<Nanos> {
    Ok(parse::number(text, 1..=600_000, "a time-out is from 1 to 600000 ms")? * MILLISECOND)
}
