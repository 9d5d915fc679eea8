// SPDX-License-Identifier: GPL-2.0

//! What the device's users are doing, as far as background destaging should mind it.

use super::Destager;
use crate::platform::Platform;
use crate::store::Stat;
use crate::units::{Nanos, MILLISECOND};

/// Reads count as going on for this long after the last miss, and writes after the last write.
const READS_LINGER: Nanos = 200 * MILLISECOND;
pub(super) const WRITES_LINGER: Nanos = 50 * MILLISECOND;

/// Who competes with the destager for the disk.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Competition {
    /// No read has missed of late.
    Nobody,
    /// Reads miss, and writers depend on the destager to keep up with them.
    ReadersAndWriters,
    /// Reads miss, and the dirty data is not growing. It can wait until it expires.
    Readers,
}

/// Follows the device's counters.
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
        // A writer that is kept waiting is in no counter yet.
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

/// A counter's value at the last look, and until when its last change counts.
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
