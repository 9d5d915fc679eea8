// SPDX-License-Identifier: GPL-2.0

//! Which log a start must replay, or why it cannot go on. Nothing here touches the machine.
//!
//! An owner logs to the other node's export. So a log in this node's export is the partner's
//! work, and one in the partner's export is this node's. A reservation key names the log that
//! the disk needs. Without a key, the two nodes' histories have to tell.

use crate::fabric::history::{History, Need, Past, Tenure};
use crate::stored::mirror_log::Head;
use crate::stored::pr_key::Key;

/// One of the two exports.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Side {
    Own,
    Partner,
}

/// What the partner's export shows.
#[derive(Clone, Debug, Default)]
pub struct Seen {
    pub log: Option<Head>,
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
pub fn by_key<'a>(key: Key, own: Option<&Head>, ask: impl FnOnce() -> Option<&'a Seen>) -> Choice {
    let is_named = |log: Option<&Head>| log.is_some_and(|log| key.names(log.generation));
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
pub fn by_history(history: &History, own: Option<&Head>, partner: Option<&Seen>) -> Choice {
    let tenure = history.standing_tenure(own);
    let own_worth = with_writes(own).map(|log| worth_of_own(log, history, partner));
    let partner_log = with_writes(partner.and_then(|partner| partner.log.as_ref()));
    let partner_worth = partner_log.map(|log| worth_to_writer(log, tenure));

    use Worth::*;
    match (own_worth, partner_worth) {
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
enum Worth {
    Current,
    Stale,
    Unknown,
}

fn with_writes(log: Option<&Head>) -> Option<&Head> {
    log.filter(|log| log.has_writes)
}

/// Judges a log by the last tenure of the node that wrote it.
fn worth_to_writer(log: &Head, tenure: Option<&Tenure>) -> Worth {
    let Some(tenure) = tenure else {
        return Worth::Unknown;
    };
    match tenure.need {
        Need::Destaged | Need::Released if tenure.partner_log == Some(log.generation) => {
            Worth::Stale
        }
        Need::Log | Need::Destaged => Worth::Current,
        Need::Nothing | Need::Released => Worth::Unknown,
    }
}

fn worth_of_own(log: &Head, history: &History, partner: Option<&Seen>) -> Worth {
    if history.standing_tenure(Some(log)).is_some() {
        // It was here already when this node last had the disk.
        return Worth::Unknown;
    }
    let Some(partner) = partner else {
        // The ordinary failover. An owner holds its writes rather than go past its log.
        return Worth::Current;
    };
    let theirs = partner.history.as_ref().and_then(|it| it.tenure.as_ref());
    if theirs.is_some_and(|tenure| tenure.need != Need::Nothing) {
        return worth_to_writer(log, theirs);
    }
    // A crash leaves the owner's export blank. If that holds a log which the partner closed, the
    // partner has started and stopped since, and may have done so without this log.
    let ours = history.tenure.as_ref().and_then(|it| it.partner_log);
    match &partner.log {
        Some(other) if other.closed && Some(other.generation) != ours => Worth::Unknown,
        _ => Worth::Current,
    }
}

/// Neither export has writes to replay. That is fine unless a log is out of reach or gone.
fn check_none_is_missing(
    history: &History,
    own: Option<&Head>,
    partner: Option<&Seen>,
) -> Result<(), Refusal> {
    let tenure = history.standing_tenure(own);
    let need = tenure.map_or(Need::Nothing, |tenure| tenure.need);
    // A log here was begun after any loss, by an owner that had made the disk whole.
    let past = own.map_or(history.past, |_| Past::Harmless);

    let Some(partner) = partner else {
        return match (need, past) {
            (Need::Log | Need::Destaged, _) | (_, Past::Unrecorded) => Err(Refusal::Unreachable),
            (_, Past::Lost) => Err(Refusal::Unconfirmed),
            _ => Ok(()),
        };
    };
    let theirs = partner.history.as_ref();
    let their_tenure = theirs.and_then(|it| it.tenure.as_ref());
    if past != Past::Harmless && is_owed(their_tenure, history.settled) {
        return Err(Refusal::Lost(Side::Own));
    }
    if partner.log.is_some() {
        // A crash would have left the partner's export blank.
        return Ok(());
    }
    let kept_there = theirs.is_some_and(|it| it.past == Past::Harmless);
    if !kept_there && is_owed(tenure, theirs.and_then(|it| it.settled)) {
        return Err(Refusal::Lost(Side::Partner));
    }
    let knows_its_past = theirs.is_some_and(|it| matches!(it.past, Past::Harmless | Past::Lost));
    match past == Past::Lost && !knows_its_past {
        true => Err(Refusal::Unconfirmed),
        false => Ok(()),
    }
}

/// Whether a tenure ended in need of a log other than the one that the other node has `settled`.
fn is_owed(tenure: Option<&Tenure>, settled: Option<u64>) -> bool {
    tenure.is_some_and(|tenure| {
        tenure.need == Need::Log && (settled.is_none() || tenure.partner_log != settled)
    })
}

#[cfg(test)]
mod tests;
