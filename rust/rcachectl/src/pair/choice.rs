// SPDX-License-Identifier: GPL-2.0

//! Which log a start must replay, or why it cannot go on. Nothing here touches the machine.
//!
//! An owner logs to the other node's export. So a log in this node's export is the partner's
//! work, and one in the partner's export is this node's. A reservation key names the log that
//! the disk needs. Without a key, the two nodes' histories have to tell.

use crate::fabric::history::{EarlierContents, History, Need, Ownership};
use crate::stored::mirror_log::LogState;
use crate::stored::pr_key::PrKey;

/// One of the two exports.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Side {
    Own,
    Partner,
}

/// What the partner's export shows.
#[derive(Clone, Debug, Default)]
pub struct PartnerView {
    pub log: Option<LogState>,
    /// Missing if the partner's rcachectl keeps none, or this node has logged there since.
    pub history: Option<History>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// The disk may need a log in the partner's export, or the partner may still replay one.
    Unreachable,
    /// This node's export may have vanished with a log, and the partner cannot say that it did not.
    Unconfirmed,
    /// The log that the disk needs was on this side, and is gone.
    Lost(Side),
    /// The key names a log that neither export holds.
    Missing,
    /// The log on this side holds writes, but the disk may be newer.
    Doubtful(Side),
    /// Both logs hold writes, and either may be the newer.
    Both,
}

/// The side whose log must be replayed, if the disk needs one.
pub type Choice = Result<Option<Side>, Refusal>;

/// Chooses by rcache's reservation key. It asks the partner only if it must.
pub fn by_key<'a>(
    key: PrKey,
    own: Option<&LogState>,
    ask: impl FnOnce() -> Option<&'a PartnerView>,
) -> Choice {
    let is_named = |log: Option<&LogState>| log.is_some_and(|log| key.names(log.generation));
    // The module skips an obsolete log itself, in one step with taking the disk.
    if key.needs_no_log() || is_named(own) {
        return Ok(Some(Side::Own));
    }
    match ask() {
        None => Err(Refusal::Unreachable),
        Some(partner) if is_named(partner.log.as_ref()) => Ok(Some(Side::Partner)),
        Some(_) => Err(Refusal::Missing),
    }
}

/// Chooses for a disk that nobody has reserved. `partner` is missing if it cannot be reached.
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

/// What a log that holds writes is to the disk.
#[derive(Clone, Copy)]
enum LogValidity {
    Current,
    Stale,
    Unknown,
}

fn with_writes(log: Option<&LogState>) -> Option<&LogState> {
    log.filter(|log| log.has_writes)
}

/// Judges a log by the last tenure of the node that wrote it.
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

fn validity_of_own_log(
    log: &LogState,
    history: &History,
    partner: Option<&PartnerView>,
) -> LogValidity {
    if history.ownership_unless_superseded(Some(log)).is_some() {
        // It was here already when this node last had the disk.
        return LogValidity::Unknown;
    }
    let Some(partner) = partner else {
        // The ordinary failover. An owner holds its writes rather than go past its log.
        return LogValidity::Current;
    };
    let theirs = partner
        .history
        .as_ref()
        .and_then(|it| it.last_ownership.as_ref());
    if theirs.is_some_and(|last_ownership| last_ownership.need != Need::Nothing) {
        return validity_by_writer(log, theirs);
    }
    // A crash leaves the owner's export blank. If that holds a log which the partner closed, the
    // partner has started and stopped since, and may have done so without this log.
    let ours = history
        .last_ownership
        .as_ref()
        .and_then(|it| it.partner_log);
    match &partner.log {
        Some(other) if other.closed && Some(other.generation) != ours => LogValidity::Unknown,
        _ => LogValidity::Current,
    }
}

/// Neither export has writes to replay. That is fine unless a log is out of reach or gone.
fn check_none_is_missing(
    history: &History,
    own: Option<&LogState>,
    partner: Option<&PartnerView>,
) -> Result<(), Refusal> {
    let last_ownership = history.ownership_unless_superseded(own);
    let need = last_ownership.map_or(Need::Nothing, |last_ownership| last_ownership.need);
    // A log here was begun after any loss, by an owner that had made the disk whole.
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
        // A crash would have left the partner's export blank.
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

/// Whether a tenure ended in need of a log other than the one that the other node has `settled`.
fn needs_unreplayed_log(last_ownership: Option<&Ownership>, last_replayed: Option<u64>) -> bool {
    last_ownership.is_some_and(|last_ownership| {
        last_ownership.need == Need::Log
            && (last_replayed.is_none() || last_ownership.partner_log != last_replayed)
    })
}

#[cfg(test)]
mod tests;
