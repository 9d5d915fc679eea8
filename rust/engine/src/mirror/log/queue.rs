// SPDX-License-Identifier: GPL-2.0

//! A FIFO for writers that wait for log space. Without it, small writes would take the space as soon as it came free,
//! and a large write would starve.

/// A ticket queue, as in a ticket lock. Requests are never cancelled, so every ticket is eventually served.
#[derive(Default)]
pub(super) struct Queue {
    /// The next ticket to issue. `first` is the ticket being served. Neither 64-bit counter wraps in practice.
    issued: u64,
    first: u64,
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.first == self.issued
    }

    /// Takes a ticket.
    pub(super) fn join(&mut self) -> u64 {
        self.issued += 1;
        self.issued - 1
    }

    /// The next ticket that will be issued.
    pub(super) fn end(&self) -> u64 {
        self.issued
    }

    /// Whether all tickets before `ticket` have been served.
    pub(super) fn has_reached(&self, ticket: u64) -> bool {
        self.first >= ticket
    }

    /// Finishes serving the first ticket, and returns the next ticket to be served.
    pub(super) fn advance(&mut self) -> u64 {
        self.first += 1;
        self.first
    }

    /// The ticket that is being served.
    pub(super) fn first(&self) -> u64 {
        self.first
    }
}
