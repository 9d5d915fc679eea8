// SPDX-License-Identifier: GPL-2.0

//! A cache of keys without data.

use super::Effect;
use crate::access::{Access, AccessKind, StreamClass};
use crate::error::Result;
use crate::invariant::must;
use crate::mem::Map;
use crate::page::{Queue, State};
use crate::platform::Platform;
use crate::policy::{self, Pages, Policy};
use crate::units::PageKey;
use core::ops::Range;

/// Each queue is a ring through its nodes' slots, which fit 16 bits.
#[derive(Clone, Copy)]
struct Node {
    older: u16,
    newer: u16,
    queue: Queue,
    frequency: u8,
}

#[derive(Clone, Copy, Default)]
struct Ring {
    oldest: u16,
    len: u16,
}

struct Keys<P: Platform> {
    nodes: Map<P, Node>,
    rings: [Ring; Queue::ALL.len() + 1],
}

impl<P: Platform> Keys<P> {
    fn node(&mut self, slot: u16) -> Option<&mut Node> {
        self.nodes.get_mut(slot.into())
    }

    fn link(&mut self, slot: u16, queue: Queue) {
        let ring = must!(self.rings.get_mut(queue as usize));
        if ring.len == 0 {
            ring.oldest = slot;
        }
        ring.len = ring.len.wrapping_add(1);
        let newer = ring.oldest;
        must!(self.node(slot)).older = slot;
        let older = core::mem::replace(&mut must!(self.node(newer)).older, slot);
        must!(self.node(older)).newer = slot;
        let node = must!(self.node(slot));
        (node.older, node.newer, node.queue) = (older, newer, queue);
    }

    fn unlink(&mut self, slot: u16) {
        let node = *must!(self.node(slot));
        must!(self.node(node.older)).newer = node.newer;
        must!(self.node(node.newer)).older = node.older;
        let ring = must!(self.rings.get_mut(node.queue as usize));
        if ring.oldest == slot {
            ring.oldest = node.newer;
        }
        ring.len = ring.len.wrapping_sub(1);
    }
}

impl<P: Platform> Pages for Keys<P> {
    type Page = u16;

    fn len(&self, queue: Queue) -> u64 {
        let ring = self.rings.get(queue as usize);
        ring.map_or(0, |ring| ring.len.into())
    }

    fn oldest(&self, queue: Queue) -> Option<u16> {
        let ring = self.rings.get(queue as usize)?;
        (ring.len != 0).then_some(ring.oldest)
    }

    fn key(&self, slot: u16) -> PageKey {
        PageKey(self.nodes.get(slot.into()).map_or(0, |(key, _)| key))
    }

    fn frequency(&self, slot: u16) -> u8 {
        let node = self.nodes.get(slot.into());
        node.map_or(0, |(_, node)| node.frequency)
    }

    fn requeue(&mut self, slot: u16, queue: Queue, frequency: u8) {
        self.unlink(slot);
        self.link(slot, queue);
        if let Some(node) = self.node(slot) {
            node.frequency = frequency;
        }
    }

    fn requeue_all(&mut self, keys: Range<u64>, queue: Queue) {
        for key in keys {
            if let Some((slot, node)) = self.nodes.find(key) {
                self.requeue(slot as u16, queue, node.frequency);
            }
        }
    }
}

pub(super) struct Miniature<P: Platform> {
    keys: Keys<P>,
    policy: policy::Any<P>,
    /// The size that it stands for, in quarters of the pool's.
    pub(super) quarters: u64,
    /// Seven eighths of the keys that it has room for.
    nearly_full: usize,
    pub(super) misses: u64,
}

impl<P: Platform> Miniature<P> {
    pub(super) fn new(policy: policy::Settings, size: u64, quarters: u64) -> Result<Self> {
        let size = size.min(u16::MAX.into());
        Ok(Self {
            keys: Keys {
                nodes: Map::new(size as usize),
                rings: Default::default(),
            },
            policy: policy::Any::new(policy, size)?,
            quarters,
            nearly_full: (size - size / 8) as usize,
            misses: 0,
        })
    }

    #[inline]
    pub(super) fn access(&mut self, key: PageKey, effect: Effect) {
        let effect = match effect {
            Effect::ClassifiedAround(stream_class) if self.would_go_around(stream_class) => {
                Effect::Dropped
            }
            other => other,
        };
        let slot = self.keys.nodes.find(key.0).map(|(slot, _)| slot as u16);
        if let Some(slot) = slot.filter(|_| effect == Effect::Dropped) {
            self.keys.unlink(slot);
            return self.keys.nodes.remove(slot.into());
        }
        if let Some(node) = slot.and_then(|slot| self.keys.node(slot)) {
            node.frequency = node.frequency.wrapping_add(1).min(State::MAX_FREQUENCY);
            let access = Access::new(AccessKind::Read, key, 1);
            return self.policy.observe(&mut self.keys, &access);
        }
        self.misses = self.misses.wrapping_add(1);
        match effect {
            Effect::Cached => self.admit(key, None),
            Effect::Classified(stream_class) | Effect::ClassifiedAround(stream_class) => {
                if stream_class.fits(self.quarters, 4) {
                    self.admit(key, Some(Queue::Main));
                } else if !self.keys.nodes.is_full() {
                    self.admit(key, Some(Queue::Transient));
                }
            }
            Effect::Bypassed | Effect::Dropped => {}
        }
    }

    /// Whether a long write finds no room at this size. The few keys that it has just dropped are none.
    fn would_go_around(&self, stream_class: StreamClass) -> bool {
        !stream_class.fits(self.quarters, 4) && self.keys.nodes.len() >= self.nearly_full
    }

    pub(super) fn holds(&self, key: PageKey) -> bool {
        self.keys.nodes.find(key.0).is_some()
    }

    /// Adds `key` to `queue`, or else where the policy wants it.
    #[inline(never)]
    fn admit(&mut self, key: PageKey, queue: Option<Queue>) {
        if self.keys.nodes.is_full() {
            // The miniature of a very small pool has room for no key at all.
            let Some(victim) = self.policy.victim(&mut self.keys) else {
                return;
            };
            let queue = must!(self.keys.node(victim)).queue;
            self.keys.unlink(victim);
            self.policy.evicted(self.keys.key(victim), queue);
            self.keys.nodes.remove(victim.into());
        }
        let node = Node {
            older: 0,
            newer: 0,
            queue: queue.unwrap_or_else(|| self.policy.place(&self.keys, key)),
            frequency: 0,
        };
        if let Ok(slot) = self.keys.nodes.insert(key.0, node) {
            self.keys.link(slot as u16, node.queue);
        }
    }

    pub(super) fn footprint(&self) -> usize {
        self.keys.nodes.footprint() + self.policy.footprint()
    }
}
