// SPDX-License-Identifier: GPL-2.0

//! Cuts the lines of a table into fields.

use std::ops::Range;

use csv_core::{ReadFieldResult, ReaderBuilder};

pub struct Splitter {
    /// The CSV parser, or `None` if fields are separated by runs of white space.
    csv: Option<csv_core::Reader>,
    text: Vec<u8>,
    fields: Vec<Range<usize>>,
}

/// Counts the occurrences of `delimiter` in `line` that are outside double quotes.
fn count(line: &str, delimiter: u8) -> usize {
    let unquoted = line.split('"').step_by(2).flat_map(str::bytes);
    unquoted.filter(|byte| *byte == delimiter).count()
}

/// Picks the one of `|`, `,`, `;` and tab that occurs in the most lines, and on a tie the most
/// often. Returns `None`, which means white space, if fewer than half of the lines have that
/// delimiter, or if tabs only align the columns.
fn guess_delimiter(lines: &[&str]) -> Option<u8> {
    let score = |delimiter: &u8| {
        let counts = lines.iter().map(|line| count(line, *delimiter));
        let having = counts.clone().filter(|count| *count != 0).count();
        (having, counts.sum::<usize>())
    };
    let best = b"|,;\t".iter().copied().max_by_key(score)?;
    let is_common = 2 * score(&best).0 >= lines.len();
    (is_common && !(best == b'\t' && tabs_align(lines))).then_some(best)
}

/// Whether consecutive tabs only align columns, and do not enclose empty fields. That is assumed if
/// tabs never occur singly, or if merging each run of tabs gives at least as many rows of equal
/// width as not merging does.
fn tabs_align(lines: &[&str]) -> bool {
    let most_alike = |width: fn(&str) -> usize| {
        let mut widths: Vec<_> = lines.iter().map(|line| width(line)).collect();
        widths.sort_unstable();
        widths.chunk_by(usize::eq).map(<[_]>::len).max()
    };
    let words = most_alike(|line| line.split('\t').filter(|it| !it.is_empty()).count());
    let fields = most_alike(|line| line.split('\t').count());
    let runs = lines.iter().flat_map(|line| line.split(|c| c != '\t'));
    let has_run = |test: fn(usize) -> bool| runs.clone().any(|run| test(run.len()));
    has_run(|tabs| tabs > 1) && (words >= fields || !has_run(|tabs| tabs == 1))
}

impl Splitter {
    pub fn new(delimiter: Option<u8>, lines: &[&str]) -> Self {
        let delimiter = delimiter.or_else(|| guess_delimiter(lines));
        let delimiter = delimiter.filter(|byte| *byte != b' ');
        Self {
            csv: delimiter.map(|byte| ReaderBuilder::new().delimiter(byte).build()),
            text: Vec::new(),
            fields: Vec::new(),
        }
    }

    pub fn splits_at_blanks(&self) -> bool {
        self.csv.is_none()
    }

    pub fn split(&mut self, mut line: &[u8]) {
        self.fields.clear();
        self.text.clear();
        self.text.extend_from_slice(line);
        self.text.push(b' ');
        let (mut start, mut at) = (0, 0);
        let Some(csv) = &mut self.csv else {
            for (end, byte) in self.text.iter().enumerate() {
                if *byte <= b' ' {
                    self.fields.extend((start != end).then_some(start..end));
                    start = end + 1;
                }
            }
            return;
        };
        csv.reset();
        loop {
            let (result, read, written) = csv.read_field(line, &mut self.text[at..]);
            (line, at) = (&line[read..], at + written);
            match result {
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::Field { .. } => {
                    self.fields.push(std::mem::replace(&mut start, at)..at)
                }
                ReadFieldResult::OutputFull | ReadFieldResult::End => return,
            }
        }
    }

    pub fn field(&self, column: usize) -> Option<&[u8]> {
        Some(self.text[self.fields.get(column)?.clone()].trim_ascii())
    }

    /// The number of fields in the line that was split last, not counting empty fields at its end.
    pub fn width(&self) -> usize {
        let is_filled = |column: &usize| self.field(*column).is_some_and(|it| !it.is_empty());
        let last = (0..self.fields.len()).rfind(is_filled);
        last.map_or(0, |column| column + 1)
    }

    /// Splits `line` and returns its fields, without any empty fields at its end.
    pub fn words(&mut self, line: &str) -> Vec<String> {
        self.split(line.as_bytes());
        let fields = (0..self.width()).filter_map(|column| self.field(column));
        fields
            .map(|it| String::from_utf8_lossy(it).into())
            .collect()
    }
}
