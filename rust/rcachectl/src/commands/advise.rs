// SPDX-License-Identifier: GPL-2.0

//! `rcachectl advise`

use anyhow::Result;
use serde::Serialize;

use crate::base::error::fail;
use crate::base::output::{self, percent};
use crate::base::size::{human, Size};
use crate::cache::curve::{self, Point};
use crate::cache::misses::Cause;
use crate::cache::Cache;

/// If one setting causes at least 10% of the misses, recommend changing that setting, and do not
/// recommend a smaller cache.
const SETTING_SHARE: f64 = 0.1;
const CHART_WIDTH: f64 = 40.0;

/// Tell why reads miss, chart the miss ratio at other sizes, and recommend one
///
/// The curve comes from a sample of the pool's requests, so let a typical load run first. The
/// recommendation is the smallest size whose miss ratio is within 2 points of the best that this
/// machine's available RAM allows.
#[derive(clap::Args)]
pub struct Args {
    /// The cache [default: the only one]
    cache: Option<String>,
    /// Print JSON, with sizes in bytes
    #[arg(long)]
    json: bool,
    /// Forget the sample, to measure a new load
    #[arg(long, conflicts_with = "json")]
    reset: bool,
}

#[derive(Serialize)]
struct Advice {
    name: String,
    size: u64,
    recommended_size: u64,
    /// A setting, as `KEY=VALUE`, that the user should try before changing the size.
    recommended_setting: Option<String>,
    curve: Vec<Point>,
    miss_causes: Vec<Cause>,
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
        let (curve, miss_causes) = (curve::read(&cache)?, Cause::all(&cache)?);
        let size = cache.number("size")?;
        let mut settings = miss_causes
            .iter()
            .filter(|cause| cause.is_caused_by_setting());
        let in_the_way = settings.find(|cause| cause.share >= SETTING_SHARE);
        let best = curve::recommend(&curve, curve::affordable(&cache)?).map(|best| best.size);
        let recommended_size = match (best, in_the_way) {
            (Some(best), None) => best,
            (best, Some(_)) => best.unwrap_or(size).max(size),
            (None, None) => {
                fail!("{cache} has not seen enough requests yet"; "run a typical load, then ask again")
            }
        };
        let advice = Advice {
            name: cache.to_string(),
            size,
            recommended_size,
            recommended_setting: in_the_way.and_then(|cause| cause.setting.clone()),
            curve,
            miss_causes,
        };
        match self.json {
            true => output::json(&advice),
            false => advice.print(),
        }
    }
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
        if !self.curve.is_empty() {
            output::table(["SIZE\tMISSES".into()].into_iter().chain(rows))?;
            println!();
        }
        if !self.miss_causes.is_empty() {
            println!("Why reads miss:");
            for cause in &self.miss_causes {
                println!("  {}", cause.describe());
            }
            println!();
        }

        let (name, size) = (&self.name, Size::Bytes(self.recommended_size));
        if let Some(setting) = &self.recommended_setting {
            println!("Recommended: rcachectl set {name} {setting}");
            println!(
                "Then run rcachectl advise --reset {name}, and ask again after a typical load."
            );
        } else if nearest == Some(self.recommended_size) {
            println!("Keep {name} at {}.", human(self.size));
        } else {
            println!("Recommended: rcachectl set {name} size={size}");
        }
        Ok(())
    }
}
