// SPDX-License-Identifier: GPL-2.0

//! The vocabulary of block I/O.

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)] // A plain tag lets the compiler fold a platform's decoding into the engine's match.
pub enum Op {
    /// Read, at most one transfer or one stripe.
    Read,
    /// Write, at most as much.
    Write {
        /// The data must be durable when the request ends.
        fua: bool,
    },
    /// Write so that a crash leaves all of the data or none. The backing device can do that for this
    /// extent in one command, and it is at most one transfer.
    AtomicWrite {
        /// As for a write.
        fua: bool,
    },
    /// Make every completed write durable.
    Flush,
    /// Clear at most [`MAX_CLEAR_SECTORS`](crate::units::MAX_CLEAR_SECTORS), moving no data.
    Clear {
        /// What the sectors hold afterwards.
        how: Clear,
        /// As for a write.
        fua: bool,
    },
}

/// The ways to clear sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clear {
    /// Their contents become undefined.
    Discard,
    /// They read as zeroes.
    Zero,
    /// They read as zeroes and stay allocated.
    ZeroInPlace,
}

/// Which way a transfer goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the disk.
    Read,
    /// From the disk, on a guess. Nobody waits for it, and it may fail early.
    ReadAhead,
    /// To the disk.
    Write {
        /// The data is durable when the transfer ends.
        fua: bool,
    },
    /// To the disk, in one command that takes effect whole or not at all. The pieces follow each
    /// other, and are either all pages or all the request's.
    AtomicWrite {
        /// As for a write.
        fua: bool,
    },
}

impl Direction {
    /// Whether the data goes to the disk.
    #[inline]
    pub fn is_write(self) -> bool {
        matches!(self, Self::Write { .. } | Self::AtomicWrite { .. })
    }
}

/// The unit in which a RAID writes without reading first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe {
    /// Its length.
    pub sectors: u64,
    /// The sectors by which the disk starts after the start of a stripe, as a partition may.
    pub offset: u64,
    /// How many stripes it can collect at once, if it writes the parts that it has when it runs out of room.
    pub depth: Option<u64>,
}

/// Text that tells a disk from any other, the same on every node; padded with zeroes.
pub type Identity = [u8; 128];

crate::text::choice! {
    /// What a tier's member keeps its data in.
    pub enum Medium {
        /// RAM, here or on another machine.
        Memory = "memory",
        /// Compressed RAM. A write fails when the memory that it may take is used up.
        Compressed = "compressed",
        /// Anything else. Writes wear it out, and it needs several at once to reach its speed.
        Flash = "flash",
    }
}
