// SPDX-License-Identifier: GPL-2.0

//! Drives as the engine sees them.
//!
//! A command takes effect at one moment between its submission and its answer. The commands of one
//! transfer each have their own. A write that fails, or whose machine crashes, is torn.

use super::context::{self, might_sleep, move_unless, sleepable};
use super::drive::State;
use super::{chance, trace, up_to, Drive, Link, Node, Sector, Sim};
use crate::{executor::sleep, request::memory_of};
use rcache_engine::platform::{
    Clear, Direction, Disk, ExecContext, Identity, Memory, Origin, Piece, Platform, Sink, Stripe,
};
use rcache_engine::reservation::{Command, Path, Paths, PrHolder, PrKeys, Type};
use rcache_engine::task::eagerly;
use rcache_engine::units::{Extent, SECTOR_SIZE};
use rcache_engine::{IoError, IoResult, Kind, Result};
use std::{fmt, future::poll_fn, pin::pin, task::Poll};

/// An open [`Drive`].
pub struct SimDisk {
    drive: Drive,
    node: Node,
    host: usize,
}

/// How much of a command takes effect.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Whole,
    /// Each sector with this probability, and it fails.
    Part(f64),
}

impl Fate {
    const NOTHING: Self = Self::Part(0.0);

    fn torn() -> Self {
        Self::Part([0.0, 0.5, 1.0][fastrand::usize(..3)])
    }

    fn includes_one(self) -> bool {
        match self {
            Self::Whole => true,
            Self::Part(probability) => chance(probability),
        }
    }

    fn result(self) -> IoResult {
        (self == Self::Whole).then_some(()).ok_or(IoError::Failed)
    }
}

/// Commands that have been submitted. Dropping them does what a drive would still do.
struct InFlight<'a, C, F: FnMut(&mut State, &C, Fate) -> IoResult> {
    disk: &'a SimDisk,
    commands: Vec<C>,
    execute: F,
}

impl<C, F: FnMut(&mut State, &C, Fate) -> IoResult> InFlight<'_, C, F> {
    fn execute_one(&mut self, fate: Fate) -> IoResult {
        let command = self.commands.pop().expect("a command");
        let execute = |state: &mut State| (self.execute)(state, &command, fate);
        self.disk.drive.with(execute).and(fate.result())
    }
}

impl<C, F: FnMut(&mut State, &C, Fate) -> IoResult> Drop for InFlight<'_, C, F> {
    fn drop(&mut self) {
        while !self.commands.is_empty() && !std::thread::panicking() {
            let fate = match (self.disk.link(), self.disk.node.has_crashed()) {
                (Link::Hung, false) => panic!("a task blocks on a hung drive by dropping its I/O"),
                (Link::Cut | Link::Hung, _) => Fate::NOTHING,
                (_, true) => Fate::torn(),
                (_, false) => Fate::Whole,
            };
            // Nobody is left to hear the result.
            let _ = self.execute_one(fate);
        }
    }
}

impl SimDisk {
    /// Opens a drive for the running task's machine, exclusively.
    pub fn open(path: &str) -> Result<Self> {
        might_sleep("opening a drive");
        let drive = Drive::at(path).ok_or(Kind::NotFound.because("no such drive"))?;
        let (node, host) = (Node::current(), Node::current().host());
        drive.with(|state| match &mut state.ports[host].opened_by {
            Some(_) => Err(Kind::Busy.because("the drive is in use")),
            free => {
                *free = Some(node);
                let port = &mut state.ports[host];
                (port.marked_read_only, port.frozen_above) = (false, false);
                Ok(Self { drive, node, host })
            }
        })
    }

    fn link(&self) -> Link {
        self.drive.with(|state| state.ports[self.host].link)
    }

