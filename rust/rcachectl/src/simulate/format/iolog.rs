// SPDX-License-Identifier: GPL-2.0

//! Reads the iologs of fio. A line is `FILE ACTION [OFFSET LENGTH]`, and in version 3 starts with a
//! timestamp.

use anyhow::{bail, Context, Result};

use super::field::{number, quote, words};
use super::lines::Parser;
use super::reader::{Action, Row};
use crate::simulate::diagnostics::Diagnostics;

#[derive(Default)]
pub struct Iolog {
    /// Whether lines start with a timestamp. `None` until the header line has been read.
    timed: Option<bool>,
}

/// If `line` is a header such as `fio version 2 iolog`, returns the version.
pub fn version(line: &[u8]) -> Option<&[u8]> {
    let rest = line.trim_ascii().strip_prefix(b"fio version ")?;
    rest.strip_suffix(b" iolog")
}

impl Parser for Iolog {
    fn parse<'a>(&'a mut self, line: &'a [u8], _: &mut Diagnostics) -> Result<Option<Row<'a>>> {
        // A header may appear anywhere, because fio writes a new header each time it appends to a
        // log.
        if let Some(version) = version(line) {
            self.timed = Some(match version {
                b"2" => false,
                b"3" => true,
                _ => bail!("version {} of the iolog is unknown", quote(version)),
            });
            return Ok(None);
        }
        let mut words = words(line);
        if self
            .timed
            .context("expected \"fio version 2 iolog\" or \"fio version 3 iolog\"")?
        {
            number(words.next(), 1, "time")?;
        }
        let device = words.next().unwrap_or_default();
        let action = match words.next().context("the action is missing")? {
            b"read" => Action::Read,
            b"write" => Action::Write,
            b"trim" => Action::Discard,
            b"add" | b"open" | b"close" | b"wait" | b"sync" | b"datasync" | b"sync_file_range" => {
                return Ok(None)
            }
            other => bail!("the action \"{}\" is unknown", quote(other)),
        };
        Ok(Some(Row {
            device,
            action,
            offset: number(words.next(), 1, "offset")?,
            length: number(words.next(), 1, "length")?,
        }))
    }

    fn describe(&self) -> String {
        "the actions read, write and trim".into()
    }
}
