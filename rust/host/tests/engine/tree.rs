// SPDX-License-Identifier: GPL-2.0

//! Compares the radix tree with a `BTreeMap`.

use crate::seeds::{self, pick};
use rcache_engine::sync::Section;
use rcache_engine::tree::{Keyed, Reclaimer, Rejection, Tree};
use rcache_host::sim::{self, chance, Node, Sim};
use std::collections::BTreeMap;

const SPARSE_BYTES: usize = 64;

struct Item(u64);

impl Keyed for Item {
    fn tree_key(&self) -> u64 {
        self.0
    }
}

/// Random keys that share long runs of bits, and may differ at any bit position.
fn any_keys() -> Vec<Item> {
    let mut keys = vec![pick(&[0, u64::MAX, fastrand::u64(..)])];
    let spread = pick(&[6, 14, 64]);
    for _ in 0..pick(&[3, 30, 300]) {
        let difference = fastrand::u64(..64) << fastrand::u32(..spread).saturating_sub(5);
        keys.push(pick(&keys) ^ difference);
    }
    keys.into_iter().map(Item).collect()
}

/// The number of children of each node in a fully compacted tree that holds `keys`. `keys` must be sorted.
fn fanouts(keys: &[u64]) -> Vec<usize> {
    let [first, .., last] = keys else {
        return Vec::new();
    };
    let shift = (first ^ last).ilog2() / 6 * 6;
    let children = || keys.chunk_by(move |a, b| a >> shift == b >> shift);
    let below = children().flat_map(fanouts);
    below.chain([children().count()]).collect()
}

async fn check_nodes(tree: &Tree<Sim, Item>, keys: &[u64], short_of_memory: bool) {
    let mut reclaimer = Reclaimer::default();
    reclaimer.tend(tree);
    reclaimer.finish(tree).await;
    let (nodes, fanouts) = (Node::current().allocations(), fanouts(keys));
    assert_eq!(nodes.len(), fanouts.len(), "a node has only one child");
    assert_eq!(tree.footprint(), nodes.iter().sum::<usize>());
    let full = nodes.iter().filter(|bytes| **bytes > SPARSE_BYTES).count();
    let crowded = fanouts.iter().filter(|children| **children > 3).count();
    assert!(
        full <= crowded || short_of_memory,
        "a full node is nearly empty"
    );
}

async fn exercise() {
    let (items, short_of_memory) = (any_keys(), chance(0.3));
    let (tree, mut map) = (Tree::<Sim, Item>::default(), BTreeMap::new());
    let any_item = || &items[fastrand::usize(..items.len())];
    let address = |item: &Item| std::ptr::from_ref(item);
    Node::current().set_shortage(if short_of_memory { 0.2 } else { 0.0 });
    for insertions in [0.9, 0.5, 0.1, 0.7, 0.0] {
        for _ in 0..items.len() * 2 {
            let (section, item) = (Section::enter(), any_item());
            if chance(insertions) {
                // SAFETY: The items never change, and outlive the tree.
                match unsafe { tree.insert(&section, item) } {
                    Ok(()) => assert_eq!(map.insert(item.0, address(item)), None),
                    Err(Rejection::Exists) => assert!(map.contains_key(&item.0)),
                    Err(Rejection::NoMemory) => assert!(short_of_memory),
                }
            } else {
                assert_eq!(tree.remove(&section, item.0), map.remove(&item.0).is_some());
            }
            let near = || any_item().0 ^ pick(&[0, 0, 1 << fastrand::u32(..64)]);
            let (a, b) = (near(), near());
            assert_eq!(tree.get(&section, a).map(address), map.get(&a).copied());
            let first = tree.first_in(&section, a.min(b), a.max(b));
            let expected = map.range(a.min(b)..=a.max(b)).next();
            assert_eq!(
                first.map(|(key, item)| (key, address(item))),
                expected.map(|(key, item)| (*key, *item))
            );
        }
        check_nodes(&tree, &Vec::from_iter(map.keys().copied()), short_of_memory).await;
    }
    drop(tree);
    Node::current().assert_no_leak();
}

#[test]
fn behaves_like_a_map_and_stays_compact() {
    seeds::each(1000, |seed| sim::run(seed, exercise()));
}
