// SPDX-License-Identifier: GPL-2.0

//! Exclusion between requests that have to wait for something. Hits never come here.
//!
//! The disk is cut into regions of 1 MiB, which hash to shards. A range of at most that size
//! queues in the one or two shards of its regions, in the order of their indices, behind the
//! earlier ranges that it conflicts with. A larger range raises the *fence* instead: it turns
//! newcomers away and then passes through every shard to wait for those that came before.

use super::atomic::{AtomicU64, Ordering};
use super::wait_list::{Turn, WaitList, Waiter};
use super::{Event, Mutex, MutexGuard, Padded};
use crate::units::{hash, Extent, MAX_TRANSFER_SECTORS};
use crate::{error::Result, mem::Vec, platform::Platform};
use core::{future::poll_fn, pin::pin, pin::Pin, task::Poll};

/// The size and alignment of a region.
pub const REGION_SECTORS: u64 = MAX_TRANSFER_SECTORS;
const SHARD_BITS: u32 = 6;

/// Who else may use a range.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// Anybody but an exclusive holder. It is for I/O to the disk that holds no page.
    Shared,
    /// Only those who share. It is for moving data between pages and the disk, and for logged hits.
    Update,
    /// Nobody.
    Exclusive,
}

#[derive(Clone, Copy)]
struct Range(Extent, Sharing);

impl Turn for Range {
    #[inline]
    fn waits_for(&self, earlier: &Self) -> bool {
        use Sharing::{Shared, Update};
        self.0.overlaps(earlier.0)
            && !matches!(
                (self.1, earlier.1),
                (Shared, Shared | Update) | (Update, Shared)
            )
    }
}

/// Locks ranges of one disk, first come first served.
pub struct RangeLock<P: Platform> {
    shards: Vec<P, Padded<WaitList<P, Range>>>,
    /// The start and the end of the fenced sectors; an end of zero means none.
    ///
    /// The two words are not written together, and need not be. A range reads them after it has
    /// queued in its shard. If the fence has already passed through that shard, the shard's lock makes
    /// both visible, and the range backs off. If not, the range may see old or mixed values and go
    /// ahead, but the fence then finds it in the shard and waits for it. Lowering the fence releases
    /// the work that was done behind it.
    fence: (AtomicU64, AtomicU64),
    fence_owner: Mutex<P, ()>,
    fence_lowered: Event<P>,
}

impl<P: Platform> RangeLock<P> {
    /// A lock with nothing locked.
    pub fn new() -> Result<Self> {
        Ok(Self {
            shards: Vec::from_fn(1 << SHARD_BITS, |_| Ok(Padded(WaitList::new())))?,
            fence: (AtomicU64::new(0), AtomicU64::new(0)),
            fence_owner: Mutex::new(()),
            fence_lowered: Event::default(),
        })
    }

    /// Prepares to lock `extent`, which touches at most two regions.
    #[inline]
    pub fn range(&self, extent: Extent, sharing: Sharing) -> RangeGuard<'_, P> {
        let shard = |sector: u64| (hash(sector / REGION_SECTORS) >> (64 - SHARD_BITS)) as usize;
        let (head, tail) = (shard(extent.start()), shard(extent.end().saturating_sub(1)));
        let waiter = |index: usize| {
            let shard = self.shards.get(index)?;
            Some(Waiter::new(shard, Range(extent, sharing)))
        };
        RangeGuard {
            lock: self,
            range: Range(extent, sharing),
            waiters: [
                waiter(head.min(tail)),
                (head != tail).then(|| waiter(head.max(tail))).flatten(),
            ],
        }
    }

    /// Locks `extent`, of any size, exclusively. Only one such range is locked at a time.
    pub async fn fence(&self, extent: Extent) -> Fence<'_, P> {
        let fence = Fence {
            lock: self,
            extent,
            _owner: self.fence_owner.lock().await,
        };
        self.fence.0.store(extent.start(), Ordering::Release);
        self.fence.1.store(extent.end(), Ordering::Release);
        for shard in self.shards.iter() {
            let waiter = pin!(Waiter::new(shard, Range(extent, Sharing::Exclusive)));
            turn(waiter.as_ref()).await;
        }
        fence
    }

    #[inline]
    fn is_fenced(&self, extent: Extent) -> bool {
        extent.start() < self.fence.1.load(Ordering::Acquire)
            && self.fence.0.load(Ordering::Acquire) < extent.end()
    }

    /// The bytes of its shards.
    pub fn footprint(&self) -> usize {
        self.shards.footprint()
    }
}

