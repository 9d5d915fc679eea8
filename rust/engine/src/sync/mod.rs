// SPDX-License-Identifier: GPL-2.0

//! Synchronisation.
//!
//! # Lock order
//!
//! A task acquires the following in this order. It never waits for an earlier item while it holds a later item:
//!
//! 1. a store's control [`Mutex`];
//! 2. space in the mirror's log, then space in the pool's budget for dirty data;
//! 3. a range of the store's [`RangeLock`];
//! 4. the pool's manager [`Mutex`], the completion of a pass of the manager, or a store's reservation [`Mutex`];
//! 5. inside a [`Section`]: a page's sectors, then tree nodes from parent to child;
//! 6. a single spin [`Lock`]. These are leaf locks; only wakers are called while one is held.
//!
//! The exception is [`Watch::publish`], which takes page sectors and tree nodes (step 5) while it holds the spinlock of
//! a range lock shard. This cannot deadlock, because no section that holds a page or a tree node goes on to take a
//! shard's spinlock.

mod event;
mod latch;
mod lock;
mod mutex;
mod quota;
mod range_lock;
mod rcu;
mod ring;
mod section;
mod wait_list;

pub use event::{Event, Tickets};
pub use latch::Latch;
pub use lock::{Lock, LockGuard};
pub use mutex::{Mutex, MutexGuard};
pub(crate) use quota::{Quota, Share};
pub use range_lock::{
    Changed, Locked, RangeGuard, RangeLock, Sharing, Watch, Watcher, REGION_SECTORS,
};
pub use rcu::RcuCell;
pub use ring::Ring;
pub use section::{Counter, Padded, PerCpu, Section};

pub use crate::platform::atomic;
