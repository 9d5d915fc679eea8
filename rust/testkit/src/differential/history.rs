//! Records the requests of one run, and checks that the data read is consistent with them.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::Result;

use crate::journal::Event;
use crate::model::{Model, Promise};
use crate::sector::{self, Content, Version};
use crate::workload::{Kind, Operation};

/// The number of sectors that jobs use, starting at sector 0.
pub const SPAN: u64 = 16384;
pub const DIRECT: Range<u64> = 0..12288;
/// Buffered jobs have their own sectors, because the page cache is not coherent with concurrent direct I/O.
pub const BUFFERED: Range<u64> = DIRECT.end..SPAN;

/// A request in flight.
pub struct Ticket {
    pub operation: Operation,
    pub version: Version,
    /// For a read: the oldest version that each sector may return.
    oldest: Vec<Version>,
    /// For a flush: each model's event count when the flush began. The flush covers only those events.
    events: [usize; 3],
}

pub struct History {
    /// The data that must be readable now (`RUNNING`), after a crash (`CRASH`) and after a power cut (`POWER_CUT`).
    models: [Model; 3],
    version: Version,
    /// Each request in flight, and whether it has raced with an overlapping request. Two reads do not race.
    running: BTreeMap<Version, (Operation, bool)>,
    /// Whether unwritten or discarded sectors may read as garbage, as they do through dm-crypt.
    is_noisy: bool,
    /// A simulated crash is in progress, so completions are neither recorded nor checked.
    pub has_crashed: bool,
    /// An injected fault may make a page cache lose writes to these sectors before any flush reports an error,
    /// so reads of them are not checked.
    pub in_doubt: Range<u64>,
    /// The sectors that pass through a page cache, which copies without a lock.
    may_tear: Range<u64>,
}

const RUNNING: usize = 0;
const CRASH: usize = 1;
const POWER_CUT: usize = 2;

impl History {
    pub fn new(is_noisy: bool, may_tear: Range<u64>) -> Self {
        let models = [Promise::Completed, Promise::Flushed, Promise::Flushed]
            .map(|promise| Model::from_events(promise, &[]));
        Self {
            models,
            version: 0,
            running: BTreeMap::new(),
            is_noisy,
            has_crashed: false,
            in_doubt: 0..0,
            may_tear,
        }
    }

    fn record(&mut self, event: &Event) {
        self.models.iter_mut().for_each(|model| model.apply(event));
    }

    /// Registers `operation` as in flight. Returns `None` if it modifies sectors that another request in flight also
    /// modifies. Reads may overlap any request.
    pub fn begin(&mut self, operation: Operation) -> Option<Ticket> {
        let Operation { kind, sectors } = operation.clone();
        let mut is_raced = false;
        for (other, raced) in self
            .running
            .values_mut()
            .filter(|it| it.0.conflicts_with(&operation))
        {
            if kind != Kind::Read && other.kind != Kind::Read {
                return None;
            }
            (*raced, is_raced) = (true, true);
        }
        self.version += 1;
        let (version, mut oldest) = (self.version, Vec::new());
        self.running.insert(version, (operation.clone(), is_raced));
        match kind {
            Kind::Read => oldest.extend(sectors.map(|sector| self.models[RUNNING].oldest(sector))),
            Kind::Zero => self.record(&Event::Zeroing(version, sectors)),
            // The contents of discarded sectors are undefined.
            Kind::Discard => self.excuse(sectors),
            Kind::Write | Kind::Fua | Kind::Flush => {}
        }
        let events = self.models.each_ref().map(Model::events);
        Some(Ticket {
            operation,
            version,
            oldest,
            events,
        })
    }

    /// Records the completion of a request. For a read, checks `data`.
    pub fn end(&mut self, ticket: Ticket, has_succeeded: bool, data: &[u8]) -> Result<()> {
        let is_raced = self.running.remove(&ticket.version).is_some_and(|it| it.1);
        let Operation { kind, sectors } = ticket.operation;
        match kind {
            _ if !has_succeeded || self.has_crashed => {}
            Kind::Read => {
                for ((sector, bytes), oldest) in
                    sectors.zip(data.chunks(sector::SIZE)).zip(ticket.oldest)
                {
                    match sector::decode(sector, bytes) {
                        _ if self.in_doubt.contains(&sector) => {}
                        Content::Garbage if is_raced && self.may_tear.contains(&sector) => {}
                        found => self.check_sector(&self.models[RUNNING], sector, oldest, found)?,
                    }
                }
            }
            Kind::Write | Kind::Zero => self.record(&Event::Completed(ticket.version, sectors)),
            Kind::Fua => self.record(&Event::Durable(ticket.version, sectors)),
            Kind::Flush => {
                (self.models.iter_mut().zip(ticket.events))
                    .for_each(|(model, events)| model.apply(&Event::Flushed(events)));
            }
            Kind::Discard => {}
        }
        Ok(())
    }

