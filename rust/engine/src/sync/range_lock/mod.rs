// SPDX-License-Identifier: GPL-2.0

//! Exclusion between those who change sectors, in the cache or on the disk. Hits never come here, and
//! no read holds a range across its I/O: it keeps a [`Watch`] instead.
//!
//! The disk is cut into regions of 1 MiB, which hash to shards. A range that touches one or two regions
//! queues in their shards, in the order of their indices, behind the earlier ranges that it conflicts
//! with. A larger range is *wide*. It queues in one list for the whole disk, and then passes through
//! its shards to wait for the conflicting ranges that were there first. A small range that conflicts
//! with an entry of that list leaves its shards, and locks as a wide one does.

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

/// Who else may use a range.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// Anybody but an exclusive holder. It is for destaging from a copy, and for copying out of a page
    /// that a write had hidden.
    Shared,
    /// Only those who share. It is for destaging in place, and for logged hits.
    Update,
    /// Nobody.
    Exclusive,
}

/// A place in a shard, or in the list of wide ranges.
#[allow(
    clippy::large_enum_variant,
    reason = "the atomics of the model checker are large"
)]
enum Entry {
    Lock(Extent, Sharing),
    /// Waits for the earlier locks that it overlaps. Nothing waits for it.
    Barrier(Extent),
    /// Has nothing to do with locks. A request may choose to wait for an urgent prefetch.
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
    /// Called under the list's lock for each `other` entry that is there when this one joins.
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

/// Locks ranges of one disk, first come first served.
pub struct RangeLock<P: Platform> {
    shards: Vec<P, Padded<List<P>>>,
    /// A small range looks here after it has queued in its shards. If a wide range has passed through
    /// one of those, the shard's lock makes its entry here visible. If not, the wide range will find the
    /// small one in the shard and wait for it.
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
    /// A lock with nothing locked.
    pub fn new() -> Result<Self> {
        Ok(Self {
            shards: Vec::from_fn(SHARDS, |_| Ok(Padded(WaitList::new())))?,
            wide: WaitList::new(),
        })
    }

    /// Prepares to lock `extent`, of any size.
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

    /// Waits for the ranges within `extent` that are locked or queued now. It holds up nobody.
    pub async fn wait_for_holders(&self, extent: Extent) {
        for list in self.shards.iter().map(|shard| &**shard).chain([&self.wide]) {
            turn(pin!(Waiter::new(list, Entry::Barrier(extent))).as_ref()).await;
        }
    }

    /// The bytes of its shards.
    pub fn footprint(&self) -> usize {
        self.shards.footprint()
    }
}

/// Joins the list of `place`, and returns whether it is that entry's turn.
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

/// One of several `places` that are pinned together.
#[inline]
fn pinned<'p, 'a, P: Platform, const N: usize>(
    places: Pin<&'p [Option<Place<'a, P>>; N]>,
    index: usize,
) -> Option<Pin<&'p Place<'a, P>>> {
    let place = places.get_ref().get(index)?.as_ref()?;
    // SAFETY: The elements are pinned with the array.
    Some(unsafe { Pin::new_unchecked(place) })
}

/// Proof that a range is locked for as long as `'g` lasts. There is only one for each guard at a time.
pub struct Locked<'g, P: Platform> {
    lock: &'g RangeLock<P>,
    extent: Extent,
    sharing: Sharing,
}

impl<P: Platform> Locked<'_, P> {
    /// The sectors and who else may use them, unless they are of another lock.
    #[inline]
    pub fn range_in(self, lock: &RangeLock<P>) -> Option<(Extent, Sharing)> {
        core::ptr::eq(self.lock, lock).then_some((self.extent, self.sharing))
    }

    /// The proof for those of its sectors that lie in `extent`.
    pub fn part(&mut self, extent: Extent) -> Locked<'_, P> {
        Locked {
            extent: extent.within(self.extent),
            ..*self
        }
    }
}

/// A range of a [`RangeLock`]. Once pinned it can be locked, and dropping it unlocks.
pub struct RangeGuard<'a, P: Platform> {
    lock: &'a RangeLock<P>,
    extent: Extent,
    sharing: Sharing,
    /// Its places in its shards. While it is wide: its place among the wide ranges, and that in the
    /// shard which it is passing through.
    places: [Option<Place<'a, P>>; 2],
}

impl<'a, P: Platform> RangeGuard<'a, P> {
    /// Each of several guards that are pinned together.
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

    /// Leaves the list of the place `index`, and prepares to join `list` instead.
    fn replace(self: Pin<&mut Self>, index: usize, list: Option<&'a List<P>>) {
        let entry = Entry::Lock(self.extent, self.sharing);
        // SAFETY: The old place is dropped where it is.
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

    /// Becomes wide, and returns the shards that it has to pass through.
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

    /// Locks the range if that needs no wait. A guard that has failed is not used again.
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

    /// Locks the range.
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
