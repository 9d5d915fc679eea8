// SPDX-License-Identifier: GPL-2.0

//! Gives a running cache a mirror.

use anyhow::{Context, Result};

use super::endpoint::{explain_overwrite, Endpoint};
use super::protection;
use crate::base::error::{fail, warn, HintOn};
use crate::cache::Cache;
use crate::fabric::client::Credentials;
use crate::stored::notes::Note;
use crate::system::block::Block;

/// Attaches `endpoint` as the mirror of `cache`, and returns its block device.
pub fn mirror(cache: &Cache, endpoint: &Endpoint, credentials: &Credentials) -> Result<Block> {
    if let Some(node) = cache.mirror()? {
        fail!("{cache} is already mirrored to {node}";
                "detach that first: rcachectl mirror detach {cache}");
    }
    (cache.backing()).map_or(Ok(()), |disk| protection::check_mirror(&disk, endpoint))?;
    let attach = |block: &Block| {
        explain_overwrite(cache.write_draining("mirror", &block.to_string()), block)
            .hint_on(
                libc::EUCLEAN,
                format!("see whose writes they are: rcachectl mirror inspect {endpoint}"),
            )
            .hint_on(
                libc::EIO,
                "no data is lost; see in dmesg which device or link failed, and try again",
            )?;
        Ok(block.clone())
    };
    let attached = while_attaching(&cache.to_string(), || {
        endpoint.connect_for(credentials, attach)
    });
    attached.with_context(|| format!("cannot mirror {cache} to {endpoint}"))
}

/// Calls `attach`, which gives the cache called `table` a mirror. The cache's [`Note::NoLogNeeded`]
/// is deleted first, so that a crash cannot leave the note beside a log with writes. The note is
/// restored if `attach` fails and the cache has no mirror.
pub fn while_attaching<T>(table: &str, attach: impl FnOnce() -> Result<T>) -> Result<T> {
    let (note, needed_no_log) = (Note::NoLogNeeded(table), Note::NoLogNeeded(table).exists());
    note.take()?;
    let result = attach();
    let has_log =
        || Cache::named(table).is_some_and(|it| it.mirror().is_ok_and(|log| log.is_some()));
    if needed_no_log && result.is_err() && !has_log() {
        note.write(None).unwrap_or_else(warn);
    }
    result
}
