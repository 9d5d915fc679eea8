// SPDX-License-Identifier: GPL-2.0

//! A drive's persistent reservations, and the paths on which hosts reach them.
//!
//! It behaves as a disk does behind Linux's drivers:
//!
//! - SCSI registers each path by itself, and a registration outlives its path.
//! - NVMe registers the host. Unregistering only changes its key to zero.
//! - dm-multipath sends each write down any path that works, and passes a conflict up without
//!   trying another path.

use super::{trace, Drive, HOSTS};
use rcache_engine::reservation::{Command, Path, Paths, PrHolder, PrKeys, Type};
use rcache_engine::{IoError, IoResult};
use std::collections::BTreeMap;

/// The protocol of a drive.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Protocol {
    /// SCSI.
    #[default]
    Scsi,
    /// NVMe.
    Nvme,
}

/// The condition of a path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PathState {
    /// Commands work.
    Up,
    /// Commands fail, with no effect.
    Down,
    /// The host no longer lists it.
    Removed,
}

/// Who is registered: a host on NVMe, and a path on SCSI.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Registrant {
    Host(usize),
    Path(u32),
}

pub(super) struct Reservations {
    protocol: Protocol,
    /// The host and state of each path that there has ever been. A host starts with one.
    paths: Vec<(usize, PathState)>,
    /// The hosts that use dm-multipath.
    multipath: [bool; HOSTS],
    keys: BTreeMap<Registrant, u64>,
    holder: Option<(Registrant, Type)>,
}

impl Default for Reservations {
    fn default() -> Self {
        Self {
            protocol: Protocol::default(),
            paths: (0..HOSTS).map(|host| (host, PathState::Up)).collect(),
            multipath: [false; HOSTS],
            keys: BTreeMap::new(),
            holder: None,
        }
    }
}

impl Reservations {
    fn paths_of(&self, host: usize, wanted: impl Fn(PathState) -> bool) -> Vec<Path> {
        let paths = (0..).map(Path).zip(&self.paths);
        let paths = paths.filter(|(_, path)| path.0 == host && wanted(path.1));
        paths.map(|(path, _)| path).collect()
    }

    pub(super) fn paths(&self, host: usize) -> (Paths, Type) {
        let kind = match self.protocol {
            Protocol::Scsi if self.multipath[host] => Type::RegistrantsOnly,
            _ => Type::Exclusive,
        };
        let paths = self.paths_of(host, |state| state != PathState::Removed);
        (paths.into_iter().collect(), kind)
    }

    /// Who a command on `path` comes from, if it arrives.
    fn sender(&self, path: Path) -> IoResult<Registrant> {
        match (self.paths[path.0 as usize], self.protocol) {
            ((_, PathState::Up), Protocol::Scsi) => Ok(Registrant::Path(path.0)),
            ((host, PathState::Up), Protocol::Nvme) => Ok(Registrant::Host(host)),
            _ => Err(IoError::Failed),
        }
    }

    pub(super) fn holder_key(&self) -> Option<u64> {
        Some(self.keys[&self.holder?.0])
    }

    pub(super) fn report_holder(&self, path: Path) -> IoResult<Option<PrHolder>> {
        self.sender(path)?;
        let kind = self.holder.map(|(_, kind)| kind);
        Ok(self.holder_key().map(|key| PrHolder { key, kind }))
    }

    pub(super) fn report_keys(&self, path: Path) -> IoResult<PrKeys> {
        self.sender(path)?;
        Ok(self.keys.values().copied().collect())
    }

    fn admits(&self, sender: Registrant) -> bool {
        match self.holder {
            None => true,
            Some((holder, Type::Exclusive)) => holder == sender,
            Some((_, Type::RegistrantsOnly)) => self.keys.contains_key(&sender),
        }
    }

    pub(super) fn allow_write(&self, host: usize) -> IoResult {
        let path = match self.paths_of(host, |state| state == PathState::Up)[..] {
            [] => return Err(IoError::Failed),
            [path] => path,
            ref paths => paths[fastrand::usize(..paths.len())],
        };
        let allowed = self.admits(self.sender(path)?);
        allowed.then_some(()).ok_or(IoError::Conflict)
    }

