// SPDX-License-Identifier: GPL-2.0

//! Reads a trace from a file or from standard input, and decompresses it.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::base::error::fail;
use crate::base::progress;

/// How many bytes at the start of a trace are examined to detect its format.
const HEAD_BYTES: u64 = 256 << 10;

pub const UNREADABLE: &str = "it is damaged or cannot be read";

pub type Source = Box<dyn BufRead>;

pub fn name(path: &Path) -> String {
    match path.to_str() {
        Some("-") => "standard input".into(),
        _ => path.display().to_string(),
    }
}

pub struct Input {
    /// A copy of the first [`HEAD_BYTES`] of the input. `source` still starts at the first byte.
    pub head: Vec<u8>,
    pub source: Source,
}

impl Input {
    /// Opens `path`, or standard input for `-`. A progress bar is shown until the input is dropped.
    pub fn open(path: &Path) -> Result<Self> {
        Self::unpack(open_raw(path)?)
    }

    /// Detects gzip, bzip2, xz or zstd by its magic number, and decompresses it. Other input is
    /// passed through.
    pub fn unpack(source: Source) -> Result<Self> {
        let (magic, source) = peek(source, 6)?;
        Self::plain(match magic[..] {
            [0x1f, 0x8b, ..] => buffered(flate2::bufread::MultiGzDecoder::new(source)),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => {
                buffered(bzip2::bufread::MultiBzDecoder::new(source))
            }
            [0xfd, b'7', b'z', b'X', b'Z', 0] => buffered(lzma_rust2::XzReader::new(source, true)),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                buffered(zstd::Decoder::with_buffer(source)?)
            }
            _ => source,
        })
    }

    pub fn plain(source: Source) -> Result<Self> {
        let (head, source) = peek(source, HEAD_BYTES)?;
        Ok(Self { head, source })
    }
}

/// Reads until `buffer` is full or `source` ends, and returns the number of bytes read.
pub fn fill(source: &mut dyn BufRead, mut buffer: &mut [u8]) -> Result<usize> {
    let wanted = buffer.len();
    while !buffer.is_empty() {
        match source.read(buffer).context(UNREADABLE)? {
            0 => break,
            count => buffer = &mut buffer[count..],
        }
    }
    Ok(wanted - buffer.len())
}

pub fn buffered(source: impl Read + 'static) -> Source {
    Box::new(BufReader::with_capacity(64 << 10, source))
}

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

/// Returns a copy of the first `bytes` bytes of `source`, and a reader that still yields all of
/// `source`.
fn peek(mut source: Source, bytes: u64) -> Result<(Vec<u8>, Source)> {
    let mut head = Vec::new();
    source
        .as_mut()
        .take(bytes)
        .read_to_end(&mut head)
        .context(UNREADABLE)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(source))))
}
