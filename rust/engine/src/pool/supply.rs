// SPDX-License-Identifier: GPL-2.0

//! Free pages on their way from the manager to a miss, and new pages on their way back.
//!
//! Each NUMA node has its own free list. A miss takes from that of its CPU, and from others only while
//! the manager cannot fill that.

use crate::mem::Vec;
use crate::page::{FreePage, List, NewPage};
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use crate::sync::{Lock, Padded, PerCpu, Section};
use crate::{error::Result, platform::Platform};
use core::mem::take;

/// The most pages that a CPU takes from the free list beyond its need.
const MAX_BATCH: u64 = 32;

/// One CPU's pages. Only the manager ever contends for its lock.
struct CpuFreeList<P: Platform> {
    free: List<FreePage<P>>,
    new: List<NewPage<P>>,
}

/// The free pages of one node.
struct Node<P: Platform> {
    /// The one lock that a node's CPUs share on the I/O path.
    free: Lock<P, List<FreePage<P>>>,
    /// Only a node with CPUs has a share of the reserve.
    has_cpus: bool,
    /// Pages that its requests are waiting for, and those that the manager's present pass has to find.
    wanted: AtomicU64,
    owed: AtomicU64,
    /// Whether its CPUs take the pages of other nodes.
    borrows: AtomicBool,
}

/// The numbers are relaxed: they steer the manager, and the locks guard the pages.
pub(crate) struct Supply<P: Platform> {
    cpu_lists: PerCpu<P, Lock<P, CpuFreeList<P>>>,
    /// The free pages that the manager keeps ready.
    reserve: AtomicU64,
    batch: AtomicU64,
    /// The part of the reserve that each node should have.
    share: AtomicU64,
    nodes: Vec<P, Padded<Node<P>>>,
}

impl<P: Platform> Supply<P> {
    pub(crate) fn new() -> Result<Self> {
        let cpu_list = || {
            let (free, new) = (List::default(), List::default());
            Ok(Lock::new(CpuFreeList { free, new }))
        };
        let node = |node| {
            let has_cpus = (0..P::cpus()).any(|cpu| P::node_near(cpu) == node);
            let free = Lock::new(List::default());
            let (wanted, owed, borrows) = Default::default();
            Ok(Padded(Node {
                free,
                has_cpus,
                wanted,
                owed,
                borrows,
            }))
        };
        Ok(Self {
            cpu_lists: PerCpu::new(cpu_list)?,
            reserve: AtomicU64::new(0),
            batch: AtomicU64::new(0),
            share: AtomicU64::new(0),
            nodes: Vec::from_fn(P::nodes(), node)?,
        })
    }

    pub(crate) fn reserve(&self) -> u64 {
        self.reserve.load(Relaxed)
    }

    pub(crate) fn set_reserve(&self, pages: u64) {
        self.reserve.store(pages, Relaxed);
        let nodes = self.nodes.iter().filter(|node| node.has_cpus).count();
        self.share.store(pages / nodes.max(1) as u64, Relaxed);
        let batch = (pages / 4).checked_div(P::cpus() as u64).unwrap_or(0);
        self.batch.store(batch.min(MAX_BATCH), Relaxed);
    }

    /// Takes `count` pages, or more, or all that are left. Also returns whether the reserve is
    /// running low.
    #[inline]
    pub(crate) fn take(&self, section: &Section<P>, count: u64) -> (List<FreePage<P>>, bool) {
        let mut pages = take(&mut self.cpu_lists.local(section).lock().free);
        let Some(short) = count.checked_sub(pages.len()).filter(|short| *short != 0) else {
            return (pages, false);
        };
        let (near, mut is_low) = (P::node_near(section.cpu()), true);
        let (before, from) = self
            .nodes
            .split_at_checked(near)
            .unwrap_or((&self.nodes, &[]));
        let wanted = pages.len() + short.saturating_add(self.batch.load(Relaxed));
        for node in from.iter().chain(before) {
            let mut free = node.free.lock();
            pages.append(free.split(wanted - pages.len()));
            is_low = free.len() < self.share.load(Relaxed) / 2;
            if pages.len() >= count || from.first().is_some_and(|own| !own.borrows.load(Relaxed)) {
                break;
            }
        }
        (pages, is_low)
    }

    /// Takes a page that this CPU has ready.
    #[inline(always)]
    pub(crate) fn take_ready(&self, section: &Section<P>) -> Option<FreePage<P>> {
        self.cpu_lists.local(section).lock().free.pop()
    }

    /// Takes back one unused page.
    pub(crate) fn put_back_one(&self, section: &Section<P>, page: FreePage<P>) {
        self.cpu_lists.local(section).lock().free.push(page);
    }

