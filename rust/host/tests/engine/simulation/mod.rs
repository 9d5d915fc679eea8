// SPDX-License-Identifier: GPL-2.0

//! The whole engine under seeded schedules and faults, against a model of its guarantees.
//!
//! A [`volume`] is a drive with the [`model`] of what it may hold. [`client`]s and an [`operator`]
//! work on its cache while a scenario breaks things.

mod client;
mod mirror;
mod model;
mod operator;
mod single;
mod stack;
mod starvation;
mod volume;

use crate::seeds;
use rcache_engine::{task::before, units::SECOND};
use rcache_host::executor;
use rcache_host::sim::{self, Sim};
use single::Faults;
use std::future::Future;

/// Waits for something that must end, now that nothing stands in its way.
async fn in_time<T>(what: &str, future: impl Future<Output = T>) -> T {
    let outcome = before::<Sim, _>(Some(executor::now() + 600 * SECOND), future).await;
    outcome.unwrap_or_else(|| panic!("{what} never ends"))
}

#[test]
fn healthy_disks() {
    seeds::each(600, |seed| sim::run(seed, single::scenario(Faults::None)));
}

#[test]
fn failing_disks() {
    seeds::each(800, |seed| {
        sim::run(seed, single::scenario(Faults::Backing))
    });
}

#[test]
fn failed_writes_read_the_same() {
    seeds::each(300, |seed| sim::run(seed, stack::failed_writes()));
}

#[test]
fn disks_that_shrink_and_grow() {
    seeds::each(300, |seed| sim::run(seed, stack::resizes()));
}

#[test]
fn failing_tiers() {
    seeds::each(500, |seed| sim::run(seed, single::scenario(Faults::Tier)));
}

#[test]
fn failing_mirrors_and_owners() {
    seeds::each(600, |seed| sim::run(seed, mirror::scenario()));
}

#[test]
fn starved_requests() {
    seeds::each(400, |seed| sim::run(seed, starvation::scenario()));
}
