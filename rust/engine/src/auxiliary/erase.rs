// SPDX-License-Identifier: GPL-2.0

//! Discards the cached data that is left on a tier device, or on a mirror device after its log was closed.

use super::{AuxDisk, Command, Contents, Fault};
use crate::error::IoError;
use crate::format::{log::Superblock, HEADER_PAGES};
use crate::mem::Arc;
use crate::platform::{DiskName, Level, Platform};
use crate::units::{Extent, Nanos, SECOND};

/// The time allowed for erasing, shared by all the devices that are removed together.
pub(crate) const ERASE_TIME: Nanos = 5 * SECOND;
/// A device counts as hung if a read of its header takes longer than this.
const PROBE_TIME: Nanos = SECOND;
/// The pages per discard command: 256 MiB.
const STEP: u64 = 1 << 16;

impl<P: Platform> AuxDisk<P> {
    /// Discards the device's data area, unless the header shows that the data is still needed (a saved index or an open
    /// log) or is not rcache's. Starts no command after `deadline`, and logs a warning if it cannot finish.
    pub(crate) async fn erase(this: &Arc<P, Self>, deadline: Nanos) {
        if let Err(fault) = Self::discard_data(this, deadline).await {
            let cause = match fault {
                Fault::Io(IoError::Unsupported) => "it has no discard",
                Fault::Io(IoError::Timeout) => "it is too slow",
                _ => "it fails",
            };
            let name = DiskName::<P>(&this.disk);
            P::log(
                Level::Warning,
                format_args!("cached data is left on {name}: {cause}"),
            );
        }
    }

    async fn discard_data(this: &Arc<P, Self>, deadline: Nanos) -> Result<(), Fault> {
        let may_go_on = || {
            (this.is_quiet() && P::now() < deadline)
                .then_some(())
                .ok_or(Fault::Io(IoError::Timeout))
        };
        may_go_on()?;
        let contents = Self::contents(this, PROBE_TIME).await?;
        if !matches!(
            contents,
            Contents::Tier(None) | Contents::Log(Superblock { closed: true, .. })
        ) {
            return Ok(());
        }
        let end = HEADER_PAGES + this.data_pages();
        for start in (HEADER_PAGES..end).step_by(STEP as usize) {
            may_go_on()?;
            let part = Extent::of_pages(start..end.min(start + STEP));
            Self::command(this, Command::Discard(part), ERASE_TIME).await?;
        }
        Ok(())
    }
}
