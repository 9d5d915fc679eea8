// SPDX-License-Identifier: GPL-2.0

//! Parses the options that are written to the `create` file in sysfs.

use super::parse;
use crate::device::Options;
use crate::error::{Kind, Result};
use crate::fencing::Recover;
use crate::text::{choice, Choice};

choice! {
    enum Name {
        Backing = "backing",
        Size = "size",
        Id = "id",
        Pool = "pool",
        Mode = "mode",
        Policy = "policy",
        Prefetch = "prefetch",
        Mirror = "mirror",
        MirrorSync = "mirror_sync",
        Recover = "recover",
        Reservations = "reservations",
        PersistentTiers = "persistent_tiers",
        UnwrittenSince = "unwritten_since",
    }
}

impl<'a> Options<'a> {
    /// The highest `id`.
    pub const MAX_ID: u32 = 4095;

    /// Parses `key=value` pairs that are separated by whitespace.
    pub fn parse(text: &'a str) -> Result<Self> {
        let (mut options, mut seen) = (Self::default(), 0u32);
        for pair in text.split_whitespace() {
            let (name, value) = pair
                .split_once('=')
                .filter(|(_, value)| !value.is_empty())
                .ok_or(Kind::Invalid.because("expected key=value"))?;
            let name = Name::parse(name)?;
            if seen & (1 << name as u32) != 0 {
                return Err(Kind::Invalid.because("a key is given twice"));
            }
            seen |= 1 << name as u32;
            options.set(name, value)?;
        }
        let refuse = |cause| Err(Kind::Invalid.because(cause));
        match options {
            Self { backing: "", .. } => refuse("backing= is missing"),
            Self {
                size: None,
                pool: None,
                ..
            } => refuse("size= is missing"),
            Self {
                mirror: None,
                recover,
                ..
            } if recover != Recover::No => refuse("recover= needs mirror="),
            _ => Ok(options),
        }
    }

    fn set(&mut self, name: Name, value: &'a str) -> Result {
        match name {
            Name::Backing => self.backing = value,
            Name::Size => self.size = Some(parse::size(value)?),
            Name::Id => {
                self.id = Some(
                    parse::number(value, 0..=Self::MAX_ID.into(), "id is at most 4095")? as u32,
                )
            }
            Name::Pool => self.pool = Some(pool_name(value)?),
            Name::Mode => self.mode = Choice::parse(value)?,
            Name::Policy => self.policy = Some(Choice::parse(value)?),
            Name::Prefetch => self.prefetch = Some(Choice::parse(value)?),
            Name::Mirror => self.mirror = Some(value).filter(|path| *path != "none"),
            Name::MirrorSync => self.mirror_sync = Choice::parse(value)?,
            Name::PersistentTiers => self.persistent_tiers = value,
            Name::UnwrittenSince => {
                self.trusted_stop = Some(parse::number(value, 0..=u64::MAX, "a stop has 64 bits")?)
            }
            Name::Recover => self.recover = Choice::parse(value)?,
            Name::Reservations => self.reservations = Choice::parse(value)?,
        }
        Ok(())
    }
}

fn pool_name(name: &str) -> Result<&str> {
    let allowed = |c: u8| c.is_ascii_alphanumeric() || b"-_.".contains(&c);
    match name.len() <= crate::pool::MAX_NAME && name.bytes().all(allowed) {
        true => Ok(name),
        false => {
            Err(Kind::Invalid
                .because("a pool's name has up to 31 letters, digits, '-', '_' and '.'"))
        }
    }
}
