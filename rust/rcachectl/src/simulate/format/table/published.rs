// SPDX-License-Identifier: GPL-2.0

//! The column layouts of published trace collections, and how to recognise them without a header.
//!
//! Columns of numbers all look alike. So a format is chosen only if the values also behave as that
//! format's do: a sequence number rises by one, a timestamp is in a plausible year, and a size is a
//! multiple of 512.

use anyhow::Result;

use super::columns::Columns;
use super::header;
use super::names::plain;
use super::op::{is_usual_word, Op};
use super::sample::{op_in, position, Sample};
use crate::base::error::fail;
use crate::base::size::SECTOR;
use crate::simulate::format::field::number;
use crate::simulate::format::kind::Format;

/// The largest plausible request, in sectors. This is 32 MiB.
const MAX_SECTORS: u64 = 1 << 16;

/// Returns the columns of `format`, or `None` if `format` is not a published table format.
pub fn columns(format: Format, sample: &Sample) -> Option<Columns> {
    let zero_reads = || Op::Words(vec!["0".into()], vec!["1".into()]);
    let (offset, length, op, device): (_, _, _, &[usize]) = match format {
        Format::Msr => ((4, 1), (5, 1), Some((3, Op::WORDS)), &[1, 2]),
        Format::Arc => ((0, SECTOR), (1, SECTOR), None, &[]),
        Format::Cloudphysics => {
            let op = op_in(sample, header::op_column(sample).unwrap_or(2));
            ((4, SECTOR), (3, 1), Some(op), &[])
        }
        Format::Biotracer => ((0, SECTOR), (1, SECTOR), Some((3, Op::OddWrites)), &[]),
        Format::Spc => ((1, SECTOR), (2, 1), Some((3, Op::WORDS)), &[0]),
        Format::Alibaba => ((2, 1), (3, 1), Some((1, Op::WORDS)), &[0]),
        Format::Tencent => ((1, SECTOR), (2, SECTOR), Some((3, zero_reads())), &[4]),
        Format::Disksim => ((2, SECTOR), (3, SECTOR), Some((4, Op::OddReads)), &[1]),
        _ => return None,
    };
    Some(Columns {
        offset,
        length: Some(length),
        op,
        device: device.into(),
    })
}

/// Recognises a format by its exact header. Only Tencent's needs this, because its column names do
/// not say that they count sectors.
pub fn by_header(header: &[String]) -> Option<Format> {
    let names = header.iter().map(|name| plain(name));
    let is_tencent = names.eq(["timestamp", "offset", "size", "iotype", "volumeid"]);
    is_tencent.then_some(Format::Tencent)
}

/// Returns the published format whose layout equals the columns `found` from a header, or
/// `Delimited` if there is none.
pub fn with_layout(found: &Columns, sample: &Sample) -> Format {
    if matches!(found.op, Some((_, Op::Scsi(_)))) && position(&sample.header, "lbn").is_some() {
        return Format::Cloudphysics;
    }
    let is_alike = |format: &Format| {
        columns(*format, sample).is_some_and(|it| {
            (it.offset, it.length, &it.op) == (found.offset, found.length, &found.op)
        })
    };
    let formats = [Format::Msr, Format::Spc, Format::Alibaba];
    formats
        .into_iter()
        .find(is_alike)
        .unwrap_or(Format::Delimited)
}

/// What the rows of one published format look like.
struct Shape {
    format: Format,
    /// A letter for each field: `i` is a whole number, `d` any number, `o` a word for an
    /// operation, and `-` anything.
    fields: &'static str,
    /// Given the rows that match `fields`, checks that their values are plausible for the format.
    behaves: fn(&[&[String]]) -> bool,
}

const SHAPES: [Shape; 7] = [
    Shape {
        format: Format::Msr,
        fields: "---oii-",
        behaves: |rows| most(rows, |row| row[3].len() >= "read".len()),
    },
    Shape {
        format: Format::Arc,
        fields: "iiii",
        behaves: is_arc,
    },
    Shape {
        format: Format::Biotracer,
        fields: "iiii----",
        behaves: |rows| {
            most(rows, |row| {
                whole(&row[1]).checked_mul(SECTOR) == Some(whole(&row[2]))
            })
        },
    },
    Shape {
        format: Format::Spc,
        fields: "iiiod",
        behaves: |rows| {
            let seconds = |row: &[String]| decimal(&row[4]);
            most(rows, |row| {
                whole(&row[0]) < 1 << 16 && whole(&row[2]) % SECTOR == 0
            }) && rows.iter().any(|row| row[4].contains(['.', ',']))
                && most_steps(rows, |row, next| seconds(row) <= seconds(next))
        },
    },
    Shape {
        format: Format::Alibaba,
        fields: "ioiid",
        behaves: |rows| {
            most(rows, |row| {
                is_recent(&row[4], 1e6) && whole(&row[3]) % SECTOR == 0
            })
        },
    },
    Shape {
        format: Format::Tencent,
        fields: "diiii",
        behaves: |rows| {
            most(rows, |row| is_recent(&row[0], 1.0) && whole(&row[2]) <= MAX_SECTORS)
                && rows.iter().all(|row| whole(&row[3]) <= 1)
                // Tencent's sizes count sectors. If every size is a multiple of 512, the column
                // more likely counts bytes.
                && rows.iter().any(|row| whole(&row[2]) % SECTOR != 0)
        },
    },
    Shape {
        format: Format::Disksim,
        fields: "diiii",
        // Never choose DiskSim automatically. Such files disagree on whether 1 means a read, and
        // nothing in a file says which.
        behaves: |_| false,
    },
];

