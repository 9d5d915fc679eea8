// SPDX-License-Identifier: GPL-2.0

//! Writers that wait for room are served in the order of their arrival. Otherwise small writes
//! would take each piece of room as it came free, and a large one would never find enough.

/// A queue of numbered tickets. Requests always run to their end, so every ticket is served.
#[derive(Default)]
pub(super) struct Queue {
    /// The next ticket to give out, and the one whose turn it is. Neither can wrap in a lifetime.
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

    /// The ticket that the next to join would get.
    pub(super) fn end(&self) -> u64 {
        self.issued
    }

    /// Whether all before `ticket` have been served.
    pub(super) fn has_reached(&self, ticket: u64) -> bool {
        self.first >= ticket
    }

    /// Ends the turn of the first, and returns the ticket whose turn it is now.
    pub(super) fn advance(&mut self) -> u64 {
        self.first += 1;
        self.first
    }

    /// The ticket whose turn it is.
    pub(super) fn first(&self) -> u64 {
        self.first
    }
}
