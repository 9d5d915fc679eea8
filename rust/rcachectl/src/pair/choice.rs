// SPDX-License-Identifier: GPL-2.0

//! Decides which log a takeover must replay, or why the takeover must be refused. This module does
//! no I/O.
//!
//! An owner writes its log to the other node's export. So a log in this node's export was written
//! by the partner, and a log in the partner's export was written by this node. If the disk has a
//! reservation, its key names the log that the disk needs. Otherwise the histories of the two nodes
//! decide.

use rcache_engine::format::pr_key::PrKey;

use crate::fabric::history::{EarlierContents, History, Need, Ownership};
use crate::stored::mirror_log::LogState;

/// This node's export, or the partner's.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Side {
    Own,
    Partner,
}

/// What this node has read from the partner's export.
#[derive(Clone, Debug, Default)]
pub struct PartnerView {
    pub log: Option<LogState>,
    /// The partner's published history. It is `None` if the partner has published none, or if this
    /// node has since started a log in that export.
    pub history: Option<History>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// The disk may need a log in the partner's export, or the partner may still replay one.
    Unreachable,
    /// This node's export may have held a log when it vanished, and the partner cannot confirm that
    /// no log was needed.
    Unconfirmed,
    /// The log that the disk needs was in this side's export, and is gone.
    Lost(Side),
    /// The reservation key names a log that neither export holds.
    Missing,
    /// The log in this side's export holds writes, but the disk may have newer data.
    Doubtful(Side),
    /// Both logs hold writes, and either may be the newer.
    Both,
}

/// `Ok(Some(side))` means to replay the log in that side's export. `Ok(None)` means that the disk
/// needs no log.
pub type Choice = Result<Option<Side>, Refusal>;

/// Chooses the log by the disk's reservation key. `own` is the log in this node's export. `ask`
/// reads the partner's export, and is called only if the key needs a log other than `own`.
pub fn by_key<'a>(
    key: PrKey,
    own: Option<&LogState>,
    ask: impl FnOnce() -> Option<&'a PartnerView>,
) -> Choice {
    let is_named = |log: Option<&LogState>| log.is_some_and(|log| key.names_log(log.generation));
    // If the key needs no log, still give the module this node's export. The module reads the key
    // again as it takes the disk, and then ignores an obsolete log.
    if key.needs_no_log() || is_named(own) {
        return Ok(Some(Side::Own));
    }
    match ask() {
        None => Err(Refusal::Unreachable),
        Some(partner) if is_named(partner.log.as_ref()) => Ok(Some(Side::Partner)),
        Some(_) => Err(Refusal::Missing),
    }
}

/// Chooses the log for a disk without a reservation, from this node's `history` and the two
/// exports. `own` is the log in this node's export. `partner` is `None` if the partner's export
/// cannot be reached.
pub fn by_history(
    history: &History,
    own: Option<&LogState>,
    partner: Option<&PartnerView>,
) -> Choice {
    let last_ownership = history.ownership_unless_superseded(own);
    let own_validity = with_writes(own).map(|log| validity_of_own_log(log, history, partner));
    let partner_log = with_writes(partner.and_then(|partner| partner.log.as_ref()));
    let partner_validity = partner_log.map(|log| validity_by_writer(log, last_ownership));

    use LogValidity::*;
    match (own_validity, partner_validity) {
        (Some(Current | Unknown), Some(Current | Unknown)) => Err(Refusal::Both),
        (Some(Unknown), _) => Err(Refusal::Doubtful(Side::Own)),
        (_, Some(Unknown)) => Err(Refusal::Doubtful(Side::Partner)),
        (Some(Current), _) => Ok(Some(Side::Own)),
        (_, Some(Current)) => Ok(Some(Side::Partner)),
        _ => check_none_is_missing(history, own, partner).map(|()| None),
    }
}

/// Whether a log with writes must be replayed (`Current`), must not be replayed (`Stale`), or the
/// evidence does not say (`Unknown`).
#[derive(Clone, Copy)]
enum LogValidity {
    Current,
    Stale,
    Unknown,
}

fn with_writes(log: Option<&LogState>) -> Option<&LogState> {
    log.filter(|log| log.has_writes)
}

