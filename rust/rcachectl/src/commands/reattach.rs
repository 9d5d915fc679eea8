// SPDX-License-Identifier: GPL-2.0

//! `rcachectl reattach`

use anyhow::{Context, Result};

use crate::base::error::HintOn;
use crate::base::host;
use crate::cache::{backing, Cache};
use crate::system::writers;

/// Go on with a backing device that has come back, perhaps under another name
///
/// The old device must have vanished, or be failing all I/O. Dirty data is then written to DEVICE,
/// and clean data is dropped, since the disk may have changed.
#[derive(clap::Args)]
#[command(after_help = "Example: rcachectl reattach rcache0 /dev/nbd1")]
pub struct Args {
    cache: String,
    /// The disk that the cache had before: its path, or PARTUUID= or PARTLABEL=
    device: std::path::PathBuf,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let (cache, disk) = (Cache::find(&self.cache)?, backing::open(&self.device)?);
        writers::refuse(&disk)?;
        cache
            .write("reattach", &disk.to_string())
            .hint_on(
                libc::EMEDIUMTYPE,
                "only the same disk can take the place of the old one",
            )
            .with_context(|| format!("cannot reattach {cache} to {disk}"))?;
        host::settle_udev();
        println!("{} caches {disk}.", cache.block);
        Ok(())
    }
}