    /// Takes one fresh page for the manager.
    #[inline(always)]
    pub(crate) fn add_new(&self, section: &Section<P>, page: NewPage<P>) {
        self.cpu_lists.local(section).lock().new.push(page);
    }

    /// Takes back the `unused` pages, and the `new` ones for the manager.
    #[inline]
    pub(crate) fn put_back(
        &self,
        section: &Section<P>,
        unused: List<FreePage<P>>,
        new: List<NewPage<P>>,
    ) {
        let mut cpu_list = self.cpu_lists.local(section).lock();
        cpu_list.new.append(new);
        if unused.len() <= self.batch.load(Relaxed) {
            cpu_list.free.append(unused);
        } else {
            drop(cpu_list);
            self.add(unused);
        }
    }

    pub(crate) fn add(&self, mut pages: List<FreePage<P>>) {
        let Some((last, others)) = self.nodes.split_last() else {
            return;
        };
        for (number, node) in others.iter().enumerate() {
            let own;
            (own, pages) = pages.partition(|page| page.node() == number);
            node.free.lock().append(own);
        }
        last.free.lock().append(pages);
    }

    pub(crate) fn free_pages(&self) -> u64 {
        self.nodes.iter().map(|node| node.free.lock().len()).sum()
    }

    /// The free pages that `node` should have, and the fewest that will do.
    fn need_of(&self, node: &Node<P>) -> (u64, u64) {
        let share = self.share.load(Relaxed) * u64::from(node.has_cpus);
        let owed = node.owed.load(Relaxed);
        (share.saturating_add(owed), owed.max(share / 2))
    }

    /// The node that needs pages most.
    pub(crate) fn neediest(&self) -> usize {
        let needy = self
            .nodes
            .iter()
            .enumerate()
            .filter(|(_, node)| self.need_of(node) != (0, 0));
        let surplus = |node: &Node<P>| node.free.lock().len() as i64 - self.need_of(node).0 as i64;
        needy
            .min_by_key(|(_, node)| surplus(node))
            .map_or(0, |(number, _)| number)
    }

    /// The nodes that have too few free pages, each with what it lacks of all that it should have.
    pub(crate) fn low_nodes(&self) -> impl Iterator<Item = (usize, u64)> + '_ {
        self.nodes.iter().enumerate().filter_map(|(number, node)| {
            let ((all, least), len) = (self.need_of(node), node.free.lock().len());
            (len < least).then(|| (number, all - len))
        })
    }

    pub(crate) fn is_low(&self) -> bool {
        self.low_nodes().next().is_some()
    }

    /// Says whether the CPUs of `node` have to take the pages of other nodes.
    pub(crate) fn set_borrowing(&self, node: usize, borrows: bool) {
        self.nodes
            .get(node)
            .inspect(|node| node.borrows.store(borrows, Relaxed));
    }

    /// Takes up to `count` of the pages that nodes have beyond their needs.
    pub(crate) fn take_surplus(&self, count: u64) -> List<FreePage<P>> {
        let mut surplus = List::default();
        for node in self.nodes.iter() {
            let mut free = node.free.lock();
            let beyond = free.len().saturating_sub(self.need_of(node).0);
            surplus.append(free.split(beyond.min(count - surplus.len())));
        }
        surplus
    }

    /// Takes all free pages out of use, from the shelves too.
    pub(crate) fn withdraw(&self) -> List<FreePage<P>> {
        let mut pages = List::default();
        for cpu_list in self.cpu_lists.iter() {
            pages.append(take(&mut cpu_list.lock().free));
        }
        for node in self.nodes.iter() {
            pages.append(take(&mut *node.free.lock()));
        }
        pages
    }

    pub(crate) fn take_new(&self) -> List<NewPage<P>> {
        let mut new = List::default();
        for cpu_list in self.cpu_lists.iter() {
            new.append(take(&mut cpu_list.lock().new));
        }
        new
    }

    pub(crate) fn want(&self, section: &Section<P>, pages: u64) {
        if let Some(node) = self.nodes.get(P::node_near(section.cpu())) {
            node.wanted.fetch_add(pages, Relaxed);
        }
    }

    /// Begins a pass of the manager, and returns the pages that requests are waiting for.
    pub(crate) fn take_wanted(&self) -> u64 {
        let take = |node: &Padded<Node<P>>| {
            let wanted = node.wanted.swap(0, Relaxed);
            node.owed.store(wanted, Relaxed);
            wanted
        };
        self.nodes.iter().map(take).fold(0, u64::saturating_add)
    }

    pub(crate) fn footprint(&self) -> usize {
        self.cpu_lists.footprint() + self.nodes.footprint()
    }
}
