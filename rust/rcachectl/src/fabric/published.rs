// SPDX-License-Identifier: GPL-2.0

//! The published history: a copy of a node's [`History`] inside its export, where the partner can
//! read it.
//!
//! The copy occupies the first page of the log's ring. That page is unused while the export is
//! blank or its log is closed. The copy's first line names the generation of the log that the
//! export held when the copy was written, so the copy becomes invalid as soon as a new log is
//! started.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;

use super::history::History;
use crate::base::size::PAGE;
use crate::base::{host, syscalls};
use crate::stored::mirror_log::{LogState, RING_OFFSET};

fn title(beside: Option<&LogState>) -> String {
    match beside {
        Some(log) => format!("rcache-notice 1 {:016x}\n", log.generation),
        None => "rcache-notice 1 blank\n".into(),
    }
}

fn encode(history: &History, beside: Option<&LogState>) -> Result<Vec<u8>> {
    let mut page = format!("{}{}\n", title(beside), serde_json::to_string(history)?).into_bytes();
    page.resize(PAGE as usize, 0);
    Ok(page)
}

fn decode(page: &[u8], beside: Option<&LogState>) -> Option<History> {
    let rest = page.strip_prefix(title(beside).as_bytes())?;
    History::parse(rest.split(|&byte| byte == 0).next()?).ok()
}

/// Publishes `history` on `device`, the RAM disk of an export that no client can reach now. Does
/// nothing unless the device is blank or its log is closed, because the page may otherwise hold
/// data.
pub fn write(device: &Path, history: &History) -> Result<()> {
    let log = LogState::read(device)?;
    let failed = |error| host::failure("write", device, &error);
    let file = File::options().read(true).write(true).open(device);
    let file = file.map_err(failed)?;
    let is_free = match &log {
        Some(log) => log.closed,
        None => {
            let mut headers = vec![0; RING_OFFSET as usize];
            file.read_exact_at(&mut headers, 0).map_err(failed)?;
            headers.iter().all(|&byte| byte == 0)
        }
    };
    if is_free {
        file.write_all_at(&encode(history, log.as_ref())?, RING_OFFSET)
            .and_then(|()| file.sync_all())
            .map_err(failed)?;
    }
    Ok(())
}

/// Reads the published history from `device`, which holds `log` now. Returns `None` if there is no
/// copy, or if the copy was written beside another log.
pub fn read(device: &Path, log: Option<&LogState>) -> Result<Option<History>> {
    let failed = |error| host::failure("read", device, &error);
    let file = File::open(device).map_err(failed)?;
    syscalls::forget_cached(&file);
    let mut page = [0; PAGE as usize];
    file.read_exact_at(&mut page, RING_OFFSET).map_err(failed)?;
    Ok(decode(&page, log))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fabric::history::EarlierContents;

    #[test]
    fn version_1_counts_only_beside_its_log() {
        let mut page = include_bytes!("../../tests/fixtures/notice-v1.txt").to_vec();
        page.resize(PAGE as usize, 0);
        let mut history = History::new(EarlierContents::Lost);
        history.may_hold_log = true;
        let (same, later) = (LogState::closed(7), LogState::closed(8));

        assert_eq!(encode(&history, Some(&same)).unwrap(), page);
        assert_eq!(decode(&page, Some(&same)), Some(history));
        assert_eq!(decode(&page, Some(&later)), None);
        assert_eq!(decode(&page, None), None);
    }
}
