// SPDX-License-Identifier: GPL-2.0

//! The Markov chain as text, so that it can outlast its cache.
//!
//! A row is the offset of a read, and then `OFFSET LENGTH COUNT` for each read that has followed it.
//! All but the counts are bytes, so rows suit a table of any shape.

use super::parse;
use crate::device::Device;
use crate::error::{Error, Kind, Result};
use crate::mem::Vec;
use crate::platform::{Disk, Platform};
use crate::prefetch::{Predictor, SavedRow};
use crate::sync::atomic::Ordering::Relaxed;
use crate::text::{line, Out};
use crate::units::{Extent, PAGE_SIZE};
use core::fmt;

const PAGE_BYTES: u64 = PAGE_SIZE as u64;
const MALFORMED: Error =
    Kind::Invalid.because("expected OFFSET, and OFFSET LENGTH COUNT one to three times");

/// A row, as far as it lies on a disk.
struct Text<'a>(&'a SavedRow, Extent);

impl fmt::Display for Text<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(saved_row, disk) = self;
        write!(out, "{}", saved_row.page.saturating_mul(PAGE_BYTES))?;
        for (pages, count) in saved_row.successors.iter().flatten() {
            // The disk's last page may be a partial one. Of a disk that has shrunk, rcachectl drops the rest.
            let whole = Extent::of_pages(pages.clone());
            let read = Some(whole.within(*disk)).filter(|part| !part.is_empty());
            let offset = pages.start.saturating_mul(PAGE_BYTES);
            write!(out, " {offset} {} {count}", read.unwrap_or(whole).bytes())?;
        }
        Ok(())
    }
}

/// Lists the rows from the device's cursor on, each after its index.
pub(super) async fn show<P: Platform>(device: &Device<P>, out: Out<'_>) -> Result {
    let from = device.rows_from.load(Relaxed);
    let disk = Extent::between(0, device.store.disk.sectors());
    let list = |predictor: &mut Predictor<P>| {
        (predictor.saved_rows(from))
            .all(|(index, saved_row)| line(out, format_args!("{index} {}", Text(&saved_row, disk))))
    };
    device.pool().with_predictor(&device.store, list).await;
    Ok(())
}

/// Adds rows to the table, as far as that has room and knows no better.
pub(super) async fn learn<P: Platform>(device: &Device<P>, text: &str) -> Result {
    let mut saved_rows = Vec::<P, _>::new();
    for row in text.split('\n') {
        saved_rows.push(parse_row(row, device.store.disk.sectors())?)?;
    }
    let restore_row =
        |predictor: &mut Predictor<P>| saved_rows.iter().for_each(|it| predictor.restore_row(it));
    device
        .pool()
        .with_predictor(&device.store, restore_row)
        .await;
    Ok(())
}

fn parse_row(text: &str, sectors: u64) -> Result<SavedRow> {
    let mut words = text.split_whitespace();
    let mut saved_row = SavedRow {
        page: parse::range(words.next().ok_or(MALFORMED)?, "1", sectors)?
            .first_page()
            .0,
        successors: Default::default(),
    };
    for successor in &mut saved_row.successors {
        let Some(offset) = words.next() else {
            break;
        };
        let (length, count) = words.next().zip(words.next()).ok_or(MALFORMED)?;
        let count = parse::number(count, 1..=3, "a count is 1 to 3")?;
        *successor = Some((parse::range(offset, length, sectors)?.pages(), count));
    }
    match (&saved_row.successors, words.next()) {
        ([Some(_), ..], None) => Ok(saved_row),
        _ => Err(MALFORMED),
    }
}
