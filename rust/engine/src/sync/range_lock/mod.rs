// SPDX-License-Identifier: GPL-2.0

//! A lock on sector ranges, which serialises the operations that change sectors in the cache or on the disk. Plain
//! cache hits do not take it. A read never holds a range across its I/O: it registers a [`Watch`] instead.
//!
//! The disk is divided into regions of 1 MiB, and each region hashes to one of 64 shards. A shard is a FIFO wait list.
//!
//! A *small* range touches one or two regions. It queues in the shards of those regions, in ascending order of shard
//! index, and waits for earlier ranges that conflict with it.
//!
//! A larger range is *wide*. It queues in a single list for the whole disk, and then visits each of its shards in turn
//! to wait for the conflicting ranges that were queued there first. A small range that conflicts with an entry of the
//! wide list leaves its shards and locks again as a wide range.

mod watch;

pub use watch::{Changed, Watch, Watcher};

use super::wait_list::{Turn, WaitList, Waiter};
use super::Padded;
use crate::units::{hash, Extent, MAX_TRANSFER_SECTORS};
use crate::{error::Result, mem::Vec, platform::Platform};
use core::{future::poll_fn, ops::Range, pin::pin, pin::Pin, task::Poll, task::Waker};

/// The size and alignment of a region.
pub const REGION_SECTORS: u64 = MAX_TRANSFER_SECTORS;
const SHARD_BITS: u32 = 6;
const SHARDS: usize = 1 << SHARD_BITS;

/// The mode of a range lock, which says who else may lock overlapping sectors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// Compatible with `Shared` and `Update`. Used for destaging from a copy of the data, and by a read that waits to
    /// copy sectors which a write had hidden.
    Shared,
    /// Compatible only with `Shared`. Used for destaging directly from the cached pages, and for write hits that are
    /// logged to the mirror.
    Update,
    /// Compatible with no other lock.
    Exclusive,
}

/// An entry in a shard's wait list, or in the list of wide ranges.
#[allow(
    clippy::large_enum_variant,
    reason = "the atomics of the model checker are large"
)]
enum Entry {
    Lock(Extent, Sharing),
    /// Waits for the earlier locks that overlap the extent. No other entry waits for a barrier.
    Barrier(Extent),
    /// Part of a [`Watch`]. It neither blocks locks nor waits for them. A request's watch may choose to wait for the
    /// watch of an urgent prefetch.
    Watch(watch::Part),
}

impl Turn for Entry {
    #[inline]
    fn waits_for(&self, earlier: &Self) -> bool {
        use Sharing::{Shared, Update};
        match (self, earlier) {
            (Self::Lock(own, sharing), Self::Lock(other, others)) => {
                own.overlaps(*other)
                    && !matches!(
                        (sharing, others),
                        (Shared, Shared | Update) | (Update, Shared)
                    )
            }
            (Self::Barrier(own), Self::Lock(other, _)) => own.overlaps(*other),
            (Self::Watch(part), Self::Watch(earlier)) => part.follows(earlier),
            _ => false,
        }
    }
}

impl Entry {
    /// Called under the list's lock when `self` joins a list, once for each `other` entry that is already there. If
    /// either entry is a watch, records in it how the other entry affects its pages.
    #[inline]
    fn meet(&self, other: &Self) {
        match (self, other) {
            (Self::Lock(extent, _), Self::Watch(part))
            | (Self::Watch(part), Self::Lock(extent, _)) => part.mark(*extent),
            (Self::Watch(part), Self::Watch(other)) => part.meet(other),
            _ => {}
        }
    }
}

type List<P> = WaitList<P, Entry>;
type Place<'a, P> = Waiter<'a, P, Entry>;

/// Locks sector ranges of one disk. Conflicting ranges are granted in order of arrival.
pub struct RangeLock<P: Platform> {
    shards: Vec<P, Padded<List<P>>>,
    /// The wide ranges that are locked or waiting. A small range checks this list after it has queued in its shards. If
    /// a wide range has already visited one of those shards, the shard's spinlock makes the wide range's entry here
    /// visible. If not, the wide range will find the small range in the shard and wait for it.
    wide: List<P>,
}

/// The numbers of the regions that `extent` touches.
#[inline]
fn regions(extent: Extent) -> Range<u64> {
    extent.start() / REGION_SECTORS..extent.end().div_ceil(REGION_SECTORS)
}

