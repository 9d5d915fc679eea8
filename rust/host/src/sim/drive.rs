// SPDX-License-Identifier: GPL-2.0

//! Drives as a scenario sees them: things to inspect and to break.

use super::{reservations::Reservations, trace, Medium, Node, HOSTS};
use rcache_engine::platform;
use rcache_engine::units::{Nanos, MILLISECOND};
use std::{cell::RefCell, task::Waker};

/// What kind of drive it is.
#[derive(Clone, Copy, Debug)]
pub struct Spec {
    /// Its size.
    pub sectors: u64,
    /// The sectors in its logical block.
    pub block: u64,
    /// Whether it has a volatile cache.
    pub volatile: bool,
    /// Whether it refuses writes.
    pub read_only: bool,
    /// Whether it has persistent reservations.
    pub reservations: bool,
    /// The longest that a command takes.
    pub latency: Nanos,
    /// Its stripe, if it has one.
    pub stripe: Option<platform::Stripe>,
    /// What a tier takes it for.
    pub kind: platform::Medium,
    /// Its identity, if that is not its own.
    pub poses_as: Option<Drive>,
}

impl Spec {
    /// An ordinary drive of this size.
    pub fn of(sectors: u64) -> Self {
        Self {
            sectors,
            block: 1,
            volatile: true,
            read_only: false,
            reservations: false,
            latency: MILLISECOND,
            stripe: None,
            kind: platform::Medium::Memory,
            poses_as: None,
        }
    }
}

/// How one host reaches a drive.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Link {
    /// Commands work.
    #[default]
    Up,
    /// Commands take up to this long.
    Slow(Nanos),
    /// Each command fails with this probability, after any part of its effect.
    Flaky(f64),
    /// Commands fail, with no effect.
    Cut,
    /// Commands and answers wait until the link changes.
    Hung,
}

#[derive(Default)]
pub(super) struct Port {
    pub(super) link: Link,
    pub(super) hung: Vec<Waker>,
    pub(super) opened_by: Option<Node>,
    /// Any write from here is a fault of the engine.
    pub(super) barred: bool,
    /// It says that it is read only, but takes writes all the same, as after `blockdev --setro`.
    pub(super) marked_read_only: bool,
    /// A file system on its cache is frozen.
    pub(super) frozen_above: bool,
}

pub(super) struct State {
    pub(super) spec: Spec,
    pub(super) medium: Medium,
    pub(super) reservations: Reservations,
    pub(super) ports: [Port; HOSTS],
    /// A failed flush of the destager loses what the destager wrote before it.
    pub(super) forgetful: bool,
    pub(super) has_lost_cache: bool,
    pub(super) bad: std::ops::Range<u64>,
    /// While it starves commands of idle priority: those that wait.
    pub(super) starved: Option<Vec<Waker>>,
}

thread_local! {
    static DRIVES: RefCell<Vec<State>> = RefCell::default();
}

pub(super) fn reset() {
    DRIVES.take();
}

fn for_each_port(action: impl FnMut(&mut Port)) {
    DRIVES.with_borrow_mut(|drives| {
        let ports = drives.iter_mut().flat_map(|drive| &mut drive.ports);
        ports.for_each(action);
    });
}

pub(super) fn close_all(node: Node) {
    for_each_port(|port| _ = port.opened_by.take_if(|opener| *opener == node));
}

pub(super) fn opened_by(node: Node) -> usize {
    let mut count = 0;
    for_each_port(|port| count += usize::from(port.opened_by == Some(node)));
    count
}

/// A block device that every host can reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Drive(usize);

impl Drive {
    /// A drive full of zeroes.
    pub fn new(spec: Spec) -> Self {
        let state = State {
            spec,
            medium: Medium::new(spec.sectors, spec.volatile),
            reservations: Reservations::default(),
            ports: Default::default(),
            forgetful: false,
            has_lost_cache: false,
            bad: 0..0,
            starved: None,
        };
        let drive = DRIVES.with_borrow_mut(|drives| {
            drives.push(state);
            Self(drives.len() - 1)
        });
        trace(format_args!("{drive:?} is {spec:?}"));
        drive
    }

    pub(super) fn at(path: &str) -> Option<Self> {
        let index = path.strip_prefix("/dev/sim")?.parse().ok()?;
        (index < DRIVES.with_borrow(Vec::len)).then_some(Self(index))
    }

    pub(super) fn with<T>(self, action: impl FnOnce(&mut State) -> T) -> T {
        DRIVES.with_borrow_mut(|drives| action(&mut drives[self.0]))
    }

    /// The path by which it is opened.
    pub fn path(self) -> String {
        format!("/dev/sim{}", self.0)
    }

    /// What kind of drive it is.
    pub fn spec(self) -> Spec {
        self.with(|state| state.spec)
    }

    /// Looks at its contents, or changes them.
    pub fn medium<T>(self, action: impl FnOnce(&mut Medium) -> T) -> T {
        self.with(|state| action(&mut state.medium))
    }

    /// The key of the host that holds its reservation.
    pub fn reservation(self) -> Option<u64> {
        self.with(|state| state.reservations.holder_key())
    }

    /// Changes how `host` reaches it.
    pub fn set_link(self, host: usize, link: Link) {
        trace(format_args!("host {host} to {self:?} is {link:?}"));
        let hung = self.with(|state| {
            state.ports[host].link = link;
            std::mem::take(&mut state.ports[host].hung)
        });
        hung.into_iter().for_each(Waker::wake);
    }

    /// Says whether commands of idle priority, or their answers, are held back, as by a busy scheduler.
    pub fn starve_idle_commands(self, starves: bool) {
        trace(format_args!("{self:?} starves idle commands: {starves}"));
        let waiting =
            self.with(|state| std::mem::replace(&mut state.starved, starves.then(Vec::new)));
        waiting.into_iter().flatten().for_each(Waker::wake);
    }

    /// Says whether a write from `host` that takes effect is a fault, which panics.
    pub fn bar(self, host: usize, barred: bool) {
        self.with(|state| state.ports[host].barred = barred);
    }

    /// Changes its size, to at most the one that it started with. Commands beyond the end fail.
    pub fn resize(self, sectors: u64) {
        trace(format_args!("{self:?} has {sectors} sectors"));
        self.with(|state| state.spec.sectors = sectors);
    }

    /// Sets or clears its read-only flag, on the running task's machine until that opens it again.
    pub fn mark_read_only(self, marked: bool) {
        trace(format_args!("{self:?} is marked read only: {marked}"));
        let host = Node::current().host();
        self.with(|state| state.ports[host].marked_read_only = marked);
    }

    /// Says whether a file system on its cache is frozen, on that machine and for as long.
    pub fn set_frozen_above(self, frozen: bool) {
        trace(format_args!("{self:?} is frozen from above: {frozen}"));
        let host = Node::current().host();
        self.with(|state| state.ports[host].frozen_above = frozen);
    }

    /// From now on a failed flush of the destager loses the destager's writes that it should have
    /// made durable, like a drive that has been unplugged.
    pub fn make_forgetful(self) {
        self.with(|state| state.forgetful = true);
    }

    /// Loses every write in its cache, and says so once, to the next flush. Reads see the loss only then.
    pub fn fail_next_flush(self) {
        self.with(|state| state.has_lost_cache = true);
    }

    /// From now on a write that touches `sectors` fails, with no effect.
    pub fn set_bad_sectors(self, sectors: std::ops::Range<u64>) {
        self.with(|state| state.bad = sectors);
    }
}
