// SPDX-License-Identifier: GPL-2.0

//! Races lookups in the radix tree against insertions and removals.

use crate::{explore, race, Job};
use rcache_engine::sync::Section;
use rcache_engine::tree::{Keyed, Reclaimer, Rejection, Tree};
use rcache_host::model_check::{self, ModelCheck};
use shuttle::future::block_on;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::Arc;

struct Item(u64);

impl Keyed for Item {
    fn tree_key(&self) -> u64 {
        self.0
    }
}

/// A tree, and a preallocated item for each key that the test uses.
struct Fixture {
    tree: Tree<ModelCheck, Item>,
    items: Vec<Item>,
}

impl Fixture {
    fn new(present: &[u64], absent: &[u64]) -> Arc<Self> {
        model_check::reset(0);
        let items = present.iter().chain(absent).copied().map(Item).collect();
        let tree = Tree::default();
        let this = Arc::new(Self { tree, items });
        present.iter().for_each(|key| this.insert(*key).unwrap());
        this
    }

    fn insert(&self, key: u64) -> Result<(), Rejection> {
        let item = self.items.iter().find(|item| item.0 == key).unwrap();
        // SAFETY: The items never change, and are dropped after the tree.
        unsafe { self.tree.insert(&Section::enter(), item) }
    }

    fn remove(&self, key: u64) {
        assert!(self.tree.remove(&Section::enter(), key));
    }

    fn keys(&self) -> Vec<u64> {
        let from = |first| Some(self.tree.first_in(&Section::enter(), first, u64::MAX)?.0);
        std::iter::successors(from(0), |key| from(key + 1)).collect()
    }

    /// Frees the nodes that have been unlinked from the tree, as early as their grace period allows.
    fn retire(&self) {
        let mut reclaimer = Reclaimer::default();
        reclaimer.tend(&self.tree);
        reclaimer.tend(&self.tree);
        block_on(reclaimer.finish(&self.tree));
    }

    fn job(self: &Arc<Self>, job: impl FnOnce(&Self) + Send + 'static) -> Job {
        let this = self.clone();
        Box::new(move || job(&this))
    }

    /// A job that looks up `keys`, and fails if any of them is ever missing.
    fn finder(self: &Arc<Self>, keys: &'static [u64]) -> Job {
        self.job(move |this| {
            for key in keys.iter().chain(keys) {
                let section = Section::enter();
                assert_eq!(this.tree.get(&section, *key).map(|item| item.0), Some(*key));
            }
            let found = this.keys();
            assert!(keys.iter().all(|key| found.contains(key)), "{found:?}");
        })
    }

    /// Checks that the tree holds exactly `keys`, and that removing them frees every node.
    fn finish(&self, keys: &[u64]) {
        assert_eq!(self.keys(), keys);
        keys.iter().for_each(|key| self.remove(*key));
        self.retire();
        assert_eq!(self.tree.footprint(), 0);
    }
}

#[test]
fn lookup_against_split() {
    explore(400, || {
        let it = Fixture::new(&[0x1000, 0x1001], &[0x1040, 0x1041, 0x2000, 1 << 40]);
        race([
            it.finder(&[0x1000, 0x1001]),
            it.job(|it| {
                [0x1040, 1 << 40]
                    .into_iter()
                    .for_each(|key| it.insert(key).unwrap())
            }),
            it.job(|it| {
                [0x2000, 0x1041]
                    .into_iter()
                    .for_each(|key| it.insert(key).unwrap())
            }),
        ]);
        it.finish(&[0x1000, 0x1001, 0x1040, 0x1041, 0x2000, 1 << 40]);
    });
}

#[test]
fn lookup_against_collapse() {
    explore(400, || {
        let it = Fixture::new(&[0x1000, 0x1001, 0x1040, 0x1041, 0x2000], &[0x1002, 0x1080]);
        race([
            it.finder(&[0x1000]),
            it.job(|it| {
                it.remove(0x1001);
                it.retire();
                it.remove(0x1040);
            }),
            it.job(|it| {
                it.remove(0x1041);
                it.remove(0x2000);
                it.retire();
            }),
            it.job(|it| {
                [0x1002, 0x1080]
                    .into_iter()
                    .for_each(|key| it.insert(key).unwrap())
            }),
        ]);
        it.finish(&[0x1000, 0x1002, 0x1080]);
    });
}

#[test]
fn lookup_against_a_node_that_grows_and_shrinks() {
    explore(200, || {
        let it = Fixture::new(&[0, 1, 2, 3, 4, 0x1000], &[5, 6]);
        race([
            it.finder(&[0, 4]),
            it.job(|it| {
                it.insert(5).unwrap();
                it.remove(1);
                it.remove(5);
                it.retire();
            }),
            it.job(|it| {
                it.remove(2);
                it.insert(6).unwrap();
                it.remove(3);
                it.remove(0x1000);
            }),
        ]);
        it.finish(&[0, 4, 6]);
    });
}

#[test]
fn one_of_two_insertions_of_a_key_wins() {
    explore(400, || {
        let (it, wins) = (Fixture::new(&[0, 1], &[2]), Arc::new(AtomicUsize::new(0)));
        let contender = || {
            let wins = wins.clone();
            it.job(move |it| _ = wins.fetch_add(it.insert(2).is_ok().into(), Relaxed))
        };
        race([contender(), contender(), it.job(|it| it.remove(1))]);
        assert_eq!(wins.load(Relaxed), 1);
        it.finish(&[0, 2]);
    });
}
