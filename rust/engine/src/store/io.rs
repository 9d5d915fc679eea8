// SPDX-License-Identifier: GPL-2.0

//! Flushing the backing device, and what follows when it refuses I/O.

use super::{IoFlags, Stat, Store};
use crate::error::{IoError, IoResult};
use crate::fencing::fenced_write;
use crate::mem::Boxed;
use crate::platform::{Disk, Level, Memory, Piece, Platform, Sink};
use crate::sync::{atomic::Ordering::Relaxed, Section};
use crate::task::{sleep, yield_now};
use crate::units::{Extent, Nanos, MILLISECOND, SECOND};

/// How long a request waits for a disk that does not say whose it is.
const LEASE_TIMEOUT: Nanos = 60 * SECOND;

impl<P: Platform> Store<P> {
    /// Makes every completed write to the backing device durable.
    pub(crate) async fn flush_disk(&self) -> IoResult {
        self.check_fence()?;
        let coverage = self.losses.begin_flush();
        let result = fenced_write!(self, self.disk.flush());
        match result {
            Ok(()) => self.losses.end_flush(coverage).then(|| self.mark_stale()),
            Err(error) => (self.losses.fail_flush(coverage, error)).then(|| self.log_loss()),
        };
        self.note_result(result)
    }

    /// Says that the disk has lost whatever it had in its cache.
    pub(crate) fn note_power_loss(&self) {
        if (self.losses).fail_flush(self.losses.begin_flush(), IoError::Failed) {
            self.log_loss();
        }
    }

    /// Takes note of a request's change that has gone straight to the disk, with `fua` or not. It was sent
    /// after so many `failed_flushes`.
    #[inline]
    pub(crate) fn note_passed(&self, result: IoResult, fua: bool, failed_flushes: u64) {
        if result.is_ok() && !self.losses.takes_writes.load(Relaxed) {
            self.losses.takes_writes.store(true, Relaxed);
        }
        match (result, fua) {
            (Ok(()), true) | (Err(_), false) => {}
            _ if !self.disk.has_volatile_cache() => {}
            (Err(_), true) => self.losses.note_failed_fua(),
            (Ok(()), false) if self.losses.expose(failed_flushes) => {
                self.losses.record(IoError::Failed);
            }
            (Ok(()), false) => {}
        }
    }

    #[cold]
    fn log_loss(&self) {
        self.log(
            Level::Error,
            format_args!("the backing device may have lost writes; the next flush will fail"),
        );
    }

    /// Says that the disk may have changed behind the cache, and why.
    pub(crate) fn note_break(&self, cause: &str) {
        self.mark_stale();
        self.log(
            Level::Warning,
            format_args!("{cause}; dropping the clean data"),
        );
    }

    /// Stops serving clean data until the destager has dropped all of it. It does not wait.
    fn mark_stale(&self) {
        self.io_state
            .change(|now| now.breaks = now.breaks.saturating_add(1));
    }

    /// Takes note of the result of I/O to the backing device, and passes it on.
    #[inline]
    pub(crate) fn note_result(&self, result: IoResult) -> IoResult {
        if let Err(error) = result {
            self.note_error(error);
        }
        result
    }

    #[cold]
    fn note_error(&self, error: IoError) {
        self.count(&Section::enter(), Stat::IoErrors, 1);
        // Under our own reservation a conflict means a takeover. A path that only lacked the key
        // does not get this far, because `fenced_write!` registers it and tries again.
        if error == IoError::Conflict && self.fencing.key().is_some() {
            self.fence();
        }
    }

    /// Fails all I/O from now on, because another node has the disk.
    pub(crate) fn fence(&self) {
        if !self
            .io_state
            .change(|now| core::mem::replace(&mut now.fenced, true))
        {
            self.log(
                Level::Error,
                format_args!("another node has taken the backing device, or its reservation; failing all I/O"),
            );
        }
        self.fenced.raise();
    }

    /// Takes note of whether this node has got a reservation.
    pub(crate) fn update_is_reserved(&self) {
        let is_reserved = self.fencing.key().is_some();
        self.io_state.change(|now| now.is_reserved = is_reserved);
    }

    /// Waits until this node has its lease, and fails if it has lost the disk or cannot ask it.
    pub(crate) async fn secure_lease(&self) -> IoResult {
        let deadline = P::now().saturating_add(LEASE_TIMEOUT);
        while !self.fencing.has_lease() {
            // What follows allocates.
            yield_now().await;
            if let Ok(check) = Boxed::<P, _>::new(|| self.fencing.is_lost(&self.disk)) {
                if check.await {
                    self.fence();
                }
            }
            self.check_fence()?;
            if !self.fencing.has_lease() {
                if P::now() > deadline || !self.io_state.get().backing_present {
                    return Err(IoError::Failed);
                }
                sleep::<P>(20 * MILLISECOND).await;
            }
        }
        Ok(())
    }

    /// Fails if [`Store::fence`] has been called.
    #[inline]
    pub(crate) fn check_fence(&self) -> IoResult {
        match self.io_state.flags().has(IoFlags::FENCED) {
            true => Err(IoError::Conflict),
            false => Ok(()),
        }
    }
}

/// Makes `extent` go straight between the request and the disk.
#[inline]
pub(crate) fn forward<'a, P: Platform>(
    sink: Sink<'_, 'a, P>,
    request: &'a P::Request,
    extent: Extent,
) {
    let memory = Memory::Request(request);
    sink(Piece { extent, memory });
}
