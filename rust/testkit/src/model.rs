//! A model of the contents that each sector may have, given a journal.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use anyhow::{bail, Result};

use crate::journal::Event;
use crate::sector::{self, Content, Version};

/// Which writes the device is required to hold.
#[derive(Clone, Copy, PartialEq)]
pub enum Promise {
    /// Every completed write. This applies while the device is running, and after an orderly shutdown.
    Completed,
    /// Only the writes that a flush or FUA covered. This applies after a crash.
    Flushed,
}

#[derive(Clone, Copy, Default)]
struct Expectation {
    /// The oldest acceptable version. Later versions are acceptable too: their writes were in flight, unflushed or
    /// failed.
    oldest: Version,
    /// The version of the last operation that may have zeroed the sector.
    zeroed: Version,
    /// The version up to which [`Model::excuse`] has withdrawn all promises. While it is at least `oldest`, the sector
    /// may hold zeroes or any version.
    excused: Version,
}

/// The number of sectors whose expectations are allocated together. Only groups that an event has touched exist, so a
/// large disk with little data takes little memory.
const GROUP: u64 = 64;

#[derive(Clone)]
pub struct Model {
    promise: Promise,
    groups: BTreeMap<u64, [Expectation; GROUP as usize]>,
    /// Completed writes that no flush has covered yet, each with its position in the journal.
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

    /// The highest version that has been applied to any sector's expectation.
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

    /// Withdraws the promises for all writes to `sectors` up to `version`, so that older data or zeroes are acceptable.
    pub fn excuse(&mut self, version: Version, sectors: Range<u64>) {
        self.raise(version, sectors, |e| &mut e.excused);
    }

    /// Also accepts what the more recent model `later` accepts because of its zeroings and its calls of
    /// [`Model::excuse`].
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

    /// Replaces the expectations with those of `survivor`, the model of what had to survive a crash. Also forgets the
    /// unflushed writes, because a flush after the crash does not cover them.
    pub fn fall_back_to(&mut self, survivor: &Self) {
        self.groups = survivor.groups.clone();
        self.unflushed.clear();
    }

    /// Requires of `sectors` what `other` requires. The range must consist of whole groups.
    pub fn require_as(&mut self, other: &Self, sectors: Range<u64>) {
        let groups = other
            .groups
            .range(sectors.start / GROUP..sectors.end / GROUP);
        self.groups.extend(groups);
    }

    /// Whether a blank disk would fail the check.
    pub fn demands_data(&self) -> bool {
        self.groups.values().flatten().any(|e| e.oldest > e.zeroed)
    }

    /// Divides the disk into aligned runs of `length` sectors, and returns the first sector of each run that an event
    /// has touched.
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

    /// Whether [`Model::excuse`] lets a read of `sector` return stale data or zeroes. `oldest` is what
    /// [`Model::oldest`] returned when the read began.
    pub fn is_excused(&self, sector: u64, oldest: Version) -> bool {
        self.expectation(sector).excused >= oldest
    }

    /// Checks that a read of `sector` may return `found`. `oldest` is what [`Model::oldest`] returned when the read
    /// began.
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

    /// Checks every sector of `data`, which was read starting at sector `start`.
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

    /// Returns the contents that the model accepts in sector 0 after `journal`, out of zeroes and versions 1 to 3.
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
