// SPDX-License-Identifier: GPL-2.0

//! Traces with a request in each row.

use std::ops::Range;

use anyhow::{Context, Result};
use csv_core::{ReadFieldResult, ReaderBuilder};

use super::columns::Columns;
use super::{number, Action, Parser, Row};

/// Cuts lines into fields.
pub struct Splitter {
    /// `None` splits at runs of blanks.
    csv: Option<csv_core::Reader>,
    text: Vec<u8>,
    fields: Vec<Range<usize>>,
}

impl Splitter {
    pub fn new(delimiter: Option<u8>, first_line: &str) -> Self {
        let count = |wanted: &u8| first_line.bytes().filter(|byte| byte == wanted).count();
        let likeliest = b"|,;\t".iter().copied().max_by_key(count);
        let delimiter = delimiter.or_else(|| {
            // Tabs that align columns come in runs, and in every row.
            let aligns = |byte| byte == b'\t' && first_line.contains("\t\t");
            likeliest.filter(|byte| count(byte) != 0 && !aligns(*byte))
        });
        let delimiter = delimiter.filter(|byte| *byte != b' ');
        Self {
            csv: delimiter.map(|byte| ReaderBuilder::new().delimiter(byte).build()),
            text: Vec::new(),
            fields: Vec::new(),
        }
    }

    fn split(&mut self, mut line: &[u8]) {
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

    fn field(&self, column: usize) -> Option<&[u8]> {
        Some(self.text[self.fields.get(column)?.clone()].trim_ascii())
    }

    /// The fields of `line`.
    pub fn words(&mut self, line: &str) -> Vec<String> {
        self.split(line.trim_end().as_bytes());
        let fields = (0..).map_while(|column| self.field(column));
        let mut words: Vec<String> = fields
            .map(|field| String::from_utf8_lossy(field).into())
            .collect();
        while words.last().is_some_and(String::is_empty) {
            words.pop();
        }
        words
    }
}

pub struct Delimited {
    splitter: Splitter,
    columns: Columns,
    device: Vec<u8>,
    /// The first row if it is a header, which comes again where files have been joined.
    header: Option<Vec<u8>>,
}

impl Delimited {
    pub fn new(splitter: Splitter, columns: Columns) -> Self {
        Self {
            splitter,
            columns,
            device: Vec::new(),
            header: None,
        }
    }

    fn is_header(&mut self, line: &[u8]) -> bool {
        let header = self.header.get_or_insert_with(|| {
            let is_name = |(column, _)| {
                let first = self.splitter.field(column).and_then(<[u8]>::first);
                first.is_some_and(|byte| !byte.is_ascii_digit() && !b"+-.".contains(byte))
            };
            match is_name(self.columns.offset) && self.columns.length.is_none_or(is_name) {
                true => line.into(),
                false => Vec::new(),
            }
        });
        header == line
    }
}

impl Parser for Delimited {
    fn parse<'a>(&'a mut self, line: &'a [u8]) -> Result<Option<Row<'a>>> {
        self.splitter.split(line);
        if self.is_header(line) {
            return Ok(None);
        }
        let (columns, splitter) = (&self.columns, &self.splitter);
        let action = match &columns.op {
            Some((column, op)) => {
                op.action(splitter.field(*column).context("the op is missing")?)?
            }
            None => Some(Action::Read),
        };
        let Some(action) = action else {
            return Ok(None);
        };
        self.device.clear();
        for column in &columns.device {
            self.device
                .extend(splitter.field(*column).context("the device is missing")?);
            self.device.push(b'\n');
        }
        let read = |(column, unit), what| number(splitter.field(column), unit, what);
        Ok(Some(Row {
            device: &self.device,
            action,
            offset: read(columns.offset, "offset")?,
            length: columns
                .length
                .map_or(Ok(columns.offset.1), |length| read(length, "length"))?,
        }))
    }
}
