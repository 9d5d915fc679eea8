// SPDX-License-Identifier: GPL-2.0

//! Reads a log in order, with several large transfers in flight.

use crate::auxiliary::{AuxDisk, Command, Transfer, COMMAND_TIMEOUT};
use crate::error::{Error, Result};
use crate::format::log::Superblock;
use crate::format::scan::{Scanner, Step};
use crate::platform::{Direction, Platform};
use crate::units::{PAGE_SECTORS, SECTOR_SIZE};
use crate::{mem::Arc, page::Buffer, page::Frame};

/// The pages of one transfer, and the transfers in flight.
const WINDOW_PAGES: u64 = 256;
const WINDOWS: usize = 4;

struct Reader<'a, P: Platform> {
    aux: &'a Arc<P, AuxDisk<P>>,
    superblock: &'a Superblock,
    /// In the order of the log.
    in_flight: [Option<Transfer<P>>; WINDOWS],
    /// The position of the next window to ask for.
    next: u64,
}

impl<P: Platform> Reader<'_, P> {
    /// Asks for one more window, into `buffer`.
    fn ask(&mut self, mut buffer: Buffer<P>) -> Result {
        for frame in buffer.0.iter_mut() {
            frame.set_label(self.superblock.sector_of(self.next) / PAGE_SECTORS);
            self.next += PAGE_SECTORS;
        }
        let transfer = AuxDisk::begin(self.aux, Command::Transfer(Direction::Read), buffer)?;
        let free = self
            .in_flight
            .iter_mut()
            .find(|transfer| transfer.is_none());
        free.map(|free| free.replace(transfer));
        Ok(())
    }

    /// The oldest window that was asked for.
    async fn receive(&mut self) -> Option<Result<Buffer<P>>> {
        let oldest = self.in_flight.first_mut()?.take()?;
        self.in_flight.rotate_left(1);
        let deadline = P::now().saturating_add(COMMAND_TIMEOUT);
        Some(oldest.finish(deadline).await.map_err(Error::from))
    }

    async fn feed(
        &mut self,
        scanner: &mut Scanner,
        mut visit: impl FnMut(&Scanner, Step) -> bool,
    ) -> Result {
        let mut skip = scanner
            .wanted()
            .map_or(0, |position| position % PAGE_SECTORS);
        for _ in 0..WINDOWS {
            self.ask(Buffer::new(0..WINDOW_PAGES)?)?;
        }
        while let Some(window) = self.receive().await {
            let window = window?;
            for page in window.0.iter().map(Frame::data) {
                let skip = core::mem::take(&mut skip) as usize * SECTOR_SIZE;
                let mut sectors = page.get(skip..).unwrap_or_default();
                while !sectors.is_empty() {
                    let step = scanner.feed(&mut sectors);
                    if !visit(scanner, step) || scanner.wanted().is_none() {
                        return Ok(());
                    }
                }
            }
            self.ask(window)?;
        }
        Ok(())
    }
}

/// Feeds `scanner` until it has finished, or until `visit`, which sees each step, returns `false`.
pub(super) async fn scan<P: Platform>(
    aux: &Arc<P, AuxDisk<P>>,
    superblock: &Superblock,
    scanner: &mut Scanner,
    visit: impl FnMut(&Scanner, Step) -> bool,
) -> Result {
    let Some(start) = scanner.wanted() else {
        return Ok(());
    };
    let mut reader = Reader {
        aux,
        superblock,
        in_flight: [const { None }; WINDOWS],
        next: start - start % PAGE_SECTORS,
    };
    let result = reader.feed(scanner, visit).await;
    // What was read ahead is not needed, but the caller may close the disk next.
    let deadline = P::now().saturating_add(COMMAND_TIMEOUT);
    for transfer in reader.in_flight.into_iter().flatten() {
        let _ = transfer.finish(deadline).await;
    }
    result
}
