//! Chooses operations: at random, or from a trace.

use std::fs;
use std::ops::Range;
use std::path::Path;

use anyhow::{anyhow, Context, Result};
use clap::ValueEnum;
use fastrand::Rng;

use crate::sector;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Kind {
    Read,
    Write,
    Fua,
    Flush,
    Zero,
    Discard,
}

/// Parses `KIND=WEIGHT`.
pub fn parse_weight(text: &str) -> Result<(Kind, usize)> {
    let (kind, weight) = text.split_once('=').context("expected KIND=WEIGHT")?;
    let kind = Kind::from_str(kind, false).map_err(|error| anyhow!(error))?;
    Ok((kind, weight.parse()?))
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub kind: Kind,
    pub sectors: Range<u64>,
}

impl Operation {
    /// Whether running both operations at once would have an undefined result: they overlap, and are not both reads.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        (self.kind != Kind::Read || other.kind != Kind::Read)
            && self.sectors.start < other.sectors.end
            && other.sectors.start < self.sectors.end
    }
}

pub type Workload = Box<dyn Iterator<Item = Operation> + Send>;

/// An endless sequence of random operations within the first `span` sectors. Each has at most `largest` sectors, and is
/// aligned to the logical block size of `block` sectors.
///
/// Most operations are small, and a quarter start where the previous operation ended, so that several threads often
/// access the same page.
pub fn random(seed: u64, mix: &[(Kind, usize)], span: u64, largest: u64, block: u64) -> Workload {
    let kinds: Vec<Kind> = mix
        .iter()
        .flat_map(|&(kind, weight)| vec![kind; weight])
        .collect();
    let (span, largest) = (span / block, (largest.min(span) / block).max(1));
    let mut rng = Rng::with_seed(seed);
    let mut last_end = 0;
    Box::new(std::iter::from_fn(move || {
        let kind = *rng.choice(&kinds)?;
        let scale = rng.u32(0..=largest.ilog2());
        let length = match rng.u32(0..64) {
            0 => largest,
            _ => rng.u64(1..=1 << scale),
        };
        let start = match rng.u32(0..4) {
            0 => last_end,
            1 => rng.u64(0..=span / 32),
            _ => rng.u64(0..span),
        }
        .min(span - length);
        last_end = (start + length) % span;
        let sectors = match kind {
            Kind::Flush => 0..0,
            _ => start * block..(start + length) * block,
        };
        Some(Operation { kind, sectors })
    }))
}

/// The reads and writes of a fio I/O log, version 2.
pub fn trace(path: &Path) -> Result<Workload> {
    let text = fs::read_to_string(path).with_context(|| format!("reading {}", path.display()))?;
    let mut operations = Vec::new();
    for line in text.lines() {
        let (kind, offset, length) = match line.split(' ').collect::<Vec<_>>()[..] {
            [_, "read", offset, length] => (Kind::Read, offset, length),
            [_, "write", offset, length] => (Kind::Write, offset, length),
            _ => continue,
        };
        let start = offset.parse::<u64>()? / sector::SIZE as u64;
        let sectors = start..start + length.parse::<u64>()? / sector::SIZE as u64;
        operations.push(Operation { kind, sectors });
    }
    Ok(Box::new(operations.into_iter()))
}
