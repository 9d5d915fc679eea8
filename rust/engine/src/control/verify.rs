// SPDX-License-Identifier: GPL-2.0

//! The attribute that compares cached pages with the disk.

use super::{policy::pages, Names};
use crate::device::Device;
use crate::error::Result;
use crate::platform::Platform;
use crate::range_set::RangeSet;
use crate::text::{choice, Choice, Out};
use crate::units::SECTOR_SIZE;

choice! {
    pub(super) enum Name {
        Verify = "verify",
    }
}

impl Names for Name {
    const READ_ONLY: &'static [Self] = &[];
    const WRITE_ONLY: &'static [Self] = &[];
    const PRIVATE: &'static [Self] = &[Self::Verify];
}

pub(super) async fn show<P: Platform>(device: &Device<P>, out: Out<'_>) -> Result {
    let report = device.verified.lock().await;
    let bytes = |sectors: u64| sectors.saturating_mul(SECTOR_SIZE as u64);
    writeln!(out, "compared {}", bytes(report.compared))?;
    for (extent, fault) in report.findings.iter() {
        let (offset, length) = (bytes(extent.start()), bytes(extent.sectors()));
        writeln!(out, "{} {offset} {length}", fault.name())?;
    }
    if report.overflowed {
        writeln!(out, "more")?;
    }
    Ok(())
}

pub(super) async fn store<P: Platform>(device: &Device<P>, text: &str) -> Result {
    let pages = RangeSet::of(pages(device, text)?.iter().cloned())?;
    let report = device.verify(&pages).await?;
    *device.verified.lock().await = report;
    Ok(())
}
