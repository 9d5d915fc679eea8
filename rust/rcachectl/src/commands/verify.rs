// SPDX-License-Identifier: GPL-2.0

//! `rcachectl verify`

use std::fs::File;
use std::time::{Duration, Instant};

use anyhow::{bail, Context, Result};
use serde::Serialize;

use crate::base::error::fail;
use crate::base::size::{human, Range, MIB, PAGE};
use crate::base::{host, output, progress, syscalls};
use crate::cache::{Cache, RANGES_PER_WRITE};

/// Ranges are split into pieces of this size, so that the progress bar advances steadily.
const STEP: u64 = MIB / 4;
/// If standard error is not a terminal, a line of progress is printed this often.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// Compare the clean pages in RAM with the backing device
///
/// The cache stays in use, and nothing is changed. Ranges are listed in bytes. A range that differs
/// was corrupted, or was written directly to the backing device. The exit status is 1 if any range
/// is listed.
#[derive(clap::Args)]
pub struct Args {
    cache: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The field names are the keys of `--json`.
#[derive(Default, Serialize)]
struct Report {
    compared_bytes: u64,
    differing: Vec<Range>,
    unreadable: Vec<Range>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let cache = Cache::find(&self.cache)?;
        let report = verify(&cache).with_context(|| format!("cannot verify {cache}"))?;
        let (compared, backing) = (human(report.compared_bytes), cache.read("backing")?);
        let found = [
            ("differs", &report.differing),
            ("unreadable", &report.unreadable),
        ];
        let is_sound = found.iter().all(|(_, ranges)| ranges.is_empty());
        if self.json {
            output::json(&report)?;
        } else if is_sound {
            println!("Compared {compared} of {cache} with {backing}: all the same.");
        } else {
            let rows = found.iter().flat_map(|(word, ranges)| {
                let row =
                    move |range: &Range| format!("{}\t{}\t{word}", range.offset, range.length);
                ranges.iter().map(row)
            });
            output::table(["OFFSET\tLENGTH\tFOUND".into()].into_iter().chain(rows))?;
        }
        if !is_sound {
            let [differing, unreadable] = found.map(|(_, ranges)| human(Range::total(ranges)));
            fail!("of {compared} compared with {backing}, {differing} differ and {unreadable} cannot be read";
                "the cache may hold the only good copy, so save those ranges from {} first; \
                 if the disk is the one that is right: rcachectl flush --drop {cache}", cache.block);
        }
        Ok(())
    }
}

fn verify(cache: &Cache) -> Result<Report> {
    // Lock the `verify` attribute. The module keeps only the latest result, so two rcachectl
    // processes would read each other's results.
    let path = cache.attribute("verify");
    let turn = File::open(&path).map_err(|error| host::failure("open", &path, &error))?;
    syscalls::lock(&turn)?;

    let extents = cache.extents()?.into_iter();
    let steps: Vec<_> = extents.flat_map(|range| range.cut(STEP)).collect();
    let total = Range::total(&steps);
    let bar = progress::bar(format!("{cache}: verifying"), total);
    let (mut report, mut logged) = (Report::default(), Instant::now());
    for batch in steps.chunks(RANGES_PER_WRITE) {
        compare(cache, batch, &mut report).inspect_err(|_| bar.finish_and_clear())?;
        bar.inc(Range::total(batch));
        if bar.is_hidden() && logged.elapsed() >= LOG_INTERVAL {
            eprintln!(
                "{cache}: verified {} of {}",
                human(bar.position()),
                human(total)
            );
            logged = Instant::now();
        }
    }
    bar.finish_and_clear();
    report.differing = Range::merge(report.differing);
    report.unreadable = Range::merge(report.unreadable);
    Ok(report)
}

/// Has the module compare `ranges`, which must be in ascending order, and adds the result to
/// `report`. If the module finds more bad ranges than fit in the attribute, splits `ranges` in half
/// and compares each half.
fn compare(cache: &Cache, ranges: &[Range], report: &mut Report) -> Result<()> {
    cache.write_ranges("verify", ranges, |_| ())?;
    let text = cache.read("verify")?;
    if text.lines().any(|line| line == "more") {
        let parts: Vec<_> = match ranges {
            [range] if range.length > PAGE => range
                .cut((range.length / 2).next_multiple_of(PAGE))
                .collect(),
            [_] => bail!("the module has too much to say of one page"),
            _ => ranges.to_vec(),
        };
        let (first, second) = parts.split_at(parts.len() / 2);
        compare(cache, first, report)?;
        return compare(cache, second, report);
    }
    for line in text.lines() {
        match line.split_once(' ') {
            Some(("compared", bytes)) => report.compared_bytes += bytes.parse::<u64>()?,
            Some(("differs", range)) => report.differing.push(range.parse()?),
            Some(("unreadable", range)) => report.unreadable.push(range.parse()?),
            _ => bail!("odd line \"{line}\""),
        }
    }
    Ok(())
}