async fn turn<P: Platform>(waiter: Pin<&Waiter<'_, P, Range>>) {
    poll_fn(|context| match waiter.queue(Some(context.waker())) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    })
    .await;
}

/// Proof that a range is locked for as long as `'g` lasts. There is only one for each guard or
/// fence at a time.
pub struct Locked<'g, P: Platform> {
    lock: &'g RangeLock<P>,
    range: Range,
}

impl<P: Platform> Locked<'_, P> {
    /// The sectors and who else may use them, unless they are of another lock.
    #[inline]
    pub fn range_in(self, lock: &RangeLock<P>) -> Option<(Extent, Sharing)> {
        core::ptr::eq(self.lock, lock).then_some((self.range.0, self.range.1))
    }
}

/// A range of a [`RangeLock`]. Once pinned it can be locked, and dropping it unlocks.
pub struct RangeGuard<'a, P: Platform> {
    lock: &'a RangeLock<P>,
    range: Range,
    waiters: [Option<Waiter<'a, P, Range>>; 2],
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
    fn waiter(self: Pin<&Self>, index: usize) -> Option<Pin<&Waiter<'a, P, Range>>> {
        let waiter = self.get_ref().waiters.get(index)?.as_ref()?;
        // SAFETY: The waiters are pinned with the guard, which never moves them.
        Some(unsafe { Pin::new_unchecked(waiter) })
    }

    /// Locks the range if that needs no wait.
    #[inline]
    pub fn try_lock(self: Pin<&mut Self>) -> Option<Locked<'_, P>> {
        let this = self.into_ref();
        let granted = |index| this.waiter(index).is_none_or(|waiter| waiter.queue(None));
        if granted(0) && granted(1) && !this.lock.is_fenced(this.range.0) {
            return Some(this.get_ref().locked());
        }
        this.leave();
        None
    }

    /// Locks the range.
    pub async fn lock(self: Pin<&mut Self>) -> Locked<'_, P> {
        let this = self.into_ref();
        loop {
            for index in 0..this.waiters.len() {
                if let Some(waiter) = this.waiter(index) {
                    turn(waiter).await;
                }
            }
            if !this.lock.is_fenced(this.range.0) {
                return this.get_ref().locked();
            }
            this.leave();
            let lowered = || !this.lock.is_fenced(this.range.0);
            this.lock.fence_lowered.until(lowered).await;
        }
    }

    #[inline]
    fn locked(&self) -> Locked<'_, P> {
        Locked {
            lock: self.lock,
            range: self.range,
        }
    }

    fn leave(&self) {
        self.waiters.iter().flatten().for_each(Waiter::leave);
    }
}

/// A raised fence. Dropping it lowers it.
pub struct Fence<'a, P: Platform> {
    lock: &'a RangeLock<P>,
    extent: Extent,
    _owner: MutexGuard<'a, P, ()>,
}

impl<P: Platform> Fence<'_, P> {
    /// The part of `extent` that is behind the fence.
    pub fn part(&mut self, extent: Extent) -> Locked<'_, P> {
        let range = Range(extent.within(self.extent), Sharing::Exclusive);
        Locked {
            lock: self.lock,
            range,
        }
    }
}

impl<P: Platform> Drop for Fence<'_, P> {
    fn drop(&mut self) {
        self.lock.fence.1.store(0, Ordering::Release);
        self.lock.fence_lowered.notify();
    }
}