    /// The way to the drive, or back.
    async fn travel(&self, share: u64) {
        let latency = match self.link() {
            Link::Slow(latency) => latency,
            _ => self.drive.spec().latency,
        };
        eagerly::<Sim, _>(pin!(sleep(up_to(latency / share)))).await;
        let link = poll_fn(|task| {
            self.drive.with(|state| match &mut state.ports[self.host] {
                port if port.link == Link::Hung => {
                    port.hung.push(task.waker().clone());
                    Poll::Pending
                }
                _ => Poll::Ready(()),
            })
        });
        eagerly::<Sim, _>(pin!(link)).await;
    }

    /// Waits while the drive starves commands from `origin`, if `now` is when it does that.
    async fn starve(&self, origin: Origin<'_, Sim>, now: bool) {
        let is_idle = match origin {
            Origin::Request(request) => request.is_idle(),
            Origin::Cache => false,
            Origin::Background => true,
        };
        let turn = poll_fn(|task| {
            self.drive.with(|state| match &mut state.starved {
                Some(waiting) if is_idle && now => {
                    waiting.push(task.waker().clone());
                    Poll::Pending
                }
                _ => Poll::Ready(()),
            })
        });
        eagerly::<Sim, _>(pin!(turn)).await;
    }

    /// Executes `commands` in any order.
    async fn run<C>(
        &self,
        mut commands: Vec<C>,
        execute: impl FnMut(&mut State, &C, Fate) -> IoResult,
    ) -> IoResult {
        fastrand::shuffle(&mut commands);
        let (share, mut result) = (commands.len() as u64, Ok(()));
        let mut flight = InFlight {
            disk: self,
            commands,
            execute,
        };
        while !flight.commands.is_empty() {
            self.travel(share).await;
            let fate = match self.link() {
                Link::Flaky(probability) if chance(probability) => Fate::torn(),
                Link::Cut => Fate::NOTHING,
                _ => Fate::Whole,
            };
            result = result.and(flight.execute_one(fate));
        }
        if share != 0 && fastrand::bool() {
            self.travel(1).await;
        }
        result
    }

    fn check_extent(&self, extent: Extent, writes: bool) {
        let spec = self.drive.spec();
        let aligned = (extent.start() | extent.end()) % spec.block == 0;
        assert!(!extent.is_empty() && aligned, "{extent:?} on {spec:?}");
        let largest = self.drive.medium(|medium| medium.current().len() as u64);
        assert!(extent.end() <= largest, "{extent:?} is beyond the end");
        assert!(!(writes && spec.read_only), "a write to a read-only drive");
    }

    fn admit_write(&self, state: &State, fate: Fate) -> IoResult {
        if fate != Fate::NOTHING {
            state.reservations.allow_write(self.host)?;
            assert!(!state.ports[self.host].barred, "two nodes write one drive");
        }
        Ok(())
    }

    /// Asks the drive about its reservations.
    async fn report<T>(&self, ask: impl Fn(&State) -> IoResult<T>) -> IoResult<T> {
        sleepable("a reservation report").await;
        let mut answer = Err(IoError::Failed);
        let report = self.run(vec![()], |state, (), _| {
            answer = ask(state);
            Ok(())
        });
        let result = report.await;
        sleepable("a reservation report").await;
        result.and(answer)
    }

    fn trace(&self, command: fmt::Arguments<'_>, fate: Fate) {
        let outcome = if fate == Fate::Whole { "" } else { " fails" };
        trace(format_args!("    {:?} {command}{outcome}", self.drive));
    }

    /// Collects the pieces of a transfer, and merges them into commands.
    fn gather<'a>(
        &self,
        writes: bool,
        pieces: impl FnOnce(Sink<'_, 'a, Sim>),
    ) -> Vec<Vec<Piece<'a, Sim>>> {
        let (mut commands, mut in_request) = (Vec::<Vec<Piece<'a, Sim>>>::new(), 0);
        pieces(&mut |piece| {
            if context::exec_context() != ExecContext::Submitter {
                might_sleep("submitting I/O");
            }
            self.check_extent(piece.extent, writes);
            if let Memory::Request(_) = piece.memory {
                assert!(piece.extent.start() >= in_request, "pieces descend");
                in_request = piece.extent.end();
            }
            let follows = |last: &Piece<'_, Sim>| last.extent.end() == piece.extent.start();
            match commands.last_mut() {
                Some(command) if command.last().is_some_and(follows) => command.push(piece),
                _ => commands.push(vec![piece]),
            }
        });
        commands
    }
}

