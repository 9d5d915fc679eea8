// SPDX-License-Identifier: GPL-2.0

//! `rcachectl advise`

use anyhow::{Context, Result};
use serde::Serialize;

use crate::cache::Cache;
use crate::error::fail;
use crate::host;
use crate::output::{self, percent};
use crate::size::{human, Size, PAGE};

/// More RAM is not worth having for less than this gain in hit ratio.
const WORTHWHILE: f64 = 0.02;
const CHART_WIDTH: f64 = 40.0;

/// Chart the expected miss ratio at other sizes, and recommend one
///
/// The curve comes from a sample of the pool's requests, so let a typical load run first. The
/// recommendation is the smallest size whose miss ratio is within 2 points of the best that this
/// machine's available RAM allows.
#[derive(clap::Args)]
pub struct Args {
    /// [default: the only one]
    cache: Option<String>,
    /// Print JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
    /// Forget the sample, to measure a new load
    #[arg(long, conflicts_with = "json")]
    reset: bool,
}

#[derive(Clone, Copy, Serialize)]
struct Point {
    size: u64,
    miss_ratio: f64,
}

#[derive(Serialize)]
struct Advice {
    name: String,
    size: u64,
    recommended_size: u64,
    curve: Vec<Point>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let cache = match &Cache::select(&self.cache)?[..] {
            [cache] => cache.clone(),
            all => {
                fail!("there are {} caches", all.len(); "name one, as in: rcachectl advise rcache0")
            }
        };
        if self.reset {
            return Ok(cache.write("hit_curve", "0")?);
        }
        let curve = read_curve(&cache)?;
        let size = cache.number("size")?;
        let affordable =
            size.max(host::memory("MemAvailable")? + cache.stat("cached_pages")? * PAGE);
        let Some(best) = recommend(&curve, affordable) else {
            fail!("{cache} has not seen enough requests yet"; "run a typical load, then ask again");
        };
        let advice = Advice {
            name: cache.to_string(),
            size,
            recommended_size: best.size,
            curve,
        };
        match self.json {
            true => output::json(&advice),
            false => advice.print(),
        }
    }
}

fn read_curve(cache: &Cache) -> Result<Vec<Point>> {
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

fn recommend(curve: &[Point], affordable: u64) -> Option<Point> {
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

impl Advice {
    fn print(&self) -> Result<()> {
        let nearest = self
            .curve
            .iter()
            .map(|p| p.size)
            .min_by_key(|size| size.abs_diff(self.size));
        let rows = self.curve.iter().map(|point| {
            let bar = "#".repeat((point.miss_ratio * CHART_WIDTH).round() as usize);
            let mark = match (
                Some(point.size) == nearest,
                point.size == self.recommended_size,
            ) {
                (true, true) => " <- now, recommended",
                (true, false) => " <- now",
                (false, true) => " <- recommended",
                (false, false) => "",
            };
            format!(
                "{}\t{:>6}\t|{bar}{mark}",
                human(point.size),
                percent(Some(point.miss_ratio))
            )
        });
        output::table(["SIZE\tMISSES".into()].into_iter().chain(rows))?;

        let (name, size) = (&self.name, Size::Bytes(self.recommended_size));
        if nearest == Some(self.recommended_size) {
            println!("\nKeep {name} at {}.", human(self.size));
        } else {
            println!("\nRecommended: rcachectl set {name} size={size}");
        }
        Ok(())
    }
}
