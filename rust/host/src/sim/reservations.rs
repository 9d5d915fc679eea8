// SPDX-License-Identifier: GPL-2.0

//! A drive's persistent reservations, of the type Write Exclusive.

use super::HOSTS;
use rcache_engine::{platform::Reservation, IoError, IoResult};

#[derive(Default)]
pub(super) struct Reservations {
    keys: [Option<u64>; HOSTS],
    holder: Option<usize>,
}

impl Reservations {
    pub(super) fn holder_key(&self) -> Option<u64> {
        self.keys[self.holder?]
    }

    pub(super) fn allow_write(&self, host: usize) -> IoResult {
        let allowed = self.holder.is_none_or(|holder| holder == host);
        allowed.then_some(()).ok_or(IoError::Conflict)
    }

    pub(super) fn apply(&mut self, host: usize, command: Reservation) -> IoResult {
        let own = self.keys[host];
        match command {
            Reservation::Register(key) => self.keys[host] = Some(key),
            Reservation::Rekey { old, new } if own == Some(old) => self.keys[host] = Some(new),
            Reservation::Reserve(key) if own == Some(key) => {
                self.allow_write(host)?;
                self.holder = Some(host);
            }
            Reservation::Preempt { key, victim } if own == Some(key) => {
                let is_it = |other: &usize| *other != host && self.keys[*other] == Some(victim);
                let victim = (0..HOSTS).find(is_it).ok_or(IoError::Conflict)?;
                self.keys[victim] = None;
                if self.holder == Some(victim) {
                    self.holder = Some(host);
                }
            }
            Reservation::Unregister(key) if own == Some(key) => {
                self.keys[host] = None;
                self.holder.take_if(|holder| *holder == host);
            }
            _ => return Err(IoError::Conflict),
        }
        Ok(())
    }
}
