// SPDX-License-Identifier: GPL-2.0

//! The options for creating a device.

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
    /// The cache mode.
    pub mode: Mode,
    /// The pool's replacement policy.
    pub policy: Option<policy::Name>,
    /// Which prefetch predictors are enabled.
    pub prefetch: Option<prefetch::Mode>,
    /// The path of the mirror device, which holds the log.
    pub mirror: Option<&'a str>,
    /// Which writes wait for the mirror's log before they complete.
    pub mirror_sync: mirror::Sync,
    /// What to do if the mirror's log already holds writes from an earlier run.
    pub recover: Recover,
    /// Whether to use persistent reservations to keep other nodes off the disk.
    pub reservations: Reservations,
    /// The paths of the persistent tier devices, separated by commas.
    pub persistent_tiers: &'a str,
    /// The `unwritten_since` option: the ID that was logged when the persistent tier devices were saved at an orderly
    /// stop. With it the operator asserts that the disk has not been written since, so the tier's contents are not
    /// checked.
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