    fn check_sector(
        &self,
        model: &Model,
        sector: u64,
        oldest: Version,
        found: Content,
    ) -> Result<()> {
        match found {
            Content::Garbage if self.is_noisy && model.is_excused(sector, oldest) => Ok(()),
            _ => model.check_since(sector, oldest, found),
        }
    }

    /// Checks `data`, which was read starting at sector `start`, against `model`. No request may be in flight.
    pub fn check(&self, model: &Model, start: u64, data: &[u8]) -> Result<()> {
        let check = |(sector, bytes)| {
            self.check_sector(
                model,
                sector,
                model.oldest(sector),
                sector::decode(sector, bytes),
            )
        };
        (start..).zip(data.chunks(sector::SIZE)).try_for_each(check)
    }

    pub fn completed(&self) -> Model {
        self.models[RUNNING].clone()
    }

    pub fn flushed(&self) -> Model {
        self.models[POWER_CUT].clone()
    }

    /// Lets `sectors` hold zeroes or any earlier version, until they are written again.
    pub fn excuse(&mut self, sectors: Range<u64>) {
        self.models
            .iter_mut()
            .for_each(|model| model.excuse(self.version, sectors.clone()));
    }

    /// Requires every completed direct write to survive the coming crash, or with `power` the coming power cut.
    pub fn require_direct_writes(&mut self, power: bool) {
        let running = self.completed();
        self.models[if power { POWER_CUT } else { CRASH }].require_as(&running, DIRECT);
    }

    /// Records that `sectors` have been durably zeroed below the cache.
    pub fn blank(&mut self, sectors: Range<u64>) {
        self.version += 1;
        self.record(&Event::Zeroing(self.version, sectors.clone()));
        self.record(&Event::Durable(self.version, sectors));
    }

    /// Records that every completed write has reached the disk or its volatile write cache, and so must survive a crash
    /// without a power cut.
    pub fn note_on_disk(&mut self) {
        let model = &mut self.models[CRASH];
        model.apply(&Event::Flushed(model.events()));
    }

    /// Ends a crash: from now on, the models require only the data that had to survive the crash.
    pub fn recover(&mut self, has_lost_power: bool) {
        let survivor = self.models[if has_lost_power { POWER_CUT } else { CRASH }].clone();
        self.models[RUNNING].fall_back_to(&survivor);
        self.models[CRASH].fall_back_to(&survivor);
        let flushed = self.flushed();
        self.models[POWER_CUT].fall_back_to(&flushed);
        self.has_crashed = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn begin(history: &mut History, kind: Kind) -> Ticket {
        let sectors = if kind == Kind::Flush { 0..0 } else { 0..1 };
        history.begin(Operation { kind, sectors }).unwrap()
    }

    fn complete(history: &mut History, kind: Kind) -> Version {
        let ticket = begin(history, kind);
        let version = ticket.version;
        history.end(ticket, true, &[]).unwrap();
        version
    }

    fn shows(history: &mut History, read: Ticket, version: Version) -> bool {
        let mut data = [0; sector::SIZE];
        sector::fill(0, version, &mut data);
        history.end(read, true, &data).is_ok()
    }

    #[test]
    fn only_a_read_that_began_before_a_write_may_miss_it() {
        let history = &mut History::new(false, 0..0);
        let old = complete(history, Kind::Write);
        let early = begin(history, Kind::Read);
        complete(history, Kind::Write);
        let late = begin(history, Kind::Read);
        assert!(shows(history, early, old));
        assert!(!shows(history, late, old));
    }

    #[test]
    fn a_crash_may_lose_only_what_no_flush_has_covered() {
        let history = &mut History::new(false, 0..0);
        let [first, second, _, _] = [Kind::Write, Kind::Write, Kind::Flush, Kind::Write]
            .map(|kind| complete(history, kind));
        history.recover(true);
        complete(history, Kind::Flush);
        let reads = [(); 2].map(|()| begin(history, Kind::Read));
        let results = reads
            .into_iter()
            .zip([first, second])
            .map(|(read, version)| shows(history, read, version));
        assert_eq!(Vec::from_iter(results), [false, true]);
    }
}
