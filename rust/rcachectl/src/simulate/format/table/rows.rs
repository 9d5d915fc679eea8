// SPDX-License-Identifier: GPL-2.0

//! Reads the rows of a table whose columns are known.

use anyhow::{Context, Result};

use super::columns::Columns;
use super::header;
use super::sample::Sample;
use super::splitter::Splitter;
use crate::simulate::diagnostics::Diagnostics;
use crate::simulate::format::field::{number_with, Zeros};
use crate::simulate::format::lines::Parser;
use crate::simulate::format::reader::{Action, Row};

pub struct Table {
    splitter: Splitter,
    columns: Columns,
    zeros: Zeros,
    /// The number of title and header lines before the first row of data.
    above: usize,
    /// The index of the header among the lines before the data.
    header_at: Option<usize>,
    /// The title and header lines read so far. They are skipped if they appear again, as in
    /// concatenated files.
    seen_above: Vec<Vec<u8>>,
    /// The expected number of fields: that of the header or of a typical row, whichever is larger.
    width: usize,
    /// The smallest number of fields in any row of the sample.
    least_width: usize,
    /// Columns that the header names as a device but that `--columns` leaves out, each with its
    /// first value. A row with another value causes a warning.
    ignored_devices: Vec<(usize, Vec<u8>)>,
    device: Vec<u8>,
}

impl Table {
    pub fn new(sample: Sample, columns: Columns) -> Self {
        let mut ignored = header::disk_columns(&sample.header);
        ignored.retain(|_| columns.device.is_empty());
        let with_value = |column| Some((column, sample.column(column).next()?.into()));
        Self {
            ignored_devices: ignored.into_iter().filter_map(with_value).collect(),
            zeros: sample.zeros(&columns),
            above: sample.above,
            width: sample.width().max(sample.header.len()),
            least_width: sample.rows.iter().map(Vec::len).min().unwrap_or_default(),
            header_at: sample.header_at,
            seen_above: Vec::new(),
            splitter: sample.splitter,
            columns,
            device: Vec::new(),
        }
    }

    /// Whether `line` is the header or a title. The splitter must already hold the fields of
    /// `line`.
    fn is_above_data(&mut self, line: &[u8], diagnostics: &mut Diagnostics) -> bool {
        let at = self.seen_above.len();
        if at == self.above {
            return self.seen_above.iter().any(|seen| seen == line);
        }
        if Some(at) != self.header_at {
            // The sample mistakes a first row with many empty fields for a title. If the offset and
            // the length are numbers, the data starts here.
            let mut counted = [self.columns.offset].into_iter().chain(self.columns.length);
            let is_number =
                |(column, _)| number_with(self.zeros, self.splitter.field(column), 1, "").is_ok();
            if Some(at) > self.header_at && counted.all(is_number) {
                self.above = at;
                return false;
            }
            diagnostics.count("skipped as a title");
        }
        self.seen_above.push(line.into());
        true
    }

    /// Whether the offset, the length or the operation is empty in the current row.
    fn has_blank(&self) -> bool {
        let Columns { offset, length, .. } = self.columns;
        let needed = [
            Some(offset.0),
            length.map(|it| it.0),
            self.columns.op_column(),
        ];
        let mut fields = needed
            .into_iter()
            .flatten()
            .map(|it| self.splitter.field(it));
        fields.any(|field| field.is_some_and(<[u8]>::is_empty))
    }

    /// Records a warning if the current row may be misread: it has an unusual number of fields, or
    /// names another device in an ignored column.
    fn warn_of_misreading(&self, diagnostics: &mut Diagnostics) {
        let width = self.splitter.width();
        // Too few fields matter only in a table that is split at white space. There an empty field
        // vanishes, and shifts the later fields left.
        if width > self.width || width < self.width && self.splitter.splits_at_blanks() {
            diagnostics
                .count("it has more or fewer fields than the others, so they may have shifted");
        }
        let differs =
            |(column, first): &(usize, Vec<u8>)| self.splitter.field(*column) != Some(first);
        if self.ignored_devices.iter().any(differs) {
            diagnostics.count("another device is taken for the first; add device= to --columns");
        }
    }
}

impl Parser for Table {
    fn parse<'a>(
        &'a mut self,
        line: &'a [u8],
        diagnostics: &mut Diagnostics,
    ) -> Result<Option<Row<'a>>> {
        self.splitter.split(line);
        if self.is_above_data(line, diagnostics) {
            return Ok(None);
        }
        let (columns, splitter) = (&self.columns, &self.splitter);
        let action = match &columns.op {
            None => Some(Action::Read),
            Some((column, op)) => match splitter.field(*column).context("the op is missing")? {
                // Any action will do here: `has_blank` below skips the row, with a warning.
                b"" => Some(Action::Read),
                field => op.action(field, diagnostics)?,
            },
        };
        // Skip a flush before checking for empty fields. A flush often has no offset or length, and
        // needs no warning.
        let Some(action) = action else {
            return Ok(None);
        };
        if self.has_blank() {
            diagnostics.count("skipped, as its offset, length or op is blank");
            return Ok(None);
        }
        let read =
            |(column, unit), what| number_with(self.zeros, splitter.field(column), unit, what);
        let length = columns
            .length
            .map_or(Ok(columns.offset.1), |it| read(it, "length"))?;
        if length == 0 {
            diagnostics.count("skipped, as its length is 0");
            return Ok(None);
        }
        let offset = read(columns.offset, "offset")?;
        self.warn_of_misreading(diagnostics);
        self.device.clear();
        for column in &columns.device {
            self.device
                .extend(splitter.field(*column).context("the device is missing")?);
            self.device.push(b'\n');
        }
        Ok(Some(Row {
            device: &self.device,
            action,
            offset,
            length,
        }))
    }

    fn is_cut(&mut self, line: &[u8]) -> bool {
        self.splitter.split(line);
        self.seen_above.len() == self.above && self.splitter.width() < self.least_width
    }

    fn describe(&self) -> String {
        self.columns.to_string()
    }
}
