// SPDX-License-Identifier: GPL-2.0

//! Checks that a lookup sees only fully initialised nodes and items, and that writers see each other's changes.

use crate::{explore, platform::Loom, race, Data};
use rcache_engine::sync::Section;
use rcache_engine::tree::{Keyed, Tree};
use std::sync::Arc;

/// A tree item. Its key is written just before the insertion, so loom reports a data race if a reader can reach the
/// item without being ordered after that write.
struct Item(Data);

impl Keyed for Item {
    fn tree_key(&self) -> u64 {
        self.0.get()
    }
}

struct Fixture {
    tree: Tree<Loom, Item>,
    /// One item for each key from 0 to 64, indexed by key.
    items: Vec<Item>,
}

impl Fixture {
    fn new(keys: &[u64]) -> Arc<Self> {
        let (tree, items) = (Tree::default(), (0..=64).map(|_| Item(Data::new(0))));
        let items = items.collect();
        let this = Arc::new(Self { tree, items });
        keys.iter().for_each(|key| this.insert(*key));
        this
    }

    fn insert(&self, key: u64) {
        let item = &self.items[key as usize];
        item.0.set(key);
        // SAFETY: No key is inserted twice, and the items are dropped after the tree.
        unsafe { self.tree.insert(&Section::enter(), item) }.unwrap();
    }

    fn remove(&self, key: u64) {
        assert!(self.tree.remove(&Section::enter(), key));
    }

    fn has(&self, key: u64) -> bool {
        self.tree.get(&Section::enter(), key).is_some()
    }

    /// Looks up key 0, which is always present, and keys 5 and 64, which may be in the middle of their insertion.
    fn look(&self) {
        assert!(self.has(0));
        self.has(5);
        self.has(64);
    }
}

#[test]
fn lookup_against_insertion_and_split() {
    explore(|| {
        let it = Fixture::new(&[0, 1]);
        race(&it, Fixture::look, |it| {
            it.insert(5);
            it.insert(64);
        });
    });
}

#[test]
fn lookup_against_a_node_that_grows() {
    explore(|| {
        let it = Fixture::new(&[0, 1, 2, 3, 4]);
        race(&it, Fixture::look, |it| it.insert(5));
    });
}

#[test]
fn two_writers_of_one_node() {
    explore(|| {
        let it = Fixture::new(&[0, 1]);
        race(&it, |it| it.insert(2), |it| it.insert(3));
        assert!((0..4).all(|key| it.has(key)));
    });
}

#[test]
fn insertion_against_collapse() {
    explore(|| {
        let it = Fixture::new(&[0, 1, 64]);
        race(&it, |it| it.insert(2), |it| it.remove(1));
        assert_eq!([0, 1, 2].map(|key| it.has(key)), [true, false, true]);
    });
}
