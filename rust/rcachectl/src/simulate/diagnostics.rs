// SPDX-License-Identifier: GPL-2.0

//! What was skipped or doubtful in a trace, kept to be told once at the end.

/// One kind of trouble, however often it occurs.
struct Tally {
    trouble: &'static str,
    first: u64,
    count: u64,
}

pub struct Diagnostics {
    /// What [`Self::at`] counts.
    pub unit: &'static str,
    /// The line or record that is being read, from 1.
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

    /// Counts a trouble with the current line or record.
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

    /// Keeps a doubt that arises only once.
    pub fn remark(&mut self, doubt: impl Into<String>) {
        self.remarks.push(doubt.into());
    }

    /// The current line or record, for a message.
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
