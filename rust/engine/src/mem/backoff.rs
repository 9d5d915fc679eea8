// SPDX-License-Identifier: GPL-2.0

//! Pausing the growth of a table while memory is short.
//!
//! An allocation that fails has first been through direct reclaim, which can take milliseconds. The
//! manager's tables would try again at each of a thousand records, and its pass would last many
//! seconds. Writes wait for that pass, and they may be the very swap-outs that would free memory.

use crate::error::{Error, Result};
use crate::platform::Platform;
use crate::units::{Nanos, SECOND};

/// The time before which no allocation is tried.
#[derive(Default)]
pub(crate) struct Backoff(Nanos);

impl Backoff {
    /// Runs `allocate`, unless it has failed within the last second.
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
