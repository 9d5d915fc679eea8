// SPDX-License-Identifier: GPL-2.0

//! The interface that the reader of each trace format implements.

use anyhow::Result;

use crate::simulate::diagnostics::Diagnostics;

/// The bytes that an offset and a length count in, as far as the user has said.
#[derive(Clone, Copy)]
pub struct Units {
    pub offset: Option<u64>,
    pub length: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    Read,
    Write,
    Discard,
}

/// A request, in bytes.
pub struct Row<'a> {
    /// Any text that tells the devices or files of a trace apart.
    pub device: &'a [u8],
    pub action: Action,
    pub offset: u64,
    pub length: u64,
}

pub enum Step<'a> {
    Request(Row<'a>),
    /// A header, an event that moves no data, or something that was skipped with a note.
    Other,
    End,
}

pub trait Reader {
    /// Reads a line or a record, and keeps its number in `notes`.
    fn next(&mut self, diagnostics: &mut Diagnostics) -> Result<Step<'_>>;

    /// Which columns or events it uses, in words that follow "Read as".
    fn describe(&self) -> String;
}

pub const CUT_SHORT: &str = "skipped, as it is cut short";

pub const EVENTS_LOST: &str = "the tracer has lost events here";
