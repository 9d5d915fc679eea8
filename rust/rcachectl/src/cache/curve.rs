// SPDX-License-Identifier: GPL-2.0

//! A cache's miss-ratio curve, which estimates its miss ratio at other sizes, and the size to
//! recommend from the curve.

use anyhow::{Context, Result};
use serde::Serialize;

use super::Cache;
use crate::base::host;
use crate::base::size::PAGE;

/// A larger cache is recommended only if it gains more than 2 percentage points of hit ratio.
const WORTHWHILE: f64 = 0.02;

#[derive(Clone, Copy, Serialize)]
pub struct Point {
    pub size: u64,
    pub miss_ratio: f64,
}

pub fn read(cache: &Cache) -> Result<Vec<Point>> {
    let point = |line: &str| {
        let (size, hit_ratio) = line.split_once(' ')?;
        // Round to six decimals, to remove the floating-point error of the subtraction.
        let miss_ratio = ((1.0 - hit_ratio.trim().parse::<f64>().ok()?) * 1e6).round() / 1e6;
        Some(Point {
            size: size.parse().ok()?,
            miss_ratio,
        })
    };
    let text = cache.read("hit_curve")?;
    text.lines()
        .map(|line| point(line).with_context(|| format!("odd curve \"{line}\"")))
        .collect()
}

/// The largest size that this cache could have: the machine's available RAM plus the data that the
/// cache holds now. The result is never below the current size.
pub fn affordable(cache: &Cache) -> Result<u64> {
    let available = host::memory("MemAvailable")? + cache.stat("cached_pages")? * PAGE;
    Ok(available.max(cache.number("size")?))
}

/// Among the points of at most `affordable` bytes, returns the smallest whose miss ratio is within
/// [`WORTHWHILE`] of the best.
pub fn recommend(curve: &[Point], affordable: u64) -> Option<Point> {
    let candidates = || {
        curve
            .iter()
            .copied()
            .filter(|point| point.size <= affordable)
    };
    let least = candidates()
        .map(|point| point.miss_ratio)
        .reduce(f64::min)?;
    candidates().find(|point| point.miss_ratio <= least + WORTHWHILE)
}
