// SPDX-License-Identifier: GPL-2.0

//! Synchronisation.
//!
//! # Lock order
//!
//! A task waits for these in this order, and for none of them while it holds a later one:
//!
//! 1. a store's control [`Mutex`];
//! 2. room in the mirror's log, then room for dirty data;
//! 3. a range of the store's [`RangeLock`];
//! 4. the pool's manager [`Mutex`], a pass of the manager, or a store's reservation [`Mutex`];
//! 5. inside a [`Section`]: a page's sectors, then tree nodes from parent to child;
//! 6. one spin [`Lock`]. These are leaves; only wakers are called under them.
//!
//! The exception is [`Watch::publish`], which takes the things of step 5 under the spinlock of a shard of
//! the range lock. That is safe because no section that has a page or a node goes on to take a shard.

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
