// SPDX-License-Identifier: GPL-2.0

//! The part of a takeover that uses the pair's exports: finds the log to replay, erases a stale
//! log, and updates this node's history.

use std::cell::OnceCell;

use anyhow::Result;
use rcache_engine::format::pr_key::PrKey;

use super::choice::{self, PartnerView, Refusal, Side};
use super::partner::Link;
use crate::base::error::{fail, warn, Failure};
use crate::fabric::address::Socket;
use crate::fabric::client::Credentials;
use crate::fabric::export::Export;
use crate::fabric::history::{EarlierContents, HistoryFile, Need};
use crate::stored::mirror_log::{self, LogState};
use crate::system::block::Block;

/// The operator's decision, from `--trust` or `--discard-log`. It replaces the choice that the key
/// or the histories would give.
#[derive(Clone, Copy, PartialEq)]
pub enum Override {
    Trust(Side),
    Discard,
}

/// The state of one takeover: this node's export and history, and what has been read from the
/// partner.
pub struct Start<'a> {
    own: Block,
    own_log: Option<LogState>,
    history: HistoryFile,
    partner: Option<Socket>,
    credentials: &'a Credentials,
    /// The result of connecting to the partner's export and reading it. That is tried at most once.
    answer: OnceCell<Result<(Link, PartnerView)>>,
    /// The export whose log is replayed, or `None` if the disk is known to need no log.
    source: Option<Side>,
}

impl<'a> Start<'a> {
    /// Reads this node's export and opens its history. The caller must have withdrawn the export,
    /// so that the old owner cannot change the log any more.
    pub fn new(
        own: &Export,
        partner: Option<Socket>,
        credentials: &'a Credentials,
    ) -> Result<Self> {
        let block = own.block()?;
        Ok(Self {
            // Treat an unreadable log as no log here. The module refuses such a log later, with a
            // better message.
            own_log: LogState::read(&block.node()).unwrap_or_default(),
            own: block,
            history: HistoryFile::open(own.socket)?,
            partner,
            credentials,
            answer: OnceCell::new(),
            source: Some(Side::Own),
        })
    }

    fn ask(&self) -> Option<&(Link, PartnerView)> {
        let socket = self.partner?;
        let answer = self.answer.get_or_init(|| {
            let link = Link::open(socket, self.credentials)?;
            link.look().map(|seen| (link, seen))
        });
        answer.as_ref().ok()
    }

    fn seen(&self) -> Option<&PartnerView> {
        self.ask().map(|(_, seen)| seen)
    }

    /// Chooses the log, and returns the device that the module is to replay from. If the disk needs
    /// no log, returns this node's export, after erasing any stale writes in it.
    pub fn find_log(
        &mut self,
        key: Option<PrKey>,
        user_override: Option<Override>,
    ) -> Result<Block> {
        let own = self.own_log.as_ref();
        let choice = match (user_override, key) {
            (Some(user_override), _) => {
                // Connect to the partner even though the choice is made. A log there that is not
                // replayed becomes stale, and `finish` has to erase that log.
                self.ask();
                match user_override {
                    Override::Trust(side) => Ok(Some(side)),
                    Override::Discard => Ok(Some(Side::Own)),
                }
            }
            // Without `--partner` there is only one log, and the module checks that log against the
            // key.
            (None, Some(_)) if self.partner.is_none() => Ok(Some(Side::Own)),
            (None, None) if self.partner.is_none() => Ok(Some(self.check_own_log_suffices()?)),
            (None, Some(key)) => choice::by_key(key, own, || self.seen()),
            (None, None) => choice::by_history(&self.history, own, self.seen()),
        };
        self.source = choice.map_err(|refusal| self.explain(refusal))?;
        match self.source {
            Some(Side::Partner) => match self.ask() {
                Some((link, _)) => Ok(link.block.clone()),
                None => Err(self.explain(Refusal::Unreachable).into()),
            },
            Some(Side::Own) => Ok(self.own.clone()),
            None => {
                if self.own_log.as_ref().is_some_and(|log| log.has_writes) {
                    mirror_log::erase_stale(&self.own)?;
                }
                Ok(self.own.clone())
            }
        }
    }

