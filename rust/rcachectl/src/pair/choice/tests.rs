// SPDX-License-Identifier: GPL-2.0

//! The histories that are rare or slow to stage in a guest. `qemu/tests/agent` has the others.

use super::Refusal::*;
use super::Side::*;
use super::*;

/// The generations: what this node's takeover left in its export, its own log at the partner,
/// and any log that came later.
const LEFT: u64 = 1 << 16;
const LOGGED: u64 = 2 << 16;
const LATER: u64 = 3 << 16;

fn writes(generation: u64) -> Head {
    Head {
        closed: false,
        has_writes: true,
        ..Head::closed(generation)
    }
}

fn once_owner(past: Past, need: Need) -> History {
    let mut history = History::new(past);
    history.tenure = Some(Tenure {
        own_log: Some(LEFT),
        partner: None,
        partner_log: Some(LOGGED),
        need,
    });
    history
}

fn holding(log: Head) -> Seen {
    Seen {
        log: Some(log),
        history: None,
    }
}

fn blank(history: History) -> Seen {
    Seen {
        log: None,
        history: Some(history),
    }
}

#[test]
fn a_key_names_the_log_and_spares_the_question() {
    let key = |bits| Key(0x72 << 56 | bits);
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
fn the_writers_history_says_what_its_log_is_worth() {
    for (need, same, renewed) in [
        (Need::Log, Ok(true), Ok(true)),
        (Need::Destaged, Ok(false), Ok(true)),
        (Need::Released, Ok(false), Err(())),
    ] {
        let (writer, holder) = (once_owner(Past::Harmless, need), History::new(Past::New));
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
    let unrecorded = History::new(Past::Unrecorded);
    let (log, theirs) = (writes(LATER), holding(writes(LOGGED)));
    let choose = |own, partner| by_history(&unrecorded, own, Some(partner));
    assert_eq!(choose(None, &theirs), Err(Doubtful(Partner)));
    assert_eq!(choose(Some(&log), &theirs), Err(Both));
    let stopped = holding(Head::closed(LEFT));
    assert_eq!(choose(Some(&log), &stopped), Err(Doubtful(Own)));

    let owner = once_owner(Past::Harmless, Need::Nothing);
    let outlived = by_history(&owner, Some(&writes(LEFT)), None);
    assert_eq!(outlived, Err(Doubtful(Own)));
}

#[test]
fn a_failover_needs_no_history_on_either_side() {
    let log = writes(LATER);
    for partner in [None, Some(&Seen::default())] {
        let choice = by_history(&History::new(Past::Unrecorded), Some(&log), partner);
        assert_eq!(choice, Ok(Some(Own)));
    }
}

#[test]
fn a_later_owner_ends_what_this_node_was_owed() {
    let mut crashed = once_owner(Past::Harmless, Need::Log);
    let later = Head::closed(LATER);
    assert_eq!(by_history(&crashed, None, None), Err(Unreachable));
    assert_eq!(by_history(&crashed, Some(&later), None), Ok(None));

    let mut partner = History::new(Past::Lost);
    let choose = |partner: &History| by_history(&crashed, None, Some(&blank(partner.clone())));
    assert_eq!(choose(&partner), Err(Lost(Partner)));
    partner.settled = Some(LATER);
    assert_eq!(choose(&partner), Err(Lost(Partner)));
    partner.settled = Some(LOGGED);
    assert_eq!(choose(&partner), Ok(None));

    crashed.note_end(Some(&later));
    assert_eq!(by_history(&crashed, None, None), Ok(None));
}

#[test]
fn a_cache_that_was_removed_by_force_is_still_owed_its_log() {
    let mut partner = holding(Head::closed(LEFT));
    let choose = |partner: &Seen| by_history(&History::new(Past::Lost), None, Some(partner));
    assert_eq!(choose(&partner), Ok(None));
    partner.history = Some(once_owner(Past::Harmless, Need::Log));
    assert_eq!(choose(&partner), Err(Lost(Own)));
}

#[test]
fn a_partner_without_a_history_vouches_for_nothing() {
    for partner in [Seen::default(), blank(History::new(Past::New))] {
        let choose = |history| by_history(&history, None, Some(&partner));
        let crashed = once_owner(Past::Harmless, Need::Log);
        assert_eq!(choose(crashed), Err(Lost(Partner)));
        assert_eq!(choose(History::new(Past::Lost)), Err(Unconfirmed));
        assert_eq!(choose(History::new(Past::Unrecorded)), Ok(None));
    }
}

#[test]
fn only_a_node_that_knows_its_past_starts_alone() {
    let alone = |history| by_history(&history, None, None);
    assert_eq!(alone(History::new(Past::New)), Ok(None));
    assert_eq!(alone(History::new(Past::Unrecorded)), Err(Unreachable));
    assert_eq!(alone(once_owner(Past::Harmless, Need::Released)), Ok(None));
    let held_writes = once_owner(Past::Harmless, Need::Destaged);
    assert_eq!(alone(held_writes), Err(Unreachable));
}
