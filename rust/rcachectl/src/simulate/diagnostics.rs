// SPDX-License-Identifier: GPL-2.0

//! Collects warnings about a trace while it is read, so that each is printed only once, at the end.

/// One kind of problem: its message, the line or record where it first occurred, and how often it
/// occurred.
struct Tally {
    trouble: &'static str,
    first: u64,
    count: u64,
}

pub struct Diagnostics {
    /// The word for what [`Self::at`] counts: "line" or "record".
    pub unit: &'static str,
    /// The number of the line or record that is being read, counting from 1.
    pub at: u64,
    tallies: Vec<Tally>,
    remarks: Vec<String>,
}

impl Diagnostics {
    pub fn new() -> Self {
        Self {
            unit: "line",
            at: 0,
            tallies: Vec::new(),
            remarks: Vec::new(),
        }
    }

    /// Records a problem with the current line or record. Problems with the same text are merged
    /// into one warning.
    pub fn count(&mut self, trouble: &'static str) {
        match self.tallies.iter_mut().find(|it| it.trouble == trouble) {
            Some(tally) => tally.count += 1,
            None => self.tallies.push(Tally {
                trouble,
                first: self.at,
                count: 1,
            }),
        }
    }

    /// Records a warning that is printed as it is, without a count.
    pub fn remark(&mut self, doubt: impl Into<String>) {
        self.remarks.push(doubt.into());
    }

    /// The current position, such as "line 12", for a message.
    pub fn place(&self) -> String {
        format!("{} {}", self.unit, self.at)
    }

    pub fn into_warnings(self) -> Vec<String> {
        let tallies = self.tallies.iter().map(|tally| {
            let more = match tally.count - 1 {
                0 => String::new(),
                more => format!(" and {more} more"),
            };
            format!("{} {}{more}: {}", self.unit, tally.first, tally.trouble)
        });
        tallies.chain(self.remarks).collect()
    }
}
