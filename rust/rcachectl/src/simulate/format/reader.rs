// SPDX-License-Identifier: GPL-2.0

//! The interface that the reader of each trace format implements.

use anyhow::Result;

use crate::simulate::diagnostics::Diagnostics;

/// The units of offsets and lengths in bytes, from `--offset-unit` and `--length-unit`. `None` if
/// the option was not given.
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

/// One request of a trace. The offset and the length are in bytes.
pub struct Row<'a> {
    /// The name of the request's device or file. It is only compared with the names in other rows.
    pub device: &'a [u8],
    pub action: Action,
    pub offset: u64,
    pub length: u64,
}

pub enum Step<'a> {
    Request(Row<'a>),
    /// A line or record that is no request: a header, an event that moves no data, or something
    /// skipped with a warning.
    Other,
    End,
}

pub trait Reader {
    /// Reads the next line or record, and stores its number in `diagnostics.at`.
    fn next(&mut self, diagnostics: &mut Diagnostics) -> Result<Step<'_>>;

    /// Describes which columns or events the reader uses. The report prints this after "Read as".
    fn describe(&self) -> String;
}

pub const CUT_SHORT: &str = "skipped, as it is cut short";

pub const EVENTS_LOST: &str = "the tracer has lost events here";
