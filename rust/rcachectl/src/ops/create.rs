// SPDX-License-Identifier: GPL-2.0

//! Creates a cache, and replays the log of its mirror.

use anyhow::{Context, Result};

use super::mirror;
use crate::base::error::{warn, HintOn};
use crate::base::host;
use crate::base::size::human;
use crate::cache::{self, Cache};
use crate::config::{Config, ConfiguredDisk};
use crate::setup::endpoint::explain_overwrite;
use crate::setup::spec::{CacheSpec, Recover};
use crate::setup::{mounted, protection};
use crate::stored::mirror_log;
use crate::stored::notes::{stale_log_note, Note};
use crate::stored::pr_key::{self, FOREIGN_HINT};
use crate::system::block::Block;
use crate::system::module;

/// Creates the cache that `spec` describes. A mirror that fails [`protection::check_mirror`] is an
/// error with [`Recover::Refuse`]. With any other `recover`, its log is dealt with first, and the
/// mirror is then detached.
pub fn create(spec: &CacheSpec, recover: Recover) -> Result<Cache> {
    let backing = spec.prepare()?;
    let unfit =
        (spec.mirror.as_ref()).and_then(|mirror| protection::check_mirror(&backing, mirror).err());
    let unfit = match unfit {
        Some(error) if recover == Recover::Refuse => return Err(error),
        unfit => unfit,
    };
    let cache = take_over(spec, recover, true)?;
    // The unsafe mirror was attached only so that its log could be replayed.
    if let Some(error) = unfit {
        mirror::detach(&cache)?;
        warn(error.context(format!("{cache} goes on without its mirror")));
    }
    Ok(cache)
}

/// Creates the cache that `spec` describes, without checking that its mirror is safe.
///
/// `is_down` says that the disk's previous owner has stopped. Only then does this check that no
/// file system was mounted since the log was written, because a running owner's writes would look
/// like such a mount.
pub fn take_over(spec: &CacheSpec, recover: Recover, is_down: bool) -> Result<Cache> {
    let backing = spec.prepare()?;
    let created = match &spec.mirror {
        Some(mirror) => mirror.connect_for(&spec.credentials, |log| {
            if let Some(note) = stale_log_note(&log.node()).filter(|_| recover != Recover::Force) {
                warn(format!(
                    "the log on {log} was released, so it is not replayed"
                ));
                mirror_log::erase_stale(log)?;
                note.take().map(drop).unwrap_or_else(warn);
            } else if is_down && recover == Recover::Replay {
                mounted::refuse_replay(&backing, &log.node())?;
            }
            request(spec, &backing, Some(log), recover)
        }),
        None => request(spec, &backing, None, recover),
    };
    created.with_context(|| format!("cannot cache {backing}"))?;
    host::settle_udev();
    Cache::in_front_of(&backing).with_context(|| format!("the cache of {backing} has vanished"))
}

/// Deletes the notes that the new cache makes untrue, writes the `create` line, and adds a hint to
/// any error. `log` is the mirror's block device.
fn request(spec: &CacheSpec, backing: &Block, log: Option<&Block>, recover: Recover) -> Result<()> {
    // Create the caches of a pool one at a time. Only the first cache may give the pool's size, and
    // several may be starting at once.
    let _lock = spec
        .pool
        .as_ref()
        .map(|_| module::lock_control())
        .transpose()?;
    let mut line = spec.create_line(backing, log, recover)?;
    let own = spec.id.map(|id| format!("rcache{id}"));
    let is_on_it = |configured: &ConfiguredDisk| {
        Block::open(&configured.backing).is_ok_and(|it| it.overlaps(backing))
    };
    let disks = Config::installed().disks.into_iter().filter(is_on_it);
    for table in own
        .clone()
        .into_iter()
        .chain(disks.map(|configured| configured.table))
    {
        let stop = Note::DiskUnwritten(&table).take()?;
        if let Some(stop) = stop.filter(|_| spec.trusts_tiers && own.as_ref() == Some(&table)) {
            line += &format!(" unwritten_since={stop}");
        }
        if log.is_some() {
            Note::NoLogNeeded(&table).take()?;
        }
    }
    let mut result = cache::create(&line);
    if let Some(log) = log {
        let inspect = format!("see the log with: rcachectl mirror inspect {log}");
        result = explain_overwrite(result, log)
            .hint_on(
                libc::EUCLEAN,
                format!(
                    "{inspect}. Replay it with create --recover, or with takeover if the disk \
                        is shared. If the disk was written since, that loses the newer data"
                ),
            )
            .hint_on(libc::EMEDIUMTYPE, format!("check both devices; {inspect}"))
            .hint_on(
                libc::ESTALE,
                format!(
                    "look for the log that the disk needs; {inspect}. Forcing a replay loses \
                        whatever is newer than the log, and discarding it loses its writes"
                ),
            );
    }
    if spec
        .id
        .is_some_and(|id| Cache::named(&format!("rcache{id}")).is_some())
    {
        result = result.hint_on(libc::EEXIST, "choose a number that rcachectl list lacks");
    }
    // The module gives `EBUSY` for several causes, so look at the disk to choose the hint.
    let uses_reservations = log.is_some() && spec.reservations != Some("off");
    let has_foreign_key =
        || uses_reservations && pr_key::read(backing).is_some_and(|key| !key.is_rcaches());
    if result.as_ref().is_err_and(|it| it.is(libc::EBUSY)) {
        let hint = match backing.users().join(", ") {
            users if !users.is_empty() => format!("{users}; release it first"),
            _ if has_foreign_key() => FOREIGN_HINT.into(),
            _ => "another program or node is using a device".into(),
        };
        result = result.hint_on(libc::EBUSY, hint);
    }
    Ok(result.hint_on(
        libc::ENOMEM,
        "choose a size below the available memory that free -h shows",
    )?)
}

/// Prints one line with the cache's backing device, size and mode.
pub fn print_summary(cache: &Cache) -> Result<()> {
    let (backing, size, mode) = (
        cache.read("backing")?,
        cache.number("size")?,
        cache.read("mode")?,
    );
    println!(
        "{} caches {backing} in {} of RAM, {mode}.",
        cache.block,
        human(size)
    );
    Ok(())
}