#[inline]
fn shard_of(region: u64) -> usize {
    (hash(region) >> (u64::BITS - SHARD_BITS)) as usize
}

impl<P: Platform> RangeLock<P> {
    /// Creates a range lock with no range locked.
    pub fn new() -> Result<Self> {
        Ok(Self {
            shards: Vec::from_fn(SHARDS, |_| Ok(Padded(WaitList::new())))?,
            wide: WaitList::new(),
        })
    }

    /// Returns a guard for `extent`, which may have any size. Nothing is locked until the guard's `lock` or `try_lock`
    /// is called.
    #[inline]
    pub fn range(&self, extent: Extent, sharing: Sharing) -> RangeGuard<'_, P> {
        let regions = regions(extent);
        let (head, tail) = (
            shard_of(regions.start),
            shard_of(regions.end.wrapping_sub(1)),
        );
        let place = |index: usize| {
            let shard = self.shards.get(index)?;
            Some(Waiter::new(shard, Entry::Lock(extent, sharing)))
        };
        RangeGuard {
            lock: self,
            extent,
            sharing,
            places: [
                place(head.min(tail)),
                (head != tail).then(|| place(head.max(tail))).flatten(),
            ],
        }
    }

    /// Waits until every range that overlaps `extent` and is locked or queued now has been unlocked. Does not block any
    /// other task.
    pub async fn wait_for_holders(&self, extent: Extent) {
        for list in self.shards.iter().map(|shard| &**shard).chain([&self.wide]) {
            turn(pin!(Waiter::new(list, Entry::Barrier(extent))).as_ref()).await;
        }
    }

    /// The heap memory that the shards use, in bytes.
    pub fn footprint(&self) -> usize {
        self.shards.footprint()
    }
}

/// Adds `place` to its wait list unless it is already there, and returns true if no earlier entry blocks it.
#[inline]
fn queue<P: Platform>(place: Pin<&Place<'_, P>>, waker: Option<&Waker>) -> bool {
    place.queue(waker, Entry::meet)
}

async fn turn<P: Platform>(place: Pin<&Place<'_, P>>) {
    poll_fn(|context| match queue(place, Some(context.waker())) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    })
    .await;
}

/// Pin projection: returns element `index` of the pinned array `places`, if that element is present.
#[inline]
fn pinned<'p, 'a, P: Platform, const N: usize>(
    places: Pin<&'p [Option<Place<'a, P>>; N]>,
    index: usize,
) -> Option<Pin<&'p Place<'a, P>>> {
    let place = places.get_ref().get(index)?.as_ref()?;
    // SAFETY: The elements are pinned with the array.
    Some(unsafe { Pin::new_unchecked(place) })
}

/// Proof that a range stays locked for the lifetime `'g`. At most one proof for each guard is usable at a time.
pub struct Locked<'g, P: Platform> {
    lock: &'g RangeLock<P>,
    extent: Extent,
    sharing: Sharing,
}

impl<P: Platform> Locked<'_, P> {
    /// Returns the locked extent and its lock mode, or `None` if this proof belongs to a range lock other than `lock`.
    #[inline]
    pub fn range_in(self, lock: &RangeLock<P>) -> Option<(Extent, Sharing)> {
        core::ptr::eq(self.lock, lock).then_some((self.extent, self.sharing))
    }

    /// Reborrows the proof for the part of the locked range that lies in `extent`.
    pub fn part(&mut self, extent: Extent) -> Locked<'_, P> {
        Locked {
            extent: extent.within(self.extent),
            ..*self
        }
    }
}

/// A range of a [`RangeLock`]. The guard must be pinned before it can be locked, and dropping it unlocks the range.
pub struct RangeGuard<'a, P: Platform> {
    lock: &'a RangeLock<P>,
    extent: Extent,
    sharing: Sharing,
    /// The guard's wait list entries. A small range has an entry in each of its one or two shards. A wide range has its
    /// entry in the wide list at index 0, and its entry in the shard that it is currently visiting at index 1.
    places: [Option<Place<'a, P>>; 2],
}