impl Drop for SimDisk {
    fn drop(&mut self) {
        might_sleep("closing a drive");
        let is_ours = |opener: &mut Node| *opener == self.node;
        (self.drive).with(|state| state.ports[self.host].opened_by.take_if(is_ours));
    }
}

impl Disk<Sim> for SimDisk {
    fn name(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        out.write_str(&self.drive.path())
    }

    fn is_at(&self, path: &str) -> bool {
        might_sleep("looking up a path");
        Drive::at(path) == Some(self.drive)
    }

    fn sectors(&self) -> u64 {
        self.drive.spec().sectors
    }

    fn block_sectors(&self) -> u64 {
        self.drive.spec().block
    }

    fn stripe(&self) -> Option<Stripe> {
        self.drive.spec().stripe
    }

    fn is_read_only(&self) -> bool {
        self.drive
            .with(|state| state.spec.read_only || state.ports[self.host].marked_read_only)
    }

    fn is_frozen(&self) -> bool {
        self.drive.with(|state| state.ports[self.host].frozen_above)
    }

    fn is_ordinary(&self, request: &<Sim as Platform>::Request) -> bool {
        !request.is_idle()
    }

    fn has_volatile_cache(&self) -> bool {
        self.drive.spec().volatile
    }

    fn medium(&self) -> rcache_engine::platform::Medium {
        might_sleep("asking for a medium");
        self.drive.spec().kind
    }

    fn identity(&self) -> Identity {
        might_sleep("asking for an identity");
        let path = self.drive.spec().poses_as.unwrap_or(self.drive).path();
        std::array::from_fn(|index| path.as_bytes().get(index).copied().unwrap_or(0))
    }

