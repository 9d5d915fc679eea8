// SPDX-License-Identifier: GPL-2.0

//! Types for SCSI and NVMe persistent reservations.
//!
//! A node *registers* a key with the disk, and a registered node can *reserve* the disk. SCSI keeps
//! a registration for each path from a node to the disk, and NVMe one for the whole node.

/// The type of a reservation, which says who may write to the disk. Both types let every node read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Type {
    /// Write Exclusive: only the registration that holds the reservation may write.
    #[default]
    Exclusive,
    /// Write Exclusive, Registrants Only: every registration may write, whatever its key.
    RegistrantsOnly,
}

/// The current holder of a disk's reservation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrHolder {
    /// The key of the registration that holds the reservation.
    pub key: u64,
    /// The type of the reservation; `None` for a type that rcache never uses.
    pub kind: Option<Type>,
}

/// A persistent reservation command. It changes the disk's reservation, or the registration of the path on which it is
/// sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Registers a key, replacing any key that the path already has (REGISTER AND IGNORE EXISTING KEY).
    Overwrite(u64),
    /// Registers a key. Fails with a reservation conflict if the path is registered with a different key.
    Register(u64),
    /// Changes the path's key. Fails with a reservation conflict unless the path is registered with `old`.
    Rekey {
        /// The current key.
        old: u64,
        /// The key that replaces `old`.
        new: u64,
    },
    /// Takes the reservation if nobody holds it. Also succeeds if this path already holds it with the same type.
    Reserve(u64, Type),
    /// Removes all other registrations that have the key `victim`. If `victim` is the key of the reservation's holder,
    /// this path becomes the holder.
    Preempt {
        /// This path's key.
        key: u64,
        /// The key to remove.
        victim: u64,
        /// The new type of the reservation, if this path becomes the holder.
        kind: Type,
        /// Whether the victim's commands in flight are aborted.
        abort: bool,
    },
    /// Releases the reservation if this path holds it, and unregisters the key. Linux cannot unregister from an NVMe
    /// device, so there the node stays registered with a key of zero.
    Unregister(u64, Type),
}

/// Identifies one I/O path from this node to a disk, as in multipath. The number is opaque to the engine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Path(pub u32);

/// All I/O paths from this node to a disk, including failed paths.
pub type Paths = Set<Path, 64>;

/// The distinct keys that are registered with a disk.
pub type PrKeys = Set<u64, 16>;

/// Up to `N` distinct values, in the order in which they were added.
#[derive(Clone, Copy)]
pub struct Set<T, const N: usize> {
    values: [T; N],
    count: usize,
}

impl<T: Copy + Default, const N: usize> Default for Set<T, N> {
    fn default() -> Self {
        Self {
            values: [T::default(); N],
            count: 0,
        }
    }
}

impl<T: Copy + PartialEq, const N: usize> Set<T, N> {
    /// Adds `value`, unless the set already contains it or is full.
    pub fn insert(&mut self, value: T) {
        let known = self.iter().any(|other| other == value);
        if let Some(place) = self.values.get_mut(self.count).filter(|_| !known) {
            *place = value;
            self.count += 1;
        }
    }

    /// Removes `value`, and keeps the order of the rest.
    pub fn remove(&mut self, value: T) {
        let index = self.iter().position(|other| other == value);
        if let Some(from_there) = index.and_then(|index| self.values.get_mut(index..self.count)) {
            from_there.rotate_left(1);
            self.count -= 1;
        }
    }

    /// The value at position `index`, in insertion order.
    pub fn get(&self, index: usize) -> Option<T> {
        self.iter().nth(index)
    }

    /// Iterates over the values in insertion order.
    pub fn iter(&self) -> impl Iterator<Item = T> + '_ {
        self.values.iter().take(self.count).copied()
    }
}

impl<T: Copy + Default + PartialEq, const N: usize> FromIterator<T> for Set<T, N> {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        let mut set = Self::default();
        values.into_iter().for_each(|value| set.insert(value));
        set
    }
}
