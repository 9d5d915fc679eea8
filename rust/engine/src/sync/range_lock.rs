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
    /// Others who share.
    Shared,
    /// Nobody.
    Exclusive,
}

#[derive(Clone, Copy)]
struct Range(Extent, Sharing);

impl Turn for Range {
    #[inline]
    fn waits_for(&self, earlier: &Self) -> bool {
        self.0.overlaps(earlier.0) && (self.1, earlier.1) != (Sharing::Shared, Sharing::Shared)
    }
}

/// Locks ranges of one disk, first come first served.
pub struct RangeLock<P: Platform> {
    shards: Vec<P, Padded<WaitList<P, Range>>>,
    /// The fenced sectors; an end of zero means none. A range that locks after the fence has
    /// passed its shard sees both through the shard's lock. One that locks earlier may see
    /// anything, because the fence waits for it. Lowering the fence releases the work done
    /// behind it.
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
            extent,
            waiters: [
                waiter(head.min(tail)),
                (head != tail).then(|| waiter(head.max(tail))).flatten(),
            ],
        }
    }

    /// Locks `extent`, of any size, exclusively. Only one such range is locked at a time.
    pub async fn fence(&self, extent: Extent) -> Fence<'_, P> {
        let fence = Fence(self, self.fence_owner.lock().await);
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

/// A range of a [`RangeLock`]. Once pinned it can be locked, and dropping it unlocks.
pub struct RangeGuard<'a, P: Platform> {
    lock: &'a RangeLock<P>,
    extent: Extent,
    waiters: [Option<Waiter<'a, P, Range>>; 2],
}

impl<'a, P: Platform> RangeGuard<'a, P> {
    /// One of several guards that are pinned together.
    pub fn nth<const N: usize>(
        guards: Pin<&[Option<Self>; N]>,
        index: usize,
    ) -> Option<Pin<&Self>> {
        let guard = guards.get_ref().get(index)?.as_ref()?;
        // SAFETY: Nothing moves out of a pinned array.
        Some(unsafe { Pin::new_unchecked(guard) })
    }

    #[inline]
    fn waiter(self: Pin<&Self>, index: usize) -> Option<Pin<&Waiter<'a, P, Range>>> {
        let waiter = self.get_ref().waiters.get(index)?.as_ref()?;
        // SAFETY: The waiters are pinned with the guard, which never moves them.
        Some(unsafe { Pin::new_unchecked(waiter) })
    }

    /// Locks the range if that needs no wait.
    #[inline]
    pub fn try_lock(self: Pin<&Self>) -> bool {
        let granted = |index| self.waiter(index).is_none_or(|waiter| waiter.queue(None));
        let locked = granted(0) && granted(1) && !self.lock.is_fenced(self.extent);
        if !locked {
            self.unlock();
        }
        locked
    }

    /// Locks the range.
    pub async fn lock(self: Pin<&Self>) {
        loop {
            for index in 0..self.waiters.len() {
                if let Some(waiter) = self.waiter(index) {
                    turn(waiter).await;
                }
            }
            if !self.lock.is_fenced(self.extent) {
                return;
            }
            self.unlock();
            let lowered = || !self.lock.is_fenced(self.extent);
            self.lock.fence_lowered.until(lowered).await;
        }
    }

    /// Unlocks the range.
    pub fn unlock(&self) {
        self.waiters.iter().flatten().for_each(Waiter::leave);
    }
}

/// A raised fence. Dropping it lowers it.
pub struct Fence<'a, P: Platform>(
    &'a RangeLock<P>,
    #[expect(dead_code, reason = "held for its drop")] MutexGuard<'a, P, ()>,
);

impl<P: Platform> Drop for Fence<'_, P> {
    fn drop(&mut self) {
        self.0.fence.1.store(0, Ordering::Release);
        self.0.fence_lowered.notify();
    }
}
