// SPDX-License-Identifier: GPL-2.0

//! The start of a table, taken apart into titles, a header and rows of data.

use super::columns::Columns;
use super::names::{is_known, plain};
use super::op::Op;
use super::splitter::Splitter;
use crate::simulate::format::field::{quote, Zeros};
use crate::simulate::format::lines::Head;

/// The rows that are taken as evidence.
const ROWS: usize = 2000;
/// The most lines that may stand above the data.
const MAX_ABOVE: usize = 30;

pub struct Sample {
    pub splitter: Splitter,
    /// For messages.
    pub first_line: String,
    /// Empty if there is none.
    pub header: Vec<String>,
    /// Which of the lines above the data is the header, unless a comment is.
    pub header_at: Option<usize>,
    /// The lines above the data, comments not counted.
    pub above: usize,
    pub rows: Vec<Vec<String>>,
}

pub fn position(header: &[String], name: &str) -> Option<usize> {
    let exact = header.iter().position(|own| own.eq_ignore_ascii_case(name));
    let name = plain(name);
    let is_alike = |own: &String| !name.is_empty() && plain(own) == name;
    exact.or_else(|| header.iter().position(is_alike))
}

fn count_numbers(row: &[String]) -> usize {
    let is_number = |field: &&String| {
        let unsigned = field.trim_start_matches(['+', '-', '.']);
        unsigned.starts_with(|c: char| c.is_ascii_digit())
    };
    row.iter().filter(is_number).count()
}

/// The ways in which a line may hold names: after the marks of a comment, after a label such as
/// `Fields:`, or as it is, where `#` is a name itself.
fn readings(line: &str) -> [&str; 3] {
    let bare = line.trim_start_matches(['#', '%', '/', ' ']);
    let unlabelled = bare.split_once(": ").map_or(bare, |(_, names)| names);
    [unlabelled, bare, line]
}

impl Sample {
    /// `wanted` are names that the header is known to have.
    pub fn new(head: &Head<'_>, delimiter: Option<u8>, wanted: &[&str]) -> Self {
        let lines = &head.rows[..head.rows.len().min(ROWS)];
        let mut splitter = Splitter::new(delimiter, lines);
        let mut rows: Vec<_> = lines.iter().map(|line| splitter.words(line)).collect();

        // The data begins with the first row that has about as many numbers as most do.
        let numbers: Vec<_> = rows.iter().map(|row| count_numbers(row)).collect();
        let mut sorted = numbers.clone();
        sorted.sort_unstable();
        let usual = sorted[sorted.len() * 3 / 4];
        let is_data = |count: &usize| 2 * count > usual;
        let above = numbers
            .iter()
            .take(MAX_ABOVE)
            .position(is_data)
            .unwrap_or(1);
        rows.drain(..above);

        let mut sample = Self {
            splitter,
            first_line: quote(lines[0].as_bytes()),
            header: Vec::new(),
            header_at: None,
            above,
            rows,
        };
        sample.find_header(&head.comments, &lines[..above], wanted);
        sample
    }

    /// Takes the line with the most names that mean something, and of equals the last.
    fn find_header(&mut self, comments: &[&str], above: &[&str], wanted: &[&str]) {
        let (width, mut best) = (self.width(), (0, 0));
        let comments = comments.iter().map(|line| (line, None));
        for (line, at) in comments.chain(above.iter().zip((0..).map(Some))) {
            let readings = readings(line).map(|text| self.splitter.words(text));
            let fitting = readings.iter().find(|names| names.len() == width);
            let names = fitting.unwrap_or(&readings[2]);
            let asked_for = wanted
                .iter()
                .filter(|it| position(names, it).is_some())
                .count();
            let known = names.iter().filter(|name| is_known(name)).count();
            // Between blanks, a sentence may have a few of the words by chance.
            let is_clear = match self.splitter.splits_at_blanks() {
                true => fitting.is_some() && 2 * known > width,
                false => known > 1,
            };
            let is_header = match at {
                None => fitting.is_some() && (asked_for > 0 || is_clear),
                Some(_) if asked_for > 0 || is_clear => true,
                Some(_) => fitting.is_some() && (known > 0 || count_numbers(names) == 0),
            };
            let score = (asked_for, known);
            if is_header && score >= best {
                best = score;
                self.header = names.clone();
                self.header_at = at;
            }
        }
    }

    /// The number of fields in a usual row.
    pub fn width(&self) -> usize {
        let mut widths: Vec<_> = self.rows.iter().map(Vec::len).collect();
        widths.sort_unstable();
        widths.get(widths.len() / 2).copied().unwrap_or_default()
    }

    /// The values in a column, without blank ones.
    pub fn column(&self, column: usize) -> impl Iterator<Item = &str> {
        let fields = self.rows.iter().filter_map(move |row| row.get(column));
        fields.map(String::as_str).filter(|it| !it.is_empty())
    }

    /// How its offsets and lengths are written.
    pub fn zeros(&self, columns: &Columns) -> Zeros {
        let counted = [columns.offset].into_iter().chain(columns.length);
        Zeros::detect(counted.flat_map(|(column, _)| self.column(column)))
    }

    pub fn header_in_words(&self) -> String {
        let names = self.header.iter().map(|name| quote(name.as_bytes()));
        names.collect::<Vec<_>>().join(", ")
    }
}

/// The op in `column`, read as its values in `sample` suggest.
pub fn op_in(sample: &Sample, column: usize) -> (usize, Op) {
    (
        column,
        Op::detect(&sample.column(column).collect::<Vec<_>>()),
    )
}
