// SPDX-License-Identifier: GPL-2.0

//! Splits the first lines of a table into titles, a header and rows of data, from which the columns
//! are detected.

use super::columns::Columns;
use super::names::{is_known, plain};
use super::op::Op;
use super::splitter::Splitter;
use crate::simulate::format::field::{quote, Zeros};
use crate::simulate::format::lines::Head;

/// How many lines at the start of a table are examined.
const ROWS: usize = 2000;
/// The first row of data is looked for within this many lines.
const MAX_ABOVE: usize = 30;

pub struct Sample {
    pub splitter: Splitter,
    /// The table's first line, for error messages.
    pub first_line: String,
    /// The column names, or an empty list if the table has no header.
    pub header: Vec<String>,
    /// The index of the header among the lines before the data. `None` if there is no header, or if
    /// the header is a comment.
    pub header_at: Option<usize>,
    /// The number of lines before the first row of data, not counting comments.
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

/// Returns three ways to read `line` as a header: without its comment marks and a label such as
/// `Fields:`, without only the comment marks, and unchanged. The last is for a header in which `#`
/// is a column's name.
fn readings(line: &str) -> [&str; 3] {
    let bare = line.trim_start_matches(['#', '%', '/', ' ']);
    let unlabelled = bare.split_once(": ").map_or(bare, |(_, names)| names);
    [unlabelled, bare, line]
}

impl Sample {
    /// Examines the first lines of a table. `wanted` are the column names from `--columns`, which
    /// help to identify the header.
    pub fn new(head: &Head<'_>, delimiter: Option<u8>, wanted: &[&str]) -> Self {
        let lines = &head.rows[..head.rows.len().min(ROWS)];
        let mut splitter = Splitter::new(delimiter, lines);
        let mut rows: Vec<_> = lines.iter().map(|line| splitter.words(line)).collect();

        // The data begins at the first row that has more than half as many numeric fields as a
        // typical row. Typical means the 75th percentile.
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

    /// Picks the header from the comments and the lines before the data. The line with the most
    /// `wanted` names wins, then the line with the most known names, and then the later line.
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
            // In a table that is split at white space, a sentence may contain a few known names by
            // chance. So demand the right number of fields, and that most of them are known names.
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

    /// The median number of fields in a row.
    pub fn width(&self) -> usize {
        let mut widths: Vec<_> = self.rows.iter().map(Vec::len).collect();
        widths.sort_unstable();
        widths.get(widths.len() / 2).copied().unwrap_or_default()
    }

    /// The sample's values in one column, without the empty values.
    pub fn column(&self, column: usize) -> impl Iterator<Item = &str> {
        let fields = self.rows.iter().filter_map(move |row| row.get(column));
        fields.map(String::as_str).filter(|it| !it.is_empty())
    }

    /// Detects whether the sample's offsets and lengths use thousands separators or decimal
    /// fractions.
    pub fn zeros(&self, columns: &Columns) -> Zeros {
        let counted = [columns.offset].into_iter().chain(columns.length);
        Zeros::detect(counted.flat_map(|(column, _)| self.column(column)))
    }

    pub fn header_in_words(&self) -> String {
        let names = self.header.iter().map(|name| quote(name.as_bytes()));
        names.collect::<Vec<_>>().join(", ")
    }
}

/// Returns `column`, paired with the way in which the sample's values in that column encode the
/// operation.
pub fn op_in(sample: &Sample, column: usize) -> (usize, Op) {
    (
        column,
        Op::detect(&sample.column(column).collect::<Vec<_>>()),
    )
}
