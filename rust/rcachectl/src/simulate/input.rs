// SPDX-License-Identifier: GPL-2.0

//! The lines of a file or of standard input, however they are compressed.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use crate::error::fail;
use crate::progress;

/// The start of a trace, by which its format is told.
const HEAD_BYTES: u64 = 256 << 10;
/// No trace has longer lines, and memory is bounded.
const MAX_LINE: u64 = 64 << 10;

type Source = Box<dyn BufRead>;

pub fn name(path: &Path) -> String {
    match path.to_str() {
        Some("-") => "standard input".into(),
        _ => path.display().to_string(),
    }
}

pub struct Lines {
    source: Source,
    line: Vec<u8>,
    /// Of the last line, counted from 1.
    pub number: u64,
}

impl Lines {
    /// Also returns the first lines, which are read again.
    pub fn open(path: &Path) -> Result<(Self, String)> {
        let (magic, source) = peek(open_raw(path)?, 6)?;
        let source: Source = match magic[..] {
            [0x1f, 0x8b, ..] => buffered(flate2::bufread::MultiGzDecoder::new(source)),
            [0xfd, b'7', b'z', b'X', b'Z', 0] => buffered(lzma_rust2::XzReader::new(source, true)),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                buffered(Zstd(source, FrameDecoder::new()))
            }
            _ => source,
        };
        let (head, mut source) = peek(source, HEAD_BYTES)?;
        let text = match &head[..] {
            [0xef, 0xbb, 0xbf, text @ ..] => text,
            [0xff, 0xfe, ..]
            | [0xfe, 0xff, ..]
            | [1..=255, 0, 1..=255, 0, ..]
            | [0, 1..=255, 0, 1..=255, ..] => {
                fail!("it is UTF-16 text"; "convert it: iconv -f UTF-16 -t UTF-8")
            }
            [0..=7, 0x74, 0x61, 0x65, ..] => {
                fail!("it is binary output of blktrace"; "turn it into text with blkparse")
            }
            text if text.contains(&0) => {
                fail!("it is not text"; "give one trace, plain or compressed with gzip, xz or zstd")
            }
            text if !text.trim_ascii().contains(&b'\n') && text.trim_ascii().contains(&b'\r') => {
                fail!("its lines end in a carriage return alone"; "convert it: tr '\\r' '\\n'")
            }
            text => text,
        };
        source.consume(head.len() - text.len());
        let lines = Self {
            source,
            line: Vec::new(),
            number: 0,
        };
        Ok((lines, String::from_utf8_lossy(text).into_owned()))
    }

    /// The next line, with its line end.
    pub fn next(&mut self) -> Result<Option<&[u8]>> {
        self.line.clear();
        self.number += 1;
        let mut limited = self.source.as_mut().take(MAX_LINE);
        match limited
            .read_until(b'\n', &mut self.line)
            .context(UNREADABLE)? as u64
        {
            0 => Ok(None),
            MAX_LINE => anyhow::bail!("the line is longer than 64 KiB"),
            _ => Ok(Some(&self.line)),
        }
    }
}

const UNREADABLE: &str = "it is damaged or cannot be read";

fn buffered(source: impl Read + 'static) -> Source {
    Box::new(BufReader::with_capacity(64 << 10, source))
}

/// The bytes of `path`, with a progress bar that goes away with them.
fn open_raw(path: &Path) -> Result<Source> {
    let (source, bytes): (Box<dyn Read>, _) = match path.to_str() {
        Some("-") if io::stdin().is_terminal() => {
            fail!("it is a terminal"; "pipe a trace into the command, or name a file")
        }
        Some("-") => (Box::new(io::stdin()), 0),
        _ => {
            let file = File::open(path)?;
            let bytes = file.metadata()?.len();
            (Box::new(file), bytes)
        }
    };
    let bar = match bytes {
        0 => ProgressBar::no_length().with_style(ProgressStyle::with_template(
            "{spinner} {binary_bytes} read",
        )?),
        _ => progress::bar("Simulating".into(), bytes),
    };
    Ok(buffered(
        bar.with_finish(ProgressFinish::AndClear).wrap_read(source),
    ))
}

/// The first `bytes` of `source`, and all of it.
fn peek(mut source: Source, bytes: u64) -> Result<(Vec<u8>, Source)> {
    let mut head = Vec::new();
    source
        .as_mut()
        .take(bytes)
        .read_to_end(&mut head)
        .context(UNREADABLE)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(source))))
}

/// Decodes all the frames of a zstd file. The crate's own reader stops after one.
struct Zstd(Source, FrameDecoder);

impl Read for Zstd {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(source, frame) = self;
        while frame.can_collect() == 0 {
            if !frame.is_finished() {
                let step = BlockDecodingStrategy::UptoBlocks(1);
                frame
                    .decode_blocks(&mut *source, step)
                    .map_err(io::Error::other)?;
                continue;
            }
            let stored = frame.get_checksum_from_data();
            if stored.is_some() && stored != frame.get_calculated_checksum() {
                return Err(io::Error::new(ErrorKind::InvalidData, "wrong checksum"));
            }
            if source.fill_buf()?.is_empty() {
                return Ok(0);
            }
            match frame.reset(&mut *source) {
                Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                    length,
                    ..
                })) => {
                    io::copy(&mut source.take(length.into()), &mut io::sink())?;
                }
                result => result.map_err(io::Error::other)?,
            }
        }
        frame.read(buffer)
    }
}
