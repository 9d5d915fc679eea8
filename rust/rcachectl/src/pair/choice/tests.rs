// SPDX-License-Identifier: GPL-2.0

//! Tests the histories that are rare, or slow to set up in a guest. `qemu/tests/agent` tests the
//! others.

use super::Refusal::*;
use super::Side::*;
use super::*;

/// The generation of the log that this node's takeover left in this node's export.
const LEFT: u64 = 1 << 16;
/// The generation of the log that this node wrote to the partner's export.
const LOGGED: u64 = 2 << 16;
/// The generation of any log that was started after both [`LEFT`] and [`LOGGED`].
const LATER: u64 = 3 << 16;

fn writes(generation: u64) -> LogState {
    LogState {
        closed: false,
        has_writes: true,
        ..LogState::closed(generation)
    }
}

fn once_owner(earlier_contents: EarlierContents, need: Need) -> History {
    let mut history = History::new(earlier_contents);
    history.last_ownership = Some(Ownership {
        own_log: Some(LEFT),
        partner: None,
        partner_log: Some(LOGGED),
        need,
    });
    history
}

fn holding(log: LogState) -> PartnerView {
    PartnerView {
        log: Some(log),
        history: None,
    }
}

fn blank(history: History) -> PartnerView {
    PartnerView {
        log: None,
        history: Some(history),
    }
}

#[test]
fn a_key_names_the_log_without_asking_the_partner() {
    let key = |bits| PrKey(0x72 << 56 | bits);
    let (own, partner) = (writes(LATER), holding(writes(LOGGED)));
    let unasked = || panic!("the partner was asked");
    assert_eq!(by_key(key(1), None, unasked), Ok(Some(Own)));
    assert_eq!(by_key(key(LATER | 6), Some(&own), unasked), Ok(Some(Own)));
    let asking = |bits, answer| by_key(key(bits), Some(&own), || answer);
    assert_eq!(asking(LOGGED, Some(&partner)), Ok(Some(Partner)));
    assert_eq!(asking(LOGGED, None), Err(Unreachable));
    assert_eq!(asking(LEFT, Some(&partner)), Err(Missing));
}

#[test]
fn the_writers_history_says_whether_its_log_is_current() {
    for (need, same, renewed) in [
        (Need::Log, Ok(true), Ok(true)),
        (Need::Destaged, Ok(false), Ok(true)),
        (Need::Released, Ok(false), Err(())),
    ] {
        let (writer, holder) = (
            once_owner(EarlierContents::Harmless, need),
            History::new(EarlierContents::New),
        );
        for (log, replays) in [(writes(LOGGED), same), (writes(LATER), renewed)] {
            let on = |side| match replays {
                Ok(replays) => Ok(replays.then_some(side)),
                Err(()) => Err(Doubtful(side)),
            };
            let on_writer = by_history(&writer, None, Some(&holding(log.clone())));
            let on_holder = by_history(&holder, Some(&log), Some(&blank(writer.clone())));
            assert_eq!((on_writer, on_holder), (on(Partner), on(Own)), "{need:?}");
        }
    }
}

#[test]
fn a_log_that_nobody_accounts_for_is_not_replayed() {
    let unrecorded = History::new(EarlierContents::Unrecorded);
    let (log, theirs) = (writes(LATER), holding(writes(LOGGED)));
    let choose = |own, partner| by_history(&unrecorded, own, Some(partner));
    assert_eq!(choose(None, &theirs), Err(Doubtful(Partner)));
    assert_eq!(choose(Some(&log), &theirs), Err(Both));
    let stopped = holding(LogState::closed(LEFT));
    assert_eq!(choose(Some(&log), &stopped), Err(Doubtful(Own)));

    let owner = once_owner(EarlierContents::Harmless, Need::Nothing);
    let outlived = by_history(&owner, Some(&writes(LEFT)), None);
    assert_eq!(outlived, Err(Doubtful(Own)));
}

#[test]
fn a_failover_needs_no_history_on_either_side() {
    let log = writes(LATER);
    for partner in [None, Some(&PartnerView::default())] {
        let choice = by_history(
            &History::new(EarlierContents::Unrecorded),
            Some(&log),
            partner,
        );
        assert_eq!(choice, Ok(Some(Own)));
    }
}

#[test]
fn a_later_owner_ends_this_nodes_need_for_its_log() {
    let mut crashed = once_owner(EarlierContents::Harmless, Need::Log);
    let later = LogState::closed(LATER);
    assert_eq!(by_history(&crashed, None, None), Err(Unreachable));
    assert_eq!(by_history(&crashed, Some(&later), None), Ok(None));

    let mut partner = History::new(EarlierContents::Lost);
    let choose = |partner: &History| by_history(&crashed, None, Some(&blank(partner.clone())));
    assert_eq!(choose(&partner), Err(Lost(Partner)));
    partner.last_replayed = Some(LATER);
    assert_eq!(choose(&partner), Err(Lost(Partner)));
    partner.last_replayed = Some(LOGGED);
    assert_eq!(choose(&partner), Ok(None));

    crashed.note_end(Some(&later));
    assert_eq!(by_history(&crashed, None, None), Ok(None));
}

#[test]
fn a_cache_that_was_removed_by_force_still_needs_its_log() {
    let mut partner = holding(LogState::closed(LEFT));
    let choose = |partner: &PartnerView| {
        by_history(&History::new(EarlierContents::Lost), None, Some(partner))
    };
    assert_eq!(choose(&partner), Ok(None));
    partner.history = Some(once_owner(EarlierContents::Harmless, Need::Log));
    assert_eq!(choose(&partner), Err(Lost(Own)));
}

#[test]
fn a_partner_without_a_history_vouches_for_nothing() {
    for partner in [
        PartnerView::default(),
        blank(History::new(EarlierContents::New)),
    ] {
        let choose = |history| by_history(&history, None, Some(&partner));
        let crashed = once_owner(EarlierContents::Harmless, Need::Log);
        assert_eq!(choose(crashed), Err(Lost(Partner)));
        assert_eq!(
            choose(History::new(EarlierContents::Lost)),
            Err(Unconfirmed)
        );
        assert_eq!(choose(History::new(EarlierContents::Unrecorded)), Ok(None));
    }
}

#[test]
fn only_a_node_that_knows_its_earlier_contents_starts_alone() {
    let alone = |history| by_history(&history, None, None);
    assert_eq!(alone(History::new(EarlierContents::New)), Ok(None));
    assert_eq!(
        alone(History::new(EarlierContents::Unrecorded)),
        Err(Unreachable)
    );
    assert_eq!(
        alone(once_owner(EarlierContents::Harmless, Need::Released)),
        Ok(None)
    );
    let held_writes = once_owner(EarlierContents::Harmless, Need::Destaged);
    assert_eq!(alone(held_writes), Err(Unreachable));
}
