// SPDX-License-Identifier: GPL-2.0

//! A cache's expected miss ratio at other sizes, and the size that follows from it.

use anyhow::{Context, Result};
use serde::Serialize;

use super::Cache;
use crate::base::host;
use crate::base::size::PAGE;

/// More RAM is not worth having for less than this gain in hit ratio.
const WORTHWHILE: f64 = 0.02;

#[derive(Clone, Copy, Serialize)]
pub struct Point {
    pub size: u64,
    pub miss_ratio: f64,
}

pub fn read(cache: &Cache) -> Result<Vec<Point>> {
    let point = |line: &str| {
        let (size, hit_ratio) = line.split_once(' ')?;
        // Round away the noise of the subtraction.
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

/// The largest size that the machine has the RAM for.
pub fn affordable(cache: &Cache) -> Result<u64> {
    let available = host::memory("MemAvailable")? + cache.stat("cached_pages")? * PAGE;
    Ok(available.max(cache.number("size")?))
}

/// The smallest size that does about as well as the best `affordable` one.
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