fn integer(field: &str) -> Option<u64> {
    number(Some(field.as_bytes()), 1, "").ok()
}

/// Parses a field that [`Shape::fits`] has accepted as a whole number. An ambiguous field such as
/// `512.000` gives 0.
fn whole(field: &str) -> u64 {
    integer(field).unwrap_or_default()
}

fn decimal(field: &str) -> Option<f64> {
    let whole = integer(field).map(|whole| whole as f64);
    field.replace(',', ".").parse().ok().or(whole)
}

/// Whether `time` is a Unix timestamp between the years 2001 and 2096. `ticks` is the number of its
/// units in a second.
fn is_recent(time: &str, ticks: f64) -> bool {
    decimal(time).is_some_and(|time| (1e9..4e9).contains(&(time / ticks)))
}

/// Whether at least 90% of the rows pass `test`. Real traces have a few odd rows.
fn most(rows: &[&[String]], test: impl Fn(&[String]) -> bool) -> bool {
    10 * rows.iter().filter(|row| !test(row)).count() <= rows.len()
}

fn most_steps(rows: &[&[String]], test: impl Fn(&[String], &[String]) -> bool) -> bool {
    10 * rows.windows(2).filter(|it| !test(it[0], it[1])).count() <= rows.len()
}

/// Whether the rows look like an ARC trace, whose fourth column numbers the requests consecutively.
/// If the unused third column is all zeros, the numbers may also restart from 0 or stay at 0.
fn is_arc(rows: &[&[String]]) -> bool {
    let counts =
        |row: &[String], next: &[String]| whole(&next[3]).checked_sub(whole(&row[3])) == Some(1);
    if rows.iter().all(|row| whole(&row[2]) == 0) {
        return most_steps(rows, |row, next| counts(row, next) || whole(&next[3]) == 0);
    }
    rows.len() > 2 && most_steps(rows, counts) && most(rows, |row| whole(&row[1]) <= MAX_SECTORS)
}

impl Shape {
    fn fits(&self, row: &[String]) -> bool {
        let fits = |(kind, field): (char, &String)| match kind {
            // Also accept an ambiguous number such as 512.000. How to read it is decided once the
            // columns are known.
            'i' => integer(field).is_some() || field.ends_with("000"),
            'd' => decimal(field).is_some(),
            'o' => is_usual_word(field),
            _ => true,
        };
        // A row may lack a final `-` field, because an empty last field is trimmed. SPC rows may
        // have extra fields.
        let least = self.fields.strip_suffix('-').unwrap_or(self.fields).len();
        let may_go_on = self.format == Format::Spc;
        (row.len() >= least && (may_go_on || row.len() <= self.fields.len()))
            && self.fields.chars().zip(row).all(fits)
    }
}

/// Finds the first published format that the sample's rows match. If none does, fails and names any
/// formats that have the same kinds of fields.
pub fn by_shape(sample: &Sample) -> Result<(Format, Columns)> {
    let mut alike = Vec::new();
    for shape in &SHAPES {
        let rows = sample.rows.iter().map(Vec::as_slice);
        let rows: Vec<_> = rows.filter(|row| shape.fits(row)).collect();
        // Half of the rows have to match. The parser reports any bad row later, with its line
        // number.
        if rows.is_empty() || 2 * rows.len() < sample.rows.len() {
            continue;
        }
        match columns(shape.format, sample).filter(|_| (shape.behaves)(&rows)) {
            Some(columns) => return Ok((shape.format, columns)),
            None => alike.push(format!("--format {}", shape.format)),
        }
    }
    if alike.is_empty() {
        fail!("the format of \"{}\" is unknown", sample.first_line;
            "give --format or --columns; --skip N passes over a title");
    }
    fail!("the columns of \"{}\" are ambiguous", sample.first_line;
        "give --columns, or {} if the trace is of that kind", alike.join(" or "))
}
