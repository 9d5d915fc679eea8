// SPDX-License-Identifier: GPL-2.0

//! A request as the kernel prints it: `MAJOR,MINOR ... RWBS SECTOR + SECTORS [PROCESS]`.
//!
//! RWBS is the kernel's name for the letters that give an operation and its flags.

use anyhow::{bail, Context, Result};

use super::field::{is_digits, number, quote};
use super::reader::{Action, Row};
use crate::base::size::SECTOR;
use crate::simulate::diagnostics::Diagnostics;

pub const OTHER_OPERATION: &str = "skipped, as it is no read, write or discard";

pub fn is_device(word: &[u8]) -> bool {
    let parts = word.split(|byte| *byte == b',');
    parts.map(is_digits).eq([true, true])
}

/// Returns the action for RWBS letters such as `RA` or `FWFS`. Returns `None` for a flush, for an
/// operation that the kernel prints as `N`, and for the operations of zoned disks.
pub fn action(letters: &[u8]) -> Result<Option<Action>> {
    // A leading F is `REQ_PREFLUSH`. The operation's letter follows it.
    Ok(match letters.strip_prefix(b"F").unwrap_or(letters) {
        [b'R', ..] => Some(Action::Read),
        [b'W', ..] => Some(Action::Write),
        [b'D', ..] => Some(Action::Discard),
        [] | [b'F' | b'N' | b'S' | b'Z', ..] => None,
        _ => bail!("the operation \"{}\" is unknown", quote(letters)),
    })
}

/// Parses the `words` of an event, starting at its RWBS field. Returns `None` for an event that is
/// not a read, a write or a discard of some sectors.
pub fn request<'a>(
    device: &'a [u8],
    mut words: impl Iterator<Item = &'a [u8]>,
    diagnostics: &mut Diagnostics,
) -> Result<Option<Row<'a>>> {
    let action = action(words.next().context("the event is cut short")?)?;
    // The sector is the word before `+`. A byte count and a command in parentheses may come before
    // the sector. Flushes and passthrough commands may have no sector at all.
    let (mut sector, mut may_end) = (None, action.is_none());
    loop {
        match words.next() {
            Some(b"+") => break,
            Some([b'[', ..]) => return Ok(None),
            Some(word) => (sector, may_end) = (Some(word), may_end || word.starts_with(b"(")),
            None if may_end => return Ok(None),
            None => bail!("the length is missing"),
        }
    }
    match (action, number(words.next(), SECTOR, "length")?) {
        // Skip an empty request without parsing its sector. For a flush, the kernel may print any
        // number there.
        (_, 0) => Ok(None),
        (None, _) => {
            diagnostics.count(OTHER_OPERATION);
            Ok(None)
        }
        (Some(action), length) => Ok(Some(Row {
            device,
            action,
            offset: number(sector, SECTOR, "sector")?,
            length,
        })),
    }
}

/// Whether an event's line lacks the closing bracket of `[PROCESS]`. The line may then be truncated
/// in the middle of a number.
pub fn is_cut(line: &[u8]) -> bool {
    !line.trim_ascii_end().ends_with(b"]")
}
