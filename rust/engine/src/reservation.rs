// SPDX-License-Identifier: GPL-2.0

//! Persistent reservations, as a disk offers them.
//!
//! A node *registers* a key with the disk, and a registered node can *reserve* the disk. SCSI keeps
//! a registration for each path from a node to the disk, and NVMe one for the whole node.

/// Who may write to a reserved disk. Everybody may read it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Type {
    /// Write Exclusive: only the registration that holds the reservation.
    #[default]
    Exclusive,
    /// Write Exclusive, Registrants Only: every registration, whatever its key.
    RegistrantsOnly,
}

/// A reservation that somebody holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrHolder {
    /// The key of the registration that holds it.
    pub key: u64,
    /// `None` for a type that rcache never uses.
    pub kind: Option<Type>,
}

/// A command that changes the registration of the path that it is sent on, or the reservation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Registers a key, in place of any that the path has.
    Overwrite(u64),
    /// Registers a key. A path that has another one gets a conflict.
    Register(u64),
    /// Changes the key. A path that is not registered with `old` gets a conflict.
    Rekey {
        /// The present key.
        old: u64,
        /// The next one.
        new: u64,
    },
    /// Takes the reservation if it is free. It also succeeds for the holder, with the same type.
    Reserve(u64, Type),
    /// Removes the other registrations that have the key `victim`. If that is the holder's key,
    /// this path becomes the holder.
    Preempt {
        /// This path's key.
        key: u64,
        /// The key to remove.
        victim: u64,
        /// The type of the reservation, if that changes hands.
        kind: Type,
        /// Whether the victim's commands in flight are aborted.
        abort: bool,
    },
    /// Releases the reservation if this path holds it, and gives up the key. Linux cannot
    /// unregister from NVMe, so there the node stays registered with a key of zero.
    Unregister(u64, Type),
}

/// One way from this node to a disk. Only the platform knows what the number means.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Path(pub u32);

/// The ways from this node to a disk, whether they work or not.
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
    /// Adds `value`, unless it is there already or the set is full.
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

    /// The value that has so many before it.
    pub fn get(&self, index: usize) -> Option<T> {
        self.iter().nth(index)
    }

    /// The values.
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
