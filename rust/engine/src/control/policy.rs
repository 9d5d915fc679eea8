// SPDX-License-Identifier: GPL-2.0

//! The attributes that decide what is cached: policy, pins and prefetch.

use super::{choice, Choice, Names, Options, Out};
use crate::{error::Result, platform::Platform, policy, prefetch, Device};

choice! {
    pub(super) enum Name {
        Policy = "policy",
        Prefetch = "prefetch",
    }
}

impl Names for Name {
    const READ_ONLY: &'static [Self] = &[];
    const WRITE_ONLY: &'static [Self] = &[];
}

impl<P: Platform> Device<P> {
    pub(crate) async fn apply_policy_options(&self, _options: &Options<'_>) -> Result {
        Ok(())
    }
}

pub(super) async fn show<P: Platform>(_device: &Device<P>, name: Name, out: Out<'_>) -> Result {
    Ok(match name {
        Name::Policy => policy::Name::Lru.show(out),
        Name::Prefetch => prefetch::Mode::Off.show(out),
    }?)
}

pub(super) async fn store<P: Platform>(_device: &Device<P>, name: Name, text: &str) -> Result {
    match name {
        Name::Policy => policy::Name::parse(text).map(drop),
        Name::Prefetch => prefetch::Mode::parse(text).map(drop),
    }
}
