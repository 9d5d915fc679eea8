// SPDX-License-Identifier: GPL-2.0

//! A device's attributes, as text. The module shows them in sysfs, and the tests and the simulator
//! use the same names.
//!
//! [`show`] and [`store`] may be cancelled at any wait.

mod basic;
mod markov;
mod mirror;
mod options;
pub mod parse;
mod policy;
mod prefetch;
mod setting;
mod tier;
mod verify;

pub use crate::device::Options;
pub use setting::{Setting, ValueKind};

use crate::device::Device;
use crate::error::{Kind, Result};
use crate::platform::Platform;
use crate::store::Stat;
use crate::text::{Choice, Out};

const READ_ONLY: crate::error::Error = Kind::Invalid.because("this attribute is read only");
const WRITE_ONLY: crate::error::Error = Kind::Invalid.because("this attribute is write only");

/// The directory of an attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    /// `rcache/`
    Device,
    /// `rcache/stats/`
    Stats,
}

#[derive(Clone, Copy, Debug)]
enum Id {
    Basic(basic::Name),
    Policy(policy::Name),
    Prefetch(prefetch::Name),
    Tier(tier::Name),
    Mirror(mirror::Name),
    Verify(verify::Name),
    Stat(Stat),
}

/// One file of a device.
#[derive(Clone, Copy, Debug)]
pub struct Attribute {
    /// The file's name.
    pub name: &'static str,
    /// Its directory.
    pub group: Group,
    /// Whether [`show`] takes it.
    pub readable: bool,
    /// Whether it shows which blocks are used, so that only root may read it.
    pub private: bool,
    /// Whether [`store`] takes it.
    pub writable: bool,
    id: Id,
}

/// The names of one module's attributes.
trait Names: Choice {
    const READ_ONLY: &'static [Self];
    const WRITE_ONLY: &'static [Self];
    const PRIVATE: &'static [Self] = &[];
    /// The settings among them, in the order in which to write them.
    const SETTINGS: &'static [(Self, ValueKind)] = &[];
    const TAKE_AUTO: &'static [Self] = &[];
    const POOL_WIDE: &'static [Self] = &[];

    fn setting(index: usize) -> Option<Setting> {
        Self::SETTINGS.get(index).map(|(name, kind)| Setting {
            name: name.name(),
            kind: *kind,
            takes_auto: Self::TAKE_AUTO.contains(name),
            is_pool_wide: Self::POOL_WIDE.contains(name),
        })
    }

    fn attribute(id: fn(Self) -> Id, group: Group, index: usize) -> Option<Attribute> {
        Self::CHOICES.get(index).map(|name| Attribute {
            name: name.name(),
            group,
            readable: !Self::WRITE_ONLY.contains(name),
            private: Self::PRIVATE.contains(name),
            writable: !Self::READ_ONLY.contains(name),
            id: id(*name),
        })
    }
}

impl Names for Stat {
    const READ_ONLY: &'static [Self] = Self::ALL;
    const WRITE_ONLY: &'static [Self] = &[];
}

/// Every attribute.
pub fn attributes() -> impl Iterator<Item = Attribute> {
    // The type of a chain of iterators would make a symbol longer than the kernel allows.
    let tables: &[fn(usize) -> Option<Attribute>] = &[
        |index| Names::attribute(Id::Basic, Group::Device, index),
        |index| Names::attribute(Id::Policy, Group::Device, index),
        |index| Names::attribute(Id::Prefetch, Group::Device, index),
        |index| Names::attribute(Id::Tier, Group::Device, index),
        |index| Names::attribute(Id::Mirror, Group::Device, index),
        |index| Names::attribute(Id::Verify, Group::Device, index),
        |index| Names::attribute(Id::Stat, Group::Stats, index),
    ];
    tables.iter().flat_map(|table| (0..).map_while(table))
}

/// Every setting, in the order in which to write several.
pub fn settings() -> impl Iterator<Item = Setting> {
    let tables: &[fn(usize) -> Option<Setting>] = &[
        basic::Name::setting,
        policy::Name::setting,
        prefetch::Name::setting,
        tier::Name::setting,
        mirror::Name::setting,
    ];
    tables.iter().flat_map(|table| (0..).map_while(table))
}

impl Attribute {
    /// The attribute called `name`, in either group.
    pub fn named(name: &str) -> Result<Self> {
        let found = attributes().find(|attribute| attribute.name == name);
        found.ok_or(Kind::NotFound.because("no such attribute"))
    }
}

/// Writes the value of `attribute`, with its newline. A list ends at the last line that fits,
/// provided that `out` takes each `write_str` whole or not at all.
pub async fn show<P: Platform>(device: &Device<P>, attribute: Attribute, out: Out<'_>) -> Result {
    match attribute.id {
        Id::Basic(name) => basic::show(device, name, out),
        Id::Policy(name) => policy::show(device, name, out).await,
        Id::Prefetch(name) => prefetch::show(device, name, out).await,
        Id::Tier(name) => tier::show(device, name, out),
        Id::Mirror(name) => mirror::show(device, name, out),
        Id::Verify(verify::Name::Verify) => verify::show(device, out).await,
        Id::Stat(stat) => Ok(writeln!(out, "{}", device.stat(stat))?),
    }
}

/// Changes `attribute` as `text` says. After an error nothing has changed.
pub async fn store<P: Platform>(device: &Device<P>, attribute: Attribute, text: &str) -> Result {
    let text = text.trim();
    match attribute.id {
        Id::Basic(name) => basic::store(device, name, text).await,
        Id::Policy(name) => policy::store(device, name, text).await,
        Id::Prefetch(name) => prefetch::store(device, name, text).await,
        Id::Tier(name) => tier::store(device, name, text).await,
        Id::Mirror(name) => mirror::store(device, name, text).await,
        Id::Verify(verify::Name::Verify) => verify::store(device, text).await,
        Id::Stat(_) => Err(READ_ONLY),
    }
}
