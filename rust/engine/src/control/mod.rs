// SPDX-License-Identifier: GPL-2.0

//! A device's attributes, as text. The module shows them in sysfs, and the tests and the simulator
//! use the same names.
//!
//! [`Device::show`] and [`Device::store`] may be cancelled at any wait.

mod basic;
mod options;
pub mod parse;
mod policy;
mod prefetch;
mod remote;
mod text;
mod verify;

pub use options::Options;
pub(crate) use parse::choice;
pub use parse::Choice;
pub(crate) use text::{line, DiskName};

use crate::error::{Kind, Result};
use crate::{mem::Arc, platform::Platform, Device, Stat};
use core::fmt;

/// Where text is shown.
pub type Out<'a> = &'a mut (dyn fmt::Write + Send);

const READ_ONLY: crate::Error = Kind::Invalid.because("this attribute is read only");
const WRITE_ONLY: crate::Error = Kind::Invalid.because("this attribute is write only");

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
    Remote(remote::Name),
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
    /// Whether [`Device::show`] takes it.
    pub readable: bool,
    /// Whether [`Device::store`] takes it.
    pub writable: bool,
    id: Id,
}

/// The names of one module's attributes.
trait Names: Choice {
    const READ_ONLY: &'static [Self];
    const WRITE_ONLY: &'static [Self];

    fn attributes(id: fn(Self) -> Id, group: Group) -> impl Iterator<Item = Attribute> {
        Self::CHOICES.iter().map(move |name| Attribute {
            name: name.name(),
            group,
            readable: !Self::WRITE_ONLY.contains(name),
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
    Names::attributes(Id::Basic, Group::Device)
        .chain(Names::attributes(Id::Policy, Group::Device))
        .chain(Names::attributes(Id::Prefetch, Group::Device))
        .chain(Names::attributes(Id::Remote, Group::Device))
        .chain(Names::attributes(Id::Verify, Group::Device))
        .chain(Names::attributes(Id::Stat, Group::Stats))
}

impl Attribute {
    /// The attribute called `name`, in either group.
    pub fn named(name: &str) -> Result<Self> {
        let found = attributes().find(|attribute| attribute.name == name);
        found.ok_or(Kind::NotFound.because("no such attribute"))
    }
}

impl<P: Platform> Device<P> {
    /// Writes the value of `attribute`, with its newline. A list ends at the last line that fits,
    /// provided that `out` takes each `write_str` whole or not at all.
    pub async fn show(&self, attribute: Attribute, out: Out<'_>) -> Result {
        match attribute.id {
            Id::Basic(name) => basic::show(self, name, out),
            Id::Policy(name) => policy::show(self, name, out).await,
            Id::Prefetch(name) => prefetch::show(self, name, out).await,
            Id::Remote(name) => remote::show(self, name, out),
            Id::Verify(verify::Name::Verify) => verify::show(self, out).await,
            Id::Stat(stat) => Ok(writeln!(out, "{}", self.stat(stat))?),
        }
    }

    /// Changes `attribute` as `text` says. After an error nothing has changed.
    pub async fn store(this: &Arc<P, Self>, attribute: Attribute, text: &str) -> Result {
        let text = text.trim();
        match attribute.id {
            Id::Basic(name) => basic::store(this, name, text).await,
            Id::Policy(name) => policy::store(this, name, text).await,
            Id::Prefetch(name) => prefetch::store(this, name, text).await,
            Id::Remote(name) => remote::store(this, name, text).await,
            Id::Verify(verify::Name::Verify) => verify::store(this, text).await,
            Id::Stat(_) => Err(READ_ONLY),
        }
    }
}
