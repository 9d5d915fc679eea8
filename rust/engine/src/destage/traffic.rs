// SPDX-License-Identifier: GPL-2.0

//! Detects foreground reads and writes on the device, so that background destaging can give way to them.

use super::Destager;
use crate::platform::Platform;
use crate::store::Stat;
use crate::units::{Nanos, MILLISECOND};

/// Reads count as active for 200 ms after the last read miss, and writes for 50 ms after the last write.
const READS_LINGER: Nanos = 200 * MILLISECOND;
pub(super) const WRITES_LINGER: Nanos = 50 * MILLISECOND;

/// Who competes with the destager for the disk.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Competition {
    /// No read has missed recently.
    Nobody,
    /// Reads are missing the cache, and writers depend on the destager to keep up with them.
    ReadersAndWriters,
    /// Reads are missing the cache and nothing is being written, so the dirty data is not growing and can wait until it
    /// expires.
    Readers,
}

/// Detects read and write activity from changes in the device's statistics counters.
#[derive(Default)]
pub(super) struct Traffic {
    reads: Activity,
    writes: Activity,
}

impl Traffic {
    pub(super) fn look<P: Platform>(&mut self, destager: &Destager<P>) -> Competition {
        let (store, now) = (&destager.store, P::now());
        let writes =
            (store.counted(Stat::WriteHits)).wrapping_add(store.counted(Stat::WriteMisses));
        // A writer that is waiting for the destager has not been counted in the statistics yet, so check for those
        // separately.
        let is_writing =
            self.writes.goes_on(writes, now, WRITES_LINGER) || destager.may_hold_writers(now);
        let is_reading = (self.reads).goes_on(store.counted(Stat::ReadMisses), now, READS_LINGER);
        match (is_reading, is_writing) {
            (false, _) => Competition::Nobody,
            (true, true) => Competition::ReadersAndWriters,
            (true, false) => Competition::Readers,
        }
    }
}

/// A counter's value when it was last sampled, and the time until which its last change counts as activity.
#[derive(Default)]
struct Activity {
    count: u64,
    until: Nanos,
}

impl Activity {
    fn goes_on(&mut self, count: u64, now: Nanos, linger: Nanos) -> bool {
        if count != self.count {
            (self.count, self.until) = (count, now.saturating_add(linger));
        }
        now < self.until
    }
}
