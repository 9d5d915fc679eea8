// SPDX-License-Identifier: GPL-2.0

//! Describes the attributes that are settings, so that a tool needs no list of its own.

/// What a setting takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ValueKind {
    /// Bytes of the machine's RAM.
    Memory,
    /// Any other number of bytes.
    Bytes,
    /// A number without a unit.
    Number,
    /// A number from 0 to 100.
    Percent,
    /// A time in milliseconds.
    Milliseconds,
    /// One of these words.
    Choice(&'static [&'static str]),
}

/// An attribute that holds one value, which can be read and written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Setting {
    /// The attribute's name.
    pub name: &'static str,
    /// What it takes. [`store`](super::store) checks the range.
    pub kind: ValueKind,
    /// Whether it takes the word `auto` in place of a number.
    pub takes_auto: bool,
    /// Whether it belongs to the pool, and so changes for every cache in that pool.
    pub is_pool_wide: bool,
}