    pub(super) fn apply(&mut self, path: Path, command: Command) -> IoResult {
        let sender = self.sender(path)?;
        let (own, is_nvme) = (
            self.keys.get(&sender).copied(),
            self.protocol == Protocol::Nvme,
        );
        match command {
            Command::Overwrite(key) => _ = self.keys.insert(sender, key),
            Command::Register(key) if own.is_none() || is_nvme && own == Some(key) => {
                self.keys.insert(sender, key);
            }
            Command::Rekey { old, new } if own == Some(old) => _ = self.keys.insert(sender, new),
            Command::Reserve(key, kind) if own == Some(key) => {
                if *self.holder.get_or_insert((sender, kind)) != (sender, kind) {
                    return Err(IoError::Conflict);
                }
            }
            Command::Preempt {
                key, victim, kind, ..
            } if own == Some(key) && self.keys.values().any(|key| *key == victim) => {
                // Only a sender that gets the reservation is spared from its own preemption.
                let takes_over = self.holder_key() == Some(victim);
                (self.keys).retain(|other, key| *key != victim || takes_over && *other == sender);
                if takes_over {
                    self.holder = Some((sender, kind));
                }
            }
            Command::Unregister(key, kind) if own == Some(key) => {
                match self.holder {
                    Some(holder) if holder == (sender, kind) => self.holder = None,
                    Some((holder, _)) if holder == sender => return Err(IoError::Conflict),
                    _ => {}
                }
                match is_nvme {
                    true => self.keys.insert(sender, 0),
                    false => self.keys.remove(&sender),
                };
            }
            _ => return Err(IoError::Conflict),
        }
        Ok(())
    }
}

impl Drive {
    /// Sets its protocol, before it is used.
    pub fn set_protocol(self, protocol: Protocol) {
        trace(format_args!("{self:?} speaks {protocol:?}"));
        self.with(|state| state.reservations.protocol = protocol);
    }

    /// Puts the paths of `host` under dm-multipath, before it opens the drive.
    pub fn use_multipath(self, host: usize) {
        trace(format_args!("host {host} has {self:?} under multipath"));
        self.with(|state| state.reservations.multipath[host] = true);
    }

    /// Gives `host` another path.
    pub fn add_path(self, host: usize) -> Path {
        let path = self.with(|state| {
            let paths = &mut state.reservations.paths;
            paths.push((host, PathState::Up));
            Path(paths.len() as u32 - 1)
        });
        trace(format_args!("host {host} gets {path:?} to {self:?}"));
        path
    }

    /// Changes the condition of a path.
    pub fn set_path(self, path: Path, new: PathState) {
        trace(format_args!("{path:?} to {self:?} is {new:?}"));
        self.with(|state| state.reservations.paths[path.0 as usize].1 = new);
    }

    /// The paths of `host` that are in this condition.
    pub fn paths(self, host: usize, wanted: PathState) -> Vec<Path> {
        self.with(|state| state.reservations.paths_of(host, |it| it == wanted))
    }

    /// Executes a reservation command at once, as another program on that host might.
    pub fn send(self, path: Path, command: Command) -> IoResult {
        self.with(|state| state.reservations.apply(path, command))
    }

    /// The key of each registration, in a fixed order.
    pub fn registrations(self) -> Vec<u64> {
        self.with(|state| state.reservations.keys.values().copied().collect())
    }

    /// The type of its reservation.
    pub fn reservation_type(self) -> Option<Type> {
        self.with(|state| Some(state.reservations.holder?.1))
    }

    /// Whether it would take a write from `host` on any path that works.
    pub fn admits(self, host: usize) -> bool {
        let paths = self.paths(host, PathState::Up);
        self.with(|state| {
            let reservations = &state.reservations;
            let mut senders = paths.iter().flat_map(|path| reservations.sender(*path));
            senders.any(|sender| reservations.admits(sender))
        })
    }
}
