// SPDX-License-Identifier: GPL-2.0

//! Stops retrying a failed table allocation for a second, while memory is short.
//!
//! An allocation goes through direct reclaim before it fails, which can take milliseconds. Without a backoff the
//! manager would retry for each of a thousand access records, and one pass of the manager would last many seconds.
//! Writes wait for that pass, and they may be the very swap-outs that would free memory.

use crate::error::{Error, Result};
use crate::platform::Platform;
use crate::units::{Nanos, SECOND};

/// The time before which no allocation is tried.
#[derive(Default)]
pub(crate) struct Backoff(Nanos);

impl Backoff {
    /// Calls `allocate`. If an earlier attempt failed less than a second ago, fails at once instead.
    pub(crate) fn attempt<P: Platform, T>(
        &mut self,
        allocate: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        if P::now() < self.0 {
            return Err(Error::NO_MEMORY);
        }
        allocate().inspect_err(|_| self.0 = P::now().saturating_add(SECOND))
    }
}
