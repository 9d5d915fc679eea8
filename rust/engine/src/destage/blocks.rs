// SPDX-License-Identifier: GPL-2.0

//! Destaging whole blocks. A volume that moves to a disk with 4 KiB blocks may leave smaller writes dirty.

use crate::error::{IoError, IoResult};
use crate::page::{Frame, Tally};
use crate::platform::{transfer, AllocMode, Direction, Disk, Origin, Platform};
use crate::store::{HeldPages, Store};
use crate::sync::Section;
use crate::units::{Mask, PageNo};

/// Reads the sectors that the dirty blocks of `held_pages` lack.
pub(super) async fn complete<P: Platform>(
    store: &Store<P>,
    held_pages: &mut HeldPages<'_, P>,
) -> IoResult {
    let block = store.disk.block_sectors();
    for number in held_pages.extent().pages().map(PageNo) {
        let state = held_pages.page(number).map(|page| page.state());
        let blocks = state.map_or(Mask::NONE, |state| state.dirty().in_blocks(block));
        if state.is_none_or(|state| state.valid().covers(blocks)) {
            continue;
        }
        let mut frame = Frame::<P>::alloc(AllocMode::MaySleep).ok_or(IoError::Failed)?;
        for run in blocks.runs() {
            let read = transfer::<P>(&store.disk, Direction::Read, Origin::Cache, |sink| {
                sink(frame.piece(run.extent(number)))
            });
            store.note_result(read.await)?;
            let (mut page, mut tally) = (
                held_pages.page(number).ok_or(IoError::Failed)?,
                Tally::default(),
            );
            for lacking in page.missing().and(run).runs() {
                let (bytes, start) = (lacking.bytes(), run.bytes().start);
                let data = frame.data().get(bytes.start - start..bytes.end - start);
                page.data_mut(lacking)
                    .copy_from_slice(data.ok_or(IoError::Failed)?);
            }
            page.update(&mut tally, |state| state.filled(run));
            store.count_pages(&Section::enter(), tally);
        }
    }
    Ok(())
}