    async fn transfer<'a>(
        &'a self,
        direction: Direction,
        origin: Origin<'a, Sim>,
        pieces: impl FnOnce(Sink<'_, 'a, Sim>) + Send + 'a,
    ) -> IoResult {
        let exec_context = move_unless("a transfer", |exec_context| {
            exec_context == ExecContext::Submitter
        })
        .await;
        let mut commands = self.gather(direction.is_write(), pieces);
        let atomic = matches!(direction, Direction::AtomicWrite { .. });
        assert!(!atomic || commands.len() == 1, "an atomic write in parts");
        if direction == Direction::ReadAhead && chance(0.05) {
            return Err(IoError::Failed);
        }
        // The disk's queue is full, and the submitter may not wait.
        let refused = exec_context == ExecContext::Submitter && !commands.is_empty() && chance(0.1);
        if refused {
            commands.truncate(fastrand::usize(..commands.len()));
        }
        let (by_destager, early) = (context::owner().is_destager, fastrand::bool());
        self.starve(origin, early).await;
        let result = self
            .run(commands, |state, pieces, fate| {
                let (first, last) = (pieces[0].extent, pieces[pieces.len() - 1].extent);
                let sectors = first.start()..last.end();
                self.trace(format_args!("{direction:?} {sectors:?}"), fate);
                if sectors.end > state.spec.sectors {
                    return Err(IoError::Failed);
                }
                if direction.is_write() {
                    if sectors.start < state.bad.end && state.bad.start < sectors.end {
                        return Err(IoError::Failed);
                    }
                    self.admit_write(state, fate)?;
                }
                let (all_or_none, before) =
                    (atomic.then(|| fate.includes_one()), state.medium.serial());
                for piece in pieces {
                    let (memory, start) = (memory_of(piece), piece.extent.start() as usize);
                    if let Direction::Write { fua } | Direction::AtomicWrite { fua } = direction {
                        // SAFETY: Nobody changes the memory of a write until its transfer ends.
                        let sectors = (start..).zip(unsafe { &*memory }.chunks(SECTOR_SIZE));
                        for (at, bytes) in
                            sectors.filter(|_| all_or_none.unwrap_or_else(|| fate.includes_one()))
                        {
                            let fua = fua && fate == Fate::Whole;
                            state.medium.write(at, Sector::of(bytes), fua, by_destager);
                        }
                    } else {
                        // SAFETY: Nobody else uses the memory of a read until its transfer ends.
                        let sectors = unsafe { &mut *memory }.chunks_mut(SECTOR_SIZE);
                        for (sector, bytes) in state.medium.current()[start..].iter().zip(sectors) {
                            match fate {
                                Fate::Whole => sector.copy_to(bytes),
                                Fate::Part(_) => bytes.fill(0xbd),
                            }
                        }
                    }
                }
                if atomic {
                    state.medium.bind_writes_after(before);
                }
                Ok(())
            })
            .await;
        self.starve(origin, !early).await;
        if refused {
            sleepable("sending again").await;
            return Err(IoError::Again);
        }
        result
    }

    async fn flush(&self) -> IoResult {
        sleepable("a flush").await;
        if !self.has_volatile_cache() {
            return Ok(());
        }
        let serial = self.drive.medium(|medium| medium.serial());
        let by_destager = context::owner().is_destager;
        self.run(vec![()], |state, (), fate| {
            self.trace(format_args!("Flush"), fate);
            if std::mem::take(&mut state.has_lost_cache) {
                state.medium.lose_all();
                return Err(IoError::Failed);
            }
            if fate == Fate::Whole {
                state.reservations.allow_write(self.host)?;
                state.medium.flush_up_to(serial);
            } else if state.forgetful && by_destager && !self.node.has_crashed() {
                state.medium.lose_destaged();
            }
            Ok(())
        })
        .await
    }

    async fn clear<'a>(&'a self, how: Clear, origin: Origin<'a, Sim>, extent: Extent) -> IoResult {
        move_unless("clearing", |exec_context| {
            exec_context == ExecContext::Submitter
        })
        .await;
        self.check_extent(extent, true);
        self.starve(origin, true).await;
        self.run(vec![()], |state, (), fate| {
            self.trace(format_args!("{how:?} {extent:?}"), fate);
            if extent.end() > state.spec.sectors {
                return Err(IoError::Failed);
            }
            self.admit_write(state, fate)?;
            if how != Clear::Discard || fastrand::bool() {
                for at in (extent.start()..extent.end()).filter(|_| fate.includes_one()) {
                    (state.medium).write(at as usize, Sector::Filled(0), false, false);
                }
            }
            Ok(())
        })
        .await
    }

    async fn paths(&self) -> IoResult<(Paths, Type)> {
        sleepable("listing paths").await;
        if !self.drive.spec().reservations {
            return Err(IoError::Unsupported);
        }
        Ok(self.drive.with(|state| state.reservations.paths(self.host)))
    }

    async fn reservation_holder(&self, path: Path) -> IoResult<Option<PrHolder>> {
        (self.report(|state| state.reservations.report_holder(path))).await
    }

    async fn registered_keys(&self, path: Path) -> IoResult<PrKeys> {
        (self.report(|state| state.reservations.report_keys(path))).await
    }

    async fn reserve(&self, path: Path, command: Command) -> IoResult {
        sleepable("a reservation command").await;
        let result = self
            .run(vec![()], |state, (), fate| {
                self.trace(format_args!("{path:?} {command:x?}"), fate);
                match fate.includes_one() {
                    true => state.reservations.apply(path, command),
                    false => Ok(()),
                }
            })
            .await;
        // The kernel sleeps through these commands.
        sleepable("a reservation command").await;
        result
    }
}