impl<'a, P: Platform> RangeGuard<'a, P> {
    /// Pin projection: turns a pinned array of guards into an array of pinned guards.
    pub fn each<const N: usize>(
        guards: Pin<&mut [Option<Self>; N]>,
    ) -> [Option<Pin<&mut Self>>; N] {
        // SAFETY: The guards are pinned with the array, and are handed out only as pinned.
        unsafe {
            let guards = guards.get_unchecked_mut().each_mut();
            guards.map(|guard| Pin::new_unchecked(guard).as_pin_mut())
        }
    }

    #[inline]
    fn place(self: Pin<&Self>, index: usize) -> Option<Pin<&Place<'a, P>>> {
        // SAFETY: The places are pinned with the guard, which never moves them.
        pinned(unsafe { self.map_unchecked(|this| &this.places) }, index)
    }

    /// Removes `places[index]` from its wait list, and replaces it with an entry for `list` that is not queued yet.
    fn replace(self: Pin<&mut Self>, index: usize, list: Option<&'a List<P>>) {
        let entry = Entry::Lock(self.extent, self.sharing);
        // SAFETY: The old entry is dropped in place, not moved.
        if let Some(place) = unsafe { self.get_unchecked_mut() }.places.get_mut(index) {
            *place = list.map(|list| Waiter::new(list, entry));
        }
    }

    #[inline]
    fn is_small(&self) -> bool {
        let regions = regions(self.extent);
        regions.end.wrapping_sub(regions.start) <= 2
    }

    #[inline]
    fn meets_wide_range(&self) -> bool {
        let (own, mut meets) = (Entry::Lock(self.extent, self.sharing), false);
        (self.lock.wide).for_each(|wide| meets |= own.waits_for(wide));
        meets
    }

    /// Leaves any shards and prepares an entry for the wide list. Returns the shards that the range then has to visit.
    fn widen(mut self: Pin<&mut Self>) -> impl Iterator<Item = &'a List<P>> {
        let (lock, regions) = (self.lock, regions(self.extent));
        self.as_mut().replace(1, None);
        self.replace(0, Some(&lock.wide));
        let is_everywhere = regions.end - regions.start >= SHARDS as u64;
        (0..).zip(regions).map_while(move |(index, region)| {
            let index = match is_everywhere {
                true => index,
                false => shard_of(region),
            };
            lock.shards.get(index).map(|shard| &**shard)
        })
    }

    #[inline]
    fn is_granted(self: Pin<&Self>, index: usize) -> bool {
        self.place(index).is_none_or(|place| queue(place, None))
    }

    /// Locks the range if that is possible without waiting. After a failure the guard must not be used again.
    #[inline]
    pub fn try_lock(mut self: Pin<&mut Self>) -> Option<Locked<'_, P>> {
        let this = self.as_ref();
        let is_granted = match this.is_small() {
            true => this.is_granted(0) && this.is_granted(1) && !this.meets_wide_range(),
            false => self.as_mut().try_lock_wide(),
        };
        let this = self.into_ref().get_ref();
        if !is_granted {
            this.places.iter().flatten().for_each(Waiter::leave);
        }
        is_granted.then(|| this.locked())
    }

    #[cold]
    fn try_lock_wide(mut self: Pin<&mut Self>) -> bool {
        let mut shards = self.as_mut().widen();
        let is_granted = self.as_ref().is_granted(0)
            && shards.all(|shard| {
                self.as_mut().replace(1, Some(shard));
                self.as_ref().is_granted(1)
            });
        self.replace(1, None);
        is_granted
    }

    async fn turn(self: Pin<&Self>, index: usize) {
        if let Some(place) = self.place(index) {
            turn(place).await;
        }
    }

    /// Locks the range, waiting for earlier ranges that conflict with it.
    pub async fn lock(mut self: Pin<&mut Self>) -> Locked<'_, P> {
        if self.is_small() {
            for index in 0..self.places.len() {
                self.as_ref().turn(index).await;
            }
            if !self.meets_wide_range() {
                return self.into_ref().get_ref().locked();
            }
        }
        let shards = self.as_mut().widen();
        self.as_ref().turn(0).await;
        for shard in shards {
            self.as_mut().replace(1, Some(shard));
            self.as_ref().turn(1).await;
        }
        self.as_mut().replace(1, None);
        self.into_ref().get_ref().locked()
    }

    #[inline]
    fn locked(&self) -> Locked<'_, P> {
        Locked {
            lock: self.lock,
            extent: self.extent,
            sharing: self.sharing,
        }
    }
}
