// SPDX-License-Identifier: GPL-2.0

//! A model of the values that each sector of a disk may hold, given the requests so far.
//!
//! A *change* is a write, a write-zeroes or a discard. Change A is *superseded* by change B if B began after A had
//! ended, and B succeeded. The rules are:
//!
//! - A read may return the data of any change that was not superseded when the read began.
//! - A crash may leave the data of any change, unless it was superseded by a change that was promised to survive such a
//!   crash.
//! - A failed change may or may not take effect. Once a read has seen the outcome, later reads must see the same
//!   outcome.

use rcache_engine::units::Extent;
use rcache_host::sim::Sector;
use std::{cell::Cell, ops::Range};

/// The worst failure that a completed change is promised to survive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    /// Reads see the change, but any crash may lose it.
    Volatile,
    /// The change survives a crash of the machine.
    Written,
    /// The change also survives a power cut of the backing drive.
    Durable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Fills each sector with the word that [`stamp`] gives for this request and sector.
    Write,
    /// Like `Write`, but takes effect on all of the sectors or on none.
    AtomicWrite,
    Zero,
    Discard,
    /// A read. It stores no data, but fixes which of several concurrent or failed changes took effect.
    Observe,
    /// The contents of the disk when the model was created.
    Initial,
}

/// A logical timestamp, which puts all events in a total order.
pub type Tick = u64;
const NEVER: Tick = Tick::MAX;

pub fn tick() -> Tick {
    thread_local!(static CLOCK: Cell<Tick> = const { Cell::new(0) });
    CLOCK.set(CLOCK.get() + 1);
    CLOCK.get()
}

/// The word with which the write that began at tick `began` fills sector `at`.
pub fn stamp(began: Tick, at: u64) -> u64 {
    began << 24 | at
}

#[derive(Debug)]
struct Event {
    effect: Effect,
    began: Tick,
    ended: Tick,
    /// What the event is promised to survive. `None` while the request is in flight, and if it failed.
    promise: Option<Promise>,
}

/// One event in the history of one sector.
#[derive(Clone, Copy)]
struct Entry {
    value: u64,
    event: u32,
    earlier: u32,
}

pub struct Model {
    events: Vec<Event>,
    entries: Vec<Entry>,
    /// For each sector, the index in `entries` of its newest entry.
    last: Vec<u32>,
    /// The extent of each atomic write, and its index in `events`.
    atomic: Vec<(Extent, usize)>,
}

/// A handle to a change in flight: its index in `Model::events`.
pub struct Change(usize);

fn sectors(extent: Extent) -> Range<usize> {
    extent.start() as usize..extent.end() as usize
}

impl Model {
    /// The model of a disk that durably holds `contents`.
    pub fn new(contents: &[Sector]) -> Self {
        let entry = |sector: &Sector| Entry {
            value: word(sector).expect("a sector that a test wrote"),
            event: 0,
            earlier: u32::MAX,
        };
        let initial = Event {
            effect: Effect::Initial,
            began: 0,
            ended: 0,
            promise: Some(Promise::Durable),
        };
        Self {
            atomic: Vec::new(),
            events: vec![initial],
            entries: contents.iter().map(entry).collect(),
            last: (0..contents.len() as u32).collect(),
        }
    }

    fn append(&mut self, at: usize, value: u64) {
        let earlier = std::mem::replace(&mut self.last[at], self.entries.len() as u32);
        let event = self.events.len() as u32 - 1;
        self.entries.push(Entry {
            value,
            event,
            earlier,
        });
    }

    pub fn begin(&mut self, effect: Effect, extent: Extent, began: Tick) -> Change {
        self.events.push(Event {
            effect,
            began,
            ended: NEVER,
            promise: None,
        });
        if effect == Effect::AtomicWrite {
            self.atomic.push((extent, self.events.len() - 1));
        }
        for at in sectors(extent) {
            let writes = matches!(effect, Effect::Write | Effect::AtomicWrite);
            self.append(at, if writes { stamp(began, at as u64) } else { 0 });
        }
        Change(self.events.len() - 1)
    }

    /// Records that `change` has completed. `promise` is `None` if the change failed.
    pub fn end(&mut self, change: Change, promise: Option<Promise>) {
        let event = &mut self.events[change.0];
        (event.ended, event.promise) = (tick(), promise);
    }

    /// Raises to at least `promise` every change that had completed successfully before the tick `before`.
    pub fn secure(&mut self, before: Tick, promise: Promise) {
        for event in self.events.iter_mut().filter(|event| event.ended < before) {
            event.promise = event.promise.map(|old| old.max(promise));
        }
    }

