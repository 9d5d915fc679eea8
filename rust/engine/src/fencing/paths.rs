// SPDX-License-Identifier: GPL-2.0

//! Sending reservation commands to a disk of which some paths may be dead.

use crate::error::{IoError, IoResult};
use crate::format::pr_key::PrKey;
use crate::platform::{Disk, Platform};
use crate::reservation::{Command, Path, Paths, PrHolder, PrKeys, Type};

/// What this node knows of its paths to the disk.
#[derive(Default)]
pub(super) struct Route {
    /// A dead path may cost a time-out for each command. So a path that fails is left out until
    /// the next [`Sender::find_paths`], unless it is the last.
    paths: Paths,
    /// The type of reservation that lets all of them write.
    kind: Type,
}

/// A disk, for the one task that may send it reservation commands.
pub(super) struct Sender<'a, P: Platform> {
    pub(super) disk: &'a P::Disk,
    pub(super) route: &'a mut Route,
}

/// The error to report for several paths. What the disk has answered counts for more than a path
/// that did not reach it.
fn most_relevant(so_far: IoError, next: IoError) -> IoError {
    match next {
        IoError::Conflict | IoError::Unsupported => next,
        _ => so_far,
    }
}

impl<P: Platform> Sender<'_, P> {
    /// Starts again with every path that the disk has now.
    pub(super) async fn find_paths(&mut self) -> IoResult {
        (self.route.paths, self.route.kind) = self.disk.paths().await?;
        Ok(())
    }

    /// The type of reservation that this node takes.
    pub(super) fn kind(&self) -> Type {
        self.route.kind
    }

    /// Takes note of what the path at `index` has answered, and moves `index` on to the next path.
    fn note<T>(&mut self, index: &mut usize, path: Path, result: &IoResult<T>) {
        let failed = matches!(result, Err(error) if *error != IoError::Conflict);
        match failed && self.route.paths.get(1).is_some() {
            true => self.route.paths.remove(path),
            false => *index += 1,
        }
    }

    /// The reservation, as the first path that works reports it.
    pub(super) async fn holder(&mut self) -> IoResult<Option<PrHolder>> {
        let (mut index, mut error) = (0, IoError::Failed);
        while let Some(path) = self.route.paths.get(index) {
            let result = self.disk.reservation_holder(path).await;
            self.note(&mut index, path, &result);
            match result {
                Err(next) => error = most_relevant(error, next),
                answer => return answer,
            }
        }
        Err(error)
    }

    /// The keys of all nodes, likewise.
    pub(super) async fn keys(&mut self) -> IoResult<PrKeys> {
        let mut index = 0;
        while let Some(path) = self.route.paths.get(index) {
            let result = self.disk.registered_keys(path).await;
            self.note(&mut index, path, &result);
            if result.is_ok() {
                return result;
            }
        }
        Err(IoError::Failed)
    }

    /// The first registered key that is `wanted`.
    pub(super) async fn find_key(
        &mut self,
        wanted: impl Fn(PrKey) -> bool,
    ) -> IoResult<Option<PrKey>> {
        Ok(self
            .keys()
            .await?
            .iter()
            .map(PrKey)
            .find(|key| wanted(*key)))
    }

    /// Tries one path after the other until `command` succeeds.
    pub(super) async fn on_any_path(&mut self, command: Command) -> IoResult {
        self.send(command, false).await
    }

    /// Sends `command` on every path. It succeeds if it does on any.
    pub(super) async fn on_all_paths(&mut self, command: Command) -> IoResult {
        self.send(command, true).await
    }

    async fn send(&mut self, command: Command, to_all: bool) -> IoResult {
        let (mut index, mut outcome) = (0, Err(IoError::Failed));
        while let Some(path) = self.route.paths.get(index) {
            let result = self.disk.reserve(path, command).await;
            self.note(&mut index, path, &result);
            outcome = outcome.or_else(|so_far| result.map_err(|next| most_relevant(so_far, next)));
            if outcome.is_ok() && !to_all {
                break;
            }
        }
        outcome
    }

    /// Whether a path of this node that works is registered with `key`. It changes no key.
    pub(super) async fn is_registered(&mut self, PrKey(key): PrKey) -> IoResult<bool> {
        let same = Command::Rekey { old: key, new: key };
        match self.on_any_path(same).await {
            Err(IoError::Conflict) => Ok(false),
            result => result.map(|()| true),
        }
    }

    /// Removes the registrations of `victim`, through a path that is registered with `key`.
    pub(super) async fn preempt(&mut self, key: PrKey, victim: PrKey, abort: bool) -> IoResult {
        let command = Command::Preempt {
            key: key.0,
            victim: victim.0,
            kind: self.kind(),
            abort,
        };
        self.on_any_path(command).await
    }
}
