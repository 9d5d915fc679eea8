// SPDX-License-Identifier: GPL-2.0

//! The attributes of the mirror.

use super::{parse, Names, ValueKind, READ_ONLY, WRITE_ONLY};
use crate::device::Device;
use crate::error::Result;
use crate::fencing::Recover;
use crate::mirror::{Mirror, Sync};
use crate::platform::{DiskName, Platform};
use crate::text::{choice, Choice, Out};
use crate::units::MILLISECOND;

choice! {
    pub(super) enum Name {
        Mirror = "mirror",
        Sync = "mirror_sync",
        State = "mirror_state",
        Timeout = "mirror_timeout_ms",
        Hold = "mirror_hold_ms",
        Generation = "mirror_generation",
        Release = "mirror_release",
        Renew = "mirror_renew",
        Fencing = "fencing",
    }
}

impl Names for Name {
    const READ_ONLY: &'static [Self] = &[Self::State, Self::Fencing, Self::Generation];
    const WRITE_ONLY: &'static [Self] = &[Self::Release];
    const SETTINGS: &'static [(Self, ValueKind)] = &[
        (Self::Sync, ValueKind::Choice(Sync::NAMES)),
        (Self::Timeout, ValueKind::Milliseconds),
        (Self::Hold, ValueKind::Milliseconds),
    ];
    const TAKE_AUTO: &'static [Self] = &[Self::Hold];
}

pub(super) fn show<P: Platform>(device: &Device<P>, name: Name, out: Out<'_>) -> Result {
    let (mirror, now) = (&device.mirror, device.store.io_state.get());
    Ok(match name {
        Name::Mirror => match mirror.aux() {
            Some(aux) => writeln!(out, "{}", DiskName::<P>(&aux.disk)),
            None => writeln!(out, "none"),
        },
        Name::Sync if mirror.is_synchronous() => Sync::Write.show(out),
        Name::Sync => Sync::Flush.show(out),
        Name::State => writeln!(out, "{}", now.mirror.name()),
        Name::Timeout => writeln!(out, "{}", mirror.timeout() / MILLISECOND),
        Name::Hold => writeln!(out, "{}", mirror.hold().unwrap_or(0) / MILLISECOND),
        Name::Renew => writeln!(out, "{}", u8::from(mirror.may_renew())),
        Name::Generation => writeln!(out, "{:016x}", mirror.generation()),
        Name::Fencing => match mirror.key().filter(|_| !now.fenced) {
            Some(key) => writeln!(out, "reservation {:#018x}", key.0),
            None => writeln!(out, "none"),
        },
        Name::Release => return Err(WRITE_ONLY),
    }?)
}

pub(super) async fn store<P: Platform>(device: &Device<P>, name: Name, text: &str) -> Result {
    let mirror = &device.mirror;
    match name {
        Name::Mirror if text == "none" => mirror.detach().await?,
        Name::Mirror => Mirror::attach(mirror, parse::path(text)?, Recover::No).await?,
        Name::Sync => mirror.set_sync(Choice::parse(text)?).await,
        Name::Timeout => mirror.set_timeout(parse::timeout(text)?),
        Name::Hold if text == "auto" => mirror.set_hold(None),
        Name::Hold => {
            let ms = parse::number(text, 0..=u32::MAX.into(), "a time is at most 4294967295 ms")?;
            mirror.set_hold(Some(ms * MILLISECOND));
        }
        Name::Renew => mirror.allow_renewal(parse::number(text, 0..=1, "write 0 or 1")? == 1)?,
        Name::Release => {
            let generation = u64::from_str_radix(text, 16)
                .ok()
                .filter(|_| text.len() == 16);
            if generation.is_none() {
                parse::trigger(text)?;
            }
            mirror.release(generation).await?;
        }
        Name::State | Name::Fencing | Name::Generation => return Err(READ_ONLY),
    }
    Ok(())
}
