// SPDX-License-Identifier: GPL-2.0

//! Sending reservation commands to a disk of which some paths may be dead.

use crate::error::{IoError, IoResult};
use crate::format::pr_key::PrKey;
use crate::platform::{Disk, Platform};
use crate::reservation::{Command, Path, Paths, PrHolder, PrKeys, Type};

/// What this node knows of its paths to the disk.
#[derive(Default)]
pub(super) struct Route {
    /// The paths to send commands on. A dead path may cost a timeout for each command, so a path that fails is removed
    /// until the next [`Sender::find_paths`], unless it is the only one left.
    paths: Paths,
    /// The reservation type that lets all of this node's paths write.
    kind: Type,
}

/// Sends reservation commands to a disk. Only the holder of the reservation mutex can have a `Sender`.
pub(super) struct Sender<'a, P: Platform> {
    pub(super) disk: &'a P::Disk,
    pub(super) route: &'a mut Route,
}

/// Combines the errors of several paths. An answer from the disk (`Conflict` or `Unsupported`) takes precedence over a
/// failure to reach the disk.
fn most_relevant(so_far: IoError, next: IoError) -> IoError {
    match next {
        IoError::Conflict | IoError::Unsupported => next,
        _ => so_far,
    }
}

impl<P: Platform> Sender<'_, P> {
    /// Reloads the list of paths from the disk, including those that have failed before.
    pub(super) async fn find_paths(&mut self) -> IoResult {
        (self.route.paths, self.route.kind) = self.disk.paths().await?;
        Ok(())
    }

    /// The type of reservation that this node takes.
    pub(super) fn kind(&self) -> Type {
        self.route.kind
    }

    /// Updates the list of paths with the `result` of a command on `path`, which is at `index`. Removes the path if it
    /// failed, unless it is the only one; a conflict is not a failure. Leaves `index` at the next path.
    fn note<T>(&mut self, index: &mut usize, path: Path, result: &IoResult<T>) {
        let failed = matches!(result, Err(error) if *error != IoError::Conflict);
        match failed && self.route.paths.get(1).is_some() {
            true => self.route.paths.remove(path),
            false => *index += 1,
        }
    }

    /// Reads the reservation (READ RESERVATION) through the first path that works.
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

    /// Reads the registered keys of all nodes (READ KEYS) through the first path that works.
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

    /// Returns the first registered key for which `wanted` is true.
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

    /// Sends `command` on every path. Succeeds if the command succeeds on at least one.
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

    /// Whether a working path of this node is registered with `key`. Tests this by changing the key to itself, which
    /// has no effect.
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
