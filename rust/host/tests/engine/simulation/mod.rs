// SPDX-License-Identifier: GPL-2.0

//! Runs the whole engine under seeded random schedules and faults, and checks it against a model of its guarantees.
//!
//! A [`volume`] is a backing drive and its cache, with a [`model`] of the data that each sector may hold. [`client`]s
//! send requests and an [`operator`] changes settings, while a scenario injects faults.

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

/// Waits for `future`, which nothing should block any more. Panics if it takes more than 600 s of virtual time.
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
