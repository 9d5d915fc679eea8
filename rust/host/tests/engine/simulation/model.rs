// SPDX-License-Identifier: GPL-2.0

//! What each sector of a disk may hold, given the requests so far.
//!
//! A change is *superseded* by one that began after it had ended, and that succeeded. A read may
//! return any change that was not superseded when the read began. A crash may leave any that was
//! not superseded by one that had been promised to survive it. A change that fails may take effect
//! or not, but once a read has seen which, later reads see the same.

use rcache_engine::units::Extent;
use rcache_host::sim::Sector;
use std::{cell::Cell, ops::Range};

/// What a completed change survives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    /// Nothing, but reads see it.
    Volatile,
    /// A crash of the machine.
    Written,
    /// A power cut of the backing drive too.
    Durable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Each sector gets the request's stamp.
    Write,
    /// The same, in all the sectors or none.
    AtomicWrite,
    Zero,
    Discard,
    /// A read. It is not a source of data, but settles which of several changes has won.
    Observe,
    /// The contents when the model began.
    Initial,
}

/// A point in the order of all events.
pub type Tick = u64;
const NEVER: Tick = Tick::MAX;

pub fn tick() -> Tick {
    thread_local!(static CLOCK: Cell<Tick> = const { Cell::new(0) });
    CLOCK.set(CLOCK.get() + 1);
    CLOCK.get()
}

/// What the write that began at `began` puts into a sector.
pub fn stamp(began: Tick, at: u64) -> u64 {
    began << 24 | at
}

#[derive(Debug)]
struct Event {
    effect: Effect,
    began: Tick,
    ended: Tick,
    /// `None` while it runs, and if it failed.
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
    /// Each sector's last entry.
    last: Vec<u32>,
    /// The sectors and the event of each atomic write.
    atomic: Vec<(Extent, usize)>,
}

/// A change that has begun.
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

    /// `promise` is `None` if the change failed.
    pub fn end(&mut self, change: Change, promise: Option<Promise>) {
        let event = &mut self.events[change.0];
        (event.ended, event.promise) = (tick(), promise);
    }

    /// Promises more for every change that had succeeded at `before`.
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

    /// The change that lets a sector hold `found`, if only the events that `count` supersede.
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

    /// Checks what a read that began at `began` has returned.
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

    /// Records what the last read found, unless that was never in doubt, or may yet change because
    /// the sector has been discarded.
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

    /// Checks that `drive` holds no part of an atomic write beside data that was there before it.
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

    /// Checks sectors that have been through what `survived` stands for. With `None`, nothing was
    /// promised to survive it.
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