/// Classifies a log by what the node that wrote it recorded about its last ownership of the disk.
fn validity_by_writer(log: &LogState, last_ownership: Option<&Ownership>) -> LogValidity {
    let Some(last_ownership) = last_ownership else {
        return LogValidity::Unknown;
    };
    match last_ownership.need {
        Need::Destaged | Need::Released if last_ownership.partner_log == Some(log.generation) => {
            LogValidity::Stale
        }
        Need::Log | Need::Destaged => LogValidity::Current,
        Need::Nothing | Need::Released => LogValidity::Unknown,
    }
}

/// Classifies the log in this node's export, which the partner wrote.
fn validity_of_own_log(
    log: &LogState,
    history: &History,
    partner: Option<&PartnerView>,
) -> LogValidity {
    if history.ownership_unless_superseded(Some(log)).is_some() {
        // This log was in the export already when this node last owned the disk, so the disk may be
        // newer.
        return LogValidity::Unknown;
    }
    let Some(partner) = partner else {
        // This is the ordinary failover, in which the owner has died. The log is current, because
        // an owner without a reservation blocks writes when it cannot log them.
        return LogValidity::Current;
    };
    let theirs = partner
        .history
        .as_ref()
        .and_then(|it| it.last_ownership.as_ref());
    if theirs.is_some_and(|last_ownership| last_ownership.need != Need::Nothing) {
        return validity_by_writer(log, theirs);
    }
    // Had the partner crashed while it wrote this log, the partner's own export would be blank. A
    // closed log there, other than the last one that this node wrote, means that the partner has
    // done a takeover since. That takeover may have gone on without this log.
    let ours = history
        .last_ownership
        .as_ref()
        .and_then(|it| it.partner_log);
    match &partner.log {
        Some(other) if other.closed && Some(other.generation) != ours => LogValidity::Unknown,
        _ => LogValidity::Current,
    }
}

/// Called when neither export has a current log. Fails if the disk may need a log that is
/// unreachable or has vanished.
fn check_none_is_missing(
    history: &History,
    own: Option<&LogState>,
    partner: Option<&PartnerView>,
) -> Result<(), Refusal> {
    let last_ownership = history.ownership_unless_superseded(own);
    let need = last_ownership.map_or(Need::Nothing, |last_ownership| last_ownership.need);
    // If this node's export holds a log, an earlier loss no longer matters. The owner that started
    // this log had already brought the disk up to date.
    let earlier_contents = own.map_or(history.earlier_contents, |_| EarlierContents::Harmless);

    let Some(partner) = partner else {
        return match (need, earlier_contents) {
            (Need::Log | Need::Destaged, _) | (_, EarlierContents::Unrecorded) => {
                Err(Refusal::Unreachable)
            }
            (_, EarlierContents::Lost) => Err(Refusal::Unconfirmed),
            _ => Ok(()),
        };
    };
    let theirs = partner.history.as_ref();
    let their_ownership = theirs.and_then(|it| it.last_ownership.as_ref());
    if earlier_contents != EarlierContents::Harmless
        && needs_unreplayed_log(their_ownership, history.last_replayed)
    {
        return Err(Refusal::Lost(Side::Own));
    }
    if partner.log.is_some() {
        // The partner's export still holds a log, so the partner has not crashed and lost this
        // node's log.
        return Ok(());
    }
    let kept_there = theirs.is_some_and(|it| it.earlier_contents == EarlierContents::Harmless);
    if !kept_there && needs_unreplayed_log(last_ownership, theirs.and_then(|it| it.last_replayed)) {
        return Err(Refusal::Lost(Side::Partner));
    }
    let knows_earlier_contents = theirs.is_some_and(|it| {
        matches!(
            it.earlier_contents,
            EarlierContents::Harmless | EarlierContents::Lost
        )
    });
    match earlier_contents == EarlierContents::Lost && !knows_earlier_contents {
        true => Err(Refusal::Unconfirmed),
        false => Ok(()),
    }
}

/// Whether one node's `last_ownership` ended with the disk needing a log that the other node has
/// not replayed. `last_replayed` comes from the other node's history.
fn needs_unreplayed_log(last_ownership: Option<&Ownership>, last_replayed: Option<u64>) -> bool {
    last_ownership.is_some_and(|last_ownership| {
        last_ownership.need == Need::Log
            && (last_replayed.is_none() || last_ownership.partner_log != last_replayed)
    })
}

#[cfg(test)]
mod tests;
