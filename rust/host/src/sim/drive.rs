// SPDX-License-Identifier: GPL-2.0

//! A test scenario's interface to a simulated drive, for inspecting it and injecting faults.

use super::{reservations::Reservations, trace, Medium, Node, HOSTS};
use rcache_engine::platform;
use rcache_engine::units::{Nanos, MILLISECOND};
use std::{cell::RefCell, task::Waker};

/// The properties of a simulated drive.
#[derive(Clone, Copy, Debug)]
pub struct Spec {
    /// The capacity in 512-byte sectors.
    pub sectors: u64,
    /// The logical block size in sectors.
    pub block: u64,
    /// Whether the drive has a volatile write cache.
    pub volatile: bool,
    /// Whether the drive is read-only. A write to such a drive panics.
    pub read_only: bool,
    /// Whether the drive supports persistent reservations.
    pub reservations: bool,
    /// The maximum delay of a command on its way to the drive, and again of the completion on its way back.
    pub latency: Nanos,
    /// The drive's RAID stripe geometry, if it has any.
    pub stripe: Option<platform::Stripe>,
    /// The kind of medium that the drive reports when it is used as a tier device.
    pub kind: platform::Medium,
    /// Another drive whose identity this drive reports instead of its own.
    pub poses_as: Option<Drive>,
}

impl Spec {
    /// A writable drive of `sectors` sectors, with 512-byte blocks, a volatile write cache and a latency of 1 ms.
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

/// The state of the connection between one host and a drive.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Link {
    /// Commands work.
    #[default]
    Up,
    /// Commands work, with this maximum delay instead of [`Spec::latency`].
    Slow(Nanos),
    /// Each command fails with this probability. A failed command may have had none, some or all of its effect.
    Flaky(f64),
    /// Commands fail, with no effect.
    Cut,
    /// Commands and completions are held back until the link's state changes.
    Hung,
}

#[derive(Default)]
pub(super) struct Port {
    pub(super) link: Link,
    pub(super) hung: Vec<Waker>,
    pub(super) opened_by: Option<Node>,
    /// This host must not write to the drive. A write that takes effect is a bug in the engine, and panics.
    pub(super) barred: bool,
    /// The drive reports that it is read-only but still accepts writes, as after `blockdev --setro`.
    pub(super) marked_read_only: bool,
    /// A file system on the cache device above this drive is frozen.
    pub(super) frozen_above: bool,
}

pub(super) struct State {
    pub(super) spec: Spec,
    pub(super) medium: Medium,
    pub(super) reservations: Reservations,
    pub(super) ports: [Port; HOSTS],
    /// If a flush from the destager fails, the drive loses the destager's writes that are still in its write cache.
    pub(super) forgetful: bool,
    pub(super) has_lost_cache: bool,
    pub(super) bad: std::ops::Range<u64>,
    /// `Some` while the drive starves commands of idle priority. Holds the wakers of the starved commands.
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
    /// Creates a drive that is filled with zeroes.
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

    /// The device path that opens this drive.
    pub fn path(self) -> String {
        format!("/dev/sim{}", self.0)
    }

    /// The drive's properties.
    pub fn spec(self) -> Spec {
        self.with(|state| state.spec)
    }

    /// Calls `action` to inspect or change the drive's contents.
    pub fn medium<T>(self, action: impl FnOnce(&mut Medium) -> T) -> T {
        self.with(|state| action(&mut state.medium))
    }

    /// The key of the reservation holder, if the drive is reserved.
    pub fn reservation(self) -> Option<u64> {
        self.with(|state| state.reservations.holder_key())
    }

    /// Sets the state of the link between `host` and the drive.
    pub fn set_link(self, host: usize, link: Link) {
        trace(format_args!("host {host} to {self:?} is {link:?}"));
        let hung = self.with(|state| {
            state.ports[host].link = link;
            std::mem::take(&mut state.ports[host].hung)
        });
        hung.into_iter().for_each(Waker::wake);
    }

    /// Starts or stops holding back commands of idle priority, or their completions, as a busy I/O scheduler would.
    pub fn starve_idle_commands(self, starves: bool) {
        trace(format_args!("{self:?} starves idle commands: {starves}"));
        let waiting =
            self.with(|state| std::mem::replace(&mut state.starved, starves.then(Vec::new)));
        waiting.into_iter().flatten().for_each(Waker::wake);
    }

    /// Forbids or allows writes from `host`. While they are forbidden, a write that takes effect panics.
    pub fn bar(self, host: usize, barred: bool) {
        self.with(|state| state.ports[host].barred = barred);
    }

    /// Changes the drive's capacity, which must not exceed its initial capacity. Commands beyond the new end fail.
    pub fn resize(self, sectors: u64) {
        trace(format_args!("{self:?} has {sectors} sectors"));
        self.with(|state| state.spec.sectors = sectors);
    }

    /// Sets or clears the drive's read-only flag on the running task's host. Opening the drive again clears the flag.
    pub fn mark_read_only(self, marked: bool) {
        trace(format_args!("{self:?} is marked read only: {marked}"));
        let host = Node::current().host();
        self.with(|state| state.ports[host].marked_read_only = marked);
    }

    /// Sets whether a file system on the drive's cache device is frozen, on the running task's host. Opening the drive
    /// again clears the flag.
    pub fn set_frozen_above(self, frozen: bool) {
        trace(format_args!("{self:?} is frozen from above: {frozen}"));
        let host = Node::current().host();
        self.with(|state| state.ports[host].frozen_above = frozen);
    }

    /// From now on, a failed flush from the destager loses the destager's writes that the flush should have made
    /// durable, as if the drive had been unplugged.
    pub fn make_forgetful(self) {
        self.with(|state| state.forgetful = true);
    }

    /// Makes the next flush fail and lose every write in the drive's write cache. The error is reported only once, and
    /// reads return the cached data until that flush.
    pub fn fail_next_flush(self) {
        self.with(|state| state.has_lost_cache = true);
    }

    /// From now on a write that touches `sectors` fails, with no effect.
    pub fn set_bad_sectors(self, sectors: std::ops::Range<u64>) {
        self.with(|state| state.bad = sectors);
    }
}
