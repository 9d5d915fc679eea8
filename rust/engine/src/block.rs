// SPDX-License-Identifier: GPL-2.0

//! Basic types of block I/O: operations, transfer directions and properties of a disk.

/// The operation that a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)] // A plain tag lets the compiler fold a platform's decoding into the engine's match.
pub enum Op {
    /// Read at most 1 MiB (the largest transfer), or at most one RAID stripe if that is longer.
    Read,
    /// Write at most 1 MiB (the largest transfer), or at most one RAID stripe if that is longer.
    Write {
        /// `REQ_FUA`: the data must be durable when the request completes.
        fua: bool,
    },
    /// Write so that a crash leaves all of the data or none (`REQ_ATOMIC`). The extent is at most 1 MiB, and the
    /// backing device can write it atomically in one command.
    AtomicWrite {
        /// `REQ_FUA`: the data must be durable when the request completes.
        fua: bool,
    },
    /// Make every completed write durable.
    Flush,
    /// Discard or zero at most [`MAX_CLEAR_SECTORS`](crate::units::MAX_CLEAR_SECTORS). The request carries no data.
    Clear {
        /// What the sectors hold afterwards.
        how: Clear,
        /// `REQ_FUA`: the effect must be durable when the request completes.
        fua: bool,
    },
}

/// The ways to clear sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clear {
    /// `REQ_OP_DISCARD`: the contents of the sectors become undefined.
    Discard,
    /// `REQ_OP_WRITE_ZEROES`: the sectors read as zeroes, and the device may deallocate them.
    Zero,
    /// `REQ_OP_WRITE_ZEROES` with `REQ_NOUNMAP`: the sectors read as zeroes and stay allocated.
    ZeroInPlace,
}

/// Which way a transfer goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Read from the disk.
    Read,
    /// Read from the disk for a prefetch. The data is optional, so the platform may fail the read early.
    ReadAhead,
    /// Write to the disk.
    Write {
        /// `REQ_FUA`: the data is durable when the transfer completes.
        fua: bool,
    },
    /// Write to the disk in one command that takes effect completely or not at all (`REQ_ATOMIC`). The pieces of the
    /// transfer must be contiguous on the disk, and their memory must be either all rcache's pages or all the request's
    /// own buffer.
    AtomicWrite {
        /// `REQ_FUA`: the data is durable when the transfer completes.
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

/// The geometry of a RAID's full stripe: the unit that the RAID can write without a read-modify-write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe {
    /// The length of a full stripe.
    pub sectors: u64,
    /// The distance in sectors from a stripe boundary to the disk's sector 0. A partition may start in mid-stripe.
    pub offset: u64,
    /// How many stripes fit into the stripe cache of a parity RAID, which writes partial stripes when that cache is
    /// full. `None` if the device has no such limit.
    pub depth: Option<u64>,
}

/// Text that identifies a disk uniquely and is the same on every node, padded with zero bytes.
pub type Identity = [u8; 128];

crate::text::choice! {
    /// The kind of storage behind a tier device.
    pub enum Medium {
        /// RAM, here or on another machine.
        Memory = "memory",
        /// Compressed RAM, such as zram. A write fails once the device has reached its memory limit.
        Compressed = "compressed",
        /// Any other device. It is treated as flash: writes wear it out, and it needs several writes in flight to reach
        /// its full speed.
        Flash = "flash",
    }
}