    fn history(&self, at: usize) -> impl Iterator<Item = (u64, &Event)> {
        let entry = |index: u32| self.entries.get(index as usize);
        std::iter::successors(entry(self.last[at]), move |later| entry(later.earlier))
            .map(|entry| (entry.value, &self.events[entry.event as usize]))
    }

    /// Looks for a change that wrote `found` to sector `at` and has not been superseded, and returns its effect. Only
    /// events for which `counts` is true can supersede a change. `None` means that `found` is wrong.
    #[inline]
    fn explain(
        &self,
        at: usize,
        found: &Sector,
        counts: impl Fn(&Event) -> bool,
    ) -> Option<Effect> {
        let value = word(found).filter(|value| *value == 0 || *value & 0xff_ffff == at as u64)?;
        let mut superseded_before = 0;
        for (own, event) in self.history(at) {
            let matches = own == value || event.effect == Effect::Discard;
            if matches && event.effect != Effect::Observe && event.ended >= superseded_before {
                return Some(event.effect);
            }
            if !matches && counts(event) {
                superseded_before = superseded_before.max(event.began);
            }
        }
        None
    }

    #[cold]
    fn fail(&self, at: usize, found: &Sector, when: &str) -> ! {
        let lines = self.history(at).take(12);
        let lines = lines.map(|(value, event)| format!("\n  {value:#x} {event:x?}"));
        let history: String = lines.collect();
        panic!("sector {at} holds {found:?} {when}; its history, latest first:{history}");
    }

    /// Checks the data returned by a read that began at the tick `began`.
    pub fn check_read(&mut self, extent: Extent, began: Tick, data: impl Iterator<Item = Sector>) {
        self.events.push(Event {
            effect: Effect::Observe,
            began,
            ended: tick(),
            promise: Some(Promise::Volatile),
        });
        for (at, found) in sectors(extent).zip(data) {
            let counts = |event: &Event| event.promise.is_some() && event.ended < began;
            match (self.explain(at, &found, counts), word(&found)) {
                (Some(Effect::Discard), _) => {}
                (Some(_), Some(value)) => self.note_seen(at, value),
                _ => self.fail(at, &found, &format!("for a read that began at {began:x}")),
            }
        }
    }

    /// Records that the latest read found `value` in sector `at`, so that later reads must agree. Records nothing if
    /// only one value was possible anyway, or if the sector has been discarded, so that its contents may still change.
    fn note_seen(&mut self, at: usize, value: u64) {
        let may_change = {
            let mut changes = self
                .history(at)
                .filter(|(_, it)| it.effect != Effect::Observe);
            let (last, before) = (changes.next(), changes.next());
            let (Some((_, last)), Some((_, before))) = (last, before) else {
                return;
            };
            if last.promise.is_some() && before.ended < last.began {
                return;
            }
            self.history(at)
                .any(|(_, event)| event.effect == Effect::Discard)
        };
        if !may_change {
            self.append(at, value);
        }
    }

    /// Checks that no atomic write is torn on `drive`: if one sector has the write's data, no other sector of the write
    /// may have older data.
    pub fn check_untorn(&self, drive: &[Sector]) {
        for (extent, event) in &self.atomic {
            let began = self.events[*event].began;
            let is_new = |at: &usize| drive[*at] == Sector::Filled(stamp(began, *at as u64));
            let is_old = |at: &usize| {
                let sources = self.history(*at).filter(|(value, event)| {
                    event.effect != Effect::Observe && drive[*at] == Sector::Filled(*value)
                });
                let mut sources = sources.peekable();
                sources.peek().is_some() && sources.all(|(_, event)| event.ended < began)
            };
            if let (Some(new), Some(old)) =
                (sectors(*extent).find(is_new), sectors(*extent).find(is_old))
            {
                let when = format!("though sector {new} has the atomic write {began:x}");
                self.fail(old, &drive[old], &when);
            }
        }
    }

    /// Checks the contents of `sectors` after a failure. Every change whose promise is at least `survived` must have
    /// survived it. With `None`, no change had to survive.
    pub fn check_survivors<'a>(
        &self,
        survived: Option<Promise>,
        sectors: impl Iterator<Item = (usize, &'a Sector)>,
    ) {
        let counts = |event: &Event| {
            event.effect != Effect::Observe && survived.is_some() && event.promise >= survived
        };
        for (at, found) in sectors {
            if self.explain(at, found, counts).is_none() {
                self.fail(at, found, &format!("on the drive, despite {survived:?}"));
            }
        }
    }
}

fn word(sector: &Sector) -> Option<u64> {
    match sector {
        Sector::Filled(word) => Some(*word),
        Sector::Bytes(_) => None,
    }
}
