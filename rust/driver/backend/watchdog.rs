// SPDX-License-Identifier: GPL-2.0

//! Tells how long a disk has left commands unanswered, at little cost to each command.

use crate::sys::{kernel::Kernel, shim};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};
use kernel::bindings;
use rcache_engine::sync::PerCpu;
use rcache_engine::units::{Nanos, SECOND};
use rcache_engine::Result;

/// The reads, or all the other commands, that one CPU has sent. Times are in jiffies.
#[derive(Default)]
struct Commands {
    /// The number of commands that have not ended. An increment releases `since`, and the reader of this count
    /// acquires it.
    waiting: AtomicU32,
    /// When `waiting` last rose from zero.
    since: AtomicUsize,
    /// When a command last ended. Relaxed: a stale value only makes the disk seem silent for longer, for a
    /// moment.
    answered: AtomicUsize,
}

/// Counts a disk's outstanding commands on each CPU. Reads are counted apart from all other commands, because a
/// full thin pool answers reads while it holds writes.
pub(super) struct Watchdog(PerCpu<Kernel, [Commands; 2]>);

/// An outstanding command. Dropping this records that the disk has answered.
pub(super) struct Watched<'a>(Option<&'a Commands>);

#[inline]
fn jiffies() -> usize {
    // SAFETY: `jiffies` is one word, which the kernel itself reads with a volatile load.
    unsafe { (&raw const bindings::jiffies).read_volatile() }
}

impl Watchdog {
    pub(super) fn new() -> Result<Self> {
        PerCpu::new(|| Ok(Default::default())).map(Self)
    }

    /// Notes that a command is about to be sent.
    #[inline]
    pub(super) fn watch(&self, is_read: bool) -> Watched<'_> {
        let cpu = self.0.iter().nth(shim::rcache_raw_cpu() as usize);
        let commands = cpu.and_then(|kinds| kinds.get(usize::from(is_read)));
        Watched(commands.inspect(|commands| {
            if commands.waiting.load(Relaxed) == 0 {
                commands.since.store(jiffies(), Relaxed);
            }
            commands.waiting.fetch_add(1, Release);
        }))
    }

    /// Whether no read is outstanding or, if `reads` is `false`, no command other than a read.
    pub(super) fn is_idle(&self, reads: bool) -> bool {
        let mut all = self
            .0
            .iter()
            .filter_map(|kinds| kinds.get(usize::from(reads)));
        all.all(|commands| commands.waiting.load(Acquire) == 0)
    }

    /// How long commands have been outstanding while the disk has answered none of their kind. This is the
    /// longer of the two times for reads and for other commands, or zero if nothing is outstanding.
    pub(super) fn silence(&self) -> Nanos {
        let of_kind = |kind: usize| {
            let all = || self.0.iter().filter_map(move |kinds| kinds.get(kind));
            let waiting = all().filter(|commands| commands.waiting.load(Acquire) != 0);
            let oldest = waiting.map(|commands| commands.since.load(Relaxed)).min()?;
            let answered = all()
                .map(|commands| commands.answered.load(Relaxed))
                .max()?;
            Some(jiffies().saturating_sub(oldest.max(answered)) as Nanos)
        };
        let ticks = of_kind(0).max(of_kind(1)).unwrap_or(0);
        ticks.saturating_mul(SECOND / Nanos::from(bindings::CONFIG_HZ))
    }
}

impl Drop for Watched<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(commands) = self.0 {
            commands.answered.store(jiffies(), Relaxed);
            commands.waiting.fetch_sub(1, Release);
        }
    }
}