    /// For a takeover without `--partner` of a disk without a reservation. Fails if this node's
    /// history says that its last cache left an open log in the partner's export.
    fn check_own_log_suffices(&self) -> Result<Side> {
        let last_ownership = self
            .history
            .ownership_unless_superseded(self.own_log.as_ref());
        let open = last_ownership
            .filter(|last_ownership| matches!(last_ownership.need, Need::Log | Need::Destaged));
        if let Some(partner) = open.and_then(|last_ownership| last_ownership.partner.as_ref()) {
            fail!("this node's last cache did not close its log on {partner}";
                "add --partner {partner}, which replays that log if the disk needs it");
        }
        if self.own_log.is_none() && self.history.earlier_contents == EarlierContents::Lost {
            warn("this node's export has restarted empty; the writes of any log in it are lost");
        }
        Ok(Side::Own)
    }

    /// Erases a stale log in the export that was not used, and records the new ownership in the
    /// history. Call this after the replay, and before anything writes to the disk.
    pub fn finish(mut self) -> Result<()> {
        let answer = self.answer.take().and_then(Result::ok);
        let seen = answer.as_ref().map(|(_, seen)| seen);
        let theirs = seen.and_then(|seen| seen.log.as_ref());
        let own = LogState::read(&self.own.node())?;
        // The log that the module has just used carries this disk's identity. Erase the other log
        // only if it has writes and carries the same identity.
        let (used, other) = match self.source {
            Some(Side::Partner) => (theirs, own.as_ref().map(|log| (log, &self.own))),
            _ => (
                own.as_ref(),
                theirs.zip(answer.as_ref().map(|it| &it.0.block)),
            ),
        };
        if let Some(((log, device), used)) = other.zip(used) {
            if log.has_writes && log.disk == used.disk {
                mirror_log::erase_stale(device)?;
            }
        }

        let earlier = self
            .history
            .ownership_unless_superseded(self.own_log.as_ref());
        let mut last_ownership = earlier.cloned().unwrap_or_default();
        last_ownership.own_log = own.map(|log| log.generation);
        last_ownership.need = match seen.is_some() || last_ownership.need == Need::Nothing {
            true => Need::Nothing,
            false => Need::Released,
        };
        let replayed = self.own_log.as_ref().filter(|log| !log.closed);
        let given_up = || seen?.history.as_ref()?.last_ownership.as_ref()?.partner_log;
        let history = &mut self.history;
        history.last_replayed = (replayed.map(|log| log.generation))
            .or_else(given_up)
            .or(history.last_replayed);
        (history.earlier_contents, history.may_hold_log) = (EarlierContents::Harmless, false);
        history.last_ownership = Some(last_ownership);
        match history.save() {
            // Without `--partner`, only warn: a manual takeover has to work on a node that cannot
            // save a history.
            Err(error) if self.partner.is_none() => warn(error),
            saved => saved?,
        }
        Ok(())
    }

    fn explain(&self, refusal: Refusal) -> Failure {
        let partner = self.partner.map(|it| it.to_string()).unwrap_or_default();
        let place = |side| match side {
            Side::Own => "this node's export",
            Side::Partner => &partner,
        };
        let why_unknown = match self.answer.get() {
            Some(Err(error)) => format!("{error:#}").lines().next().map(String::from),
            _ => None,
        };
        let why_unknown = why_unknown.unwrap_or("it has published no history".into());
        let discard = "takeover --discard-log goes on without a log, and loses every write that \
            only a log held; check the file system afterwards";
        let wait = format!(
            "bring the partner and its export up, and start again. If it cannot come back, \
            power it off; then {discard}"
        );
        let decide = format!(
            "run rcachectl mirror inspect on each node, and find out which had the disk last. \
            takeover --trust own or --trust partner replays that export's log, which overwrites \
            any newer data, and loses the other log's writes; {discard}"
        );
        let (cause, hint) = match refusal {
            Refusal::Unreachable => (
                format!("the disk's log may be on {partner}, which cannot be read ({why_unknown})"),
                wait,
            ),
            Refusal::Unconfirmed => (
                format!(
                    "writes may be lost: this node's export has restarted empty, and {partner} \
                    cannot tell whether it held a log ({why_unknown})"
                ),
                wait,
            ),
            Refusal::Lost(side) => (
                format!(
                    "writes may be lost: the owner did not stop, and its log in {} is gone",
                    place(side)
                ),
                discard.into(),
            ),
            Refusal::Missing => (
                "writes may be lost: the disk is reserved for a log that neither export holds"
                    .into(),
                format!("if the log is on another device, give that as --log. Otherwise {discard}"),
            ),
            Refusal::Doubtful(side) => (
                format!(
                    "the log in {} holds writes, but the disk may be newer",
                    place(side)
                ),
                decide,
            ),
            Refusal::Both => (
                "both exports hold a log with writes, and either may be stale".into(),
                decide,
            ),
        };
        Failure::new(cause).hint(hint)
    }
}
