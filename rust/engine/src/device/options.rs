// SPDX-License-Identifier: GPL-2.0

//! How a device is created.

use crate::fencing::{Recover, Reservations};
use crate::{mirror, policy, prefetch, store::Mode};

/// The settings of a new device. `None` leaves a setting as it is, or at its default.
#[derive(Clone, Copy, Debug)]
pub struct Options<'a> {
    /// The path of the disk to cache.
    pub backing: &'a str,
    /// The pool's size in bytes.
    pub size: Option<u64>,
    /// The N of `rcacheN`, at most [`Options::MAX_ID`].
    pub id: Option<u32>,
    /// The name of a shared pool.
    pub pool: Option<&'a str>,
    /// What happens to writes.
    pub mode: Mode,
    /// The pool's policy.
    pub policy: Option<policy::Name>,
    /// The predictors.
    pub prefetch: Option<prefetch::Mode>,
    /// The path of the log's device.
    pub mirror: Option<&'a str>,
    /// When a write waits for the log.
    pub mirror_sync: mirror::Sync,
    /// What to do with a log that holds writes.
    pub recover: Recover,
    /// Whether to fence by reservations.
    pub reservations: Reservations,
    /// The paths of persistent members of the tier, with commas between them.
    pub persistent_tiers: &'a str,
    /// The stop since which, on the operator's word, the disk has not been written.
    pub trusted_stop: Option<u64>,
}

impl Default for Options<'_> {
    fn default() -> Self {
        Self {
            backing: "",
            size: None,
            id: None,
            pool: None,
            mode: Mode::WriteThrough,
            policy: None,
            prefetch: None,
            mirror: None,
            mirror_sync: mirror::Sync::Write,
            recover: Recover::No,
            reservations: Reservations::Auto,
            persistent_tiers: "",
            trusted_stop: None,
        }
    }
}
