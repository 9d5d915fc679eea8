//! What each sector may hold, given a journal.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use anyhow::{bail, Result};

use crate::journal::Event;
use crate::sector::{self, Content, Version};

/// Which writes the device has to have.
#[derive(Clone, Copy, PartialEq)]
pub enum Promise {
    /// All that completed: the device is running, or was shut down in order.
    Completed,
    /// Those that a flush or FUA covered: the device crashed.
    Flushed,
}

#[derive(Clone, Copy, Default)]
struct Expectation {
    /// The oldest acceptable version. Later ones were in flight, unflushed or failed.
    oldest: Version,
    /// The last operation that may have left zeroes.
    zeroed: Version,
    /// The last operation after which any earlier data is acceptable.
    excused: Version,
}

/// Expectations are kept in groups, so that a large disk with little data costs little.
const GROUP: u64 = 64;

#[derive(Clone)]
pub struct Model {
    promise: Promise,
    groups: BTreeMap<u64, [Expectation; GROUP as usize]>,
    /// Completed writes that wait for a flush, each with its position in the journal.
    unflushed: VecDeque<(usize, Version, Range<u64>)>,
    events: usize,
    newest: Version,
}

impl Model {
    pub fn from_events(promise: Promise, events: &[Event]) -> Self {
        let mut model = Self {
            promise,
            groups: BTreeMap::new(),
            unflushed: VecDeque::new(),
            events: 0,
            newest: 0,
        };
        events.iter().for_each(|event| model.apply(event));
        model
    }

    /// How many events have been applied.
    pub fn events(&self) -> usize {
        self.events
    }

    /// The greatest version that an event has named.
    pub fn newest(&self) -> Version {
        self.newest
    }

    pub fn apply(&mut self, event: &Event) {
        match event.clone() {
            Event::Zeroing(version, sectors) => self.raise(version, sectors, |e| &mut e.zeroed),
            Event::Completed(version, sectors) if self.promise == Promise::Flushed => {
                self.unflushed.push_back((self.events, version, sectors));
            }
            Event::Completed(version, sectors) | Event::Durable(version, sectors) => {
                self.raise(version, sectors, |e| &mut e.oldest);
            }
            Event::Flushed(events) => {
                let covered = self.unflushed.partition_point(|write| write.0 < events);
                for (_, version, sectors) in self.unflushed.drain(..covered).collect::<Vec<_>>() {
                    self.raise(version, sectors, |e| &mut e.oldest);
                }
            }
        }
        self.events += 1;
    }

    fn raise(
        &mut self,
        version: Version,
        sectors: Range<u64>,
        field: impl Fn(&mut Expectation) -> &mut Version,
    ) {
        self.newest = self.newest.max(version);
        for sector in sectors {
            let group = self
                .groups
                .entry(sector / GROUP)
                .or_insert_with(|| [Expectation::default(); GROUP as usize]);
            let field = field(&mut group[(sector % GROUP) as usize]);
            *field = version.max(*field);
        }
    }

    /// Takes back what was promised of `sectors` up to `version`.
    pub fn excuse(&mut self, version: Version, sectors: Range<u64>) {
        self.raise(version, sectors, |e| &mut e.excused);
    }

    /// Also accepts the zeroings and the excuses that `later` knows of.
    pub fn allow_as(&mut self, later: &Self) {
        for (number, group) in &mut self.groups {
            for (own, later) in group
                .iter_mut()
                .zip(later.groups.get(number).into_iter().flatten())
            {
                (own.zeroed, own.excused) = (later.zeroed, later.excused.max(own.excused));
            }
        }
    }

    /// Demands only what `survivor` does, and expects no flush to cover what came before.
    pub fn fall_back_to(&mut self, survivor: &Self) {
        self.groups = survivor.groups.clone();
        self.unflushed.clear();
    }

    /// Whether a blank disk would fail the check.
    pub fn demands_data(&self) -> bool {
        self.groups.values().flatten().any(|e| e.oldest > e.zeroed)
    }

    /// The first sector of each aligned run of `length` sectors that an event has touched.
    pub fn touched(&self, length: u64) -> BTreeSet<u64> {
        self.groups
            .keys()
            .map(|group| group * GROUP / length * length)
            .collect()
    }

    fn expectation(&self, sector: u64) -> Expectation {
        self.groups
            .get(&(sector / GROUP))
            .map(|group| group[(sector % GROUP) as usize])
            .unwrap_or_default()
    }

    pub fn last_zeroing(&self, sector: u64) -> Version {
        self.expectation(sector).zeroed
    }

    pub fn check(&self, sector: u64, found: Content) -> Result<()> {
        self.check_since(sector, self.oldest(sector), found)
    }

    /// The oldest version that a read of `sector` may find if it begins now.
    pub fn oldest(&self, sector: u64) -> Version {
        self.expectation(sector).oldest
    }

    /// Whether nothing is promised to a read that began when [`Model::oldest`] was `oldest`.
    pub fn is_excused(&self, sector: u64, oldest: Version) -> bool {
        self.expectation(sector).excused >= oldest
    }

    /// Checks what such a read has found.
    pub fn check_since(&self, sector: u64, oldest: Version, found: Content) -> Result<()> {
        let Expectation {
            zeroed, excused, ..
        } = self.expectation(sector);
        match found {
            Content::Zeroes | Content::Written(_) if excused >= oldest => Ok(()),
            Content::Zeroes if zeroed >= oldest => Ok(()),
            Content::Written(version) if version >= oldest => Ok(()),
            _ => bail!(
                "sector {sector} (page {}, sector {} of it) holds {found:?}, \
                 but operation {oldest} was acknowledged; the last zeroing was {zeroed}",
                sector / 8,
                sector % 8
            ),
        }
    }

    /// Checks data that was read from `start` on.
    pub fn check_all(&self, start: u64, data: &[u8]) -> Result<()> {
        (start..)
            .zip(data.chunks_exact(sector::SIZE))
            .try_for_each(|(sector, bytes)| self.check(sector, sector::decode(sector, bytes)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Content::{Written, Zeroes};

    /// Which of zeroes and versions 1 to 3 sector 0 may hold.
    fn accepted(promise: Promise, journal: &str) -> Vec<Content> {
        let events: Vec<Event> = journal.split(';').map(|e| e.parse().unwrap()).collect();
        let model = Model::from_events(promise, &events);
        [Zeroes, Written(1), Written(2), Written(3)]
            .into_iter()
            .filter(|&content| model.check(0, content).is_ok())
            .collect()
    }

    #[test]
    fn a_flush_covers_only_what_completed_before_it_started() {
        let journal = "completed 1 0 1; completed 2 0 1; completed 3 0 1; flushed 2";
        assert_eq!(
            accepted(Promise::Flushed, journal),
            [Written(2), Written(3)]
        );
        assert_eq!(accepted(Promise::Completed, journal), [Written(3)]);
    }

    #[test]
    fn a_late_flush_does_not_undo_fua() {
        let journal = "completed 1 0 1; durable 3 0 1; flushed 1";
        assert_eq!(accepted(Promise::Flushed, journal), [Written(3)]);
    }

    #[test]
    fn write_zeroes_must_take_effect_but_discard_need_not() {
        let discarded = "completed 2 0 1; zeroing 4 0 1";
        assert_eq!(
            accepted(Promise::Completed, discarded),
            [Zeroes, Written(2), Written(3)]
        );
        let zeroed = format!("{discarded}; completed 4 0 1");
        assert_eq!(accepted(Promise::Completed, &zeroed), [Zeroes]);
    }
}
