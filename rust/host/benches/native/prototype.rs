// SPDX-License-Identifier: GPL-2.0

//! The hit path of the prototype in Kato and Sato's paper: a hash table and an LRU list under one spinlock. It serves
//! only as a baseline. Data is copied outside the spinlock, under a per-page lock.

use crate::load::{Load, Rate, Target};
use rcache_engine::platform::{Cursor, Op, Request as _};
use rcache_engine::sync::Lock;
use rcache_engine::units::{hash, PAGE_SIZE};
use rcache_host::{threads::Threads, Request};
use std::{sync::RwLock, time::Duration};

const NONE: usize = usize::MAX;

struct Entry {
    page: u64,
    chain: usize,
    older: usize,
    newer: usize,
    dirty: bool,
}

struct Table {
    buckets: Vec<usize>,
    /// The last entry is the head of the circular LRU list.
    entries: Vec<Entry>,
}

impl Table {
    fn bucket(&self, page: u64) -> usize {
        (hash(page) >> 32) as usize & (self.buckets.len() - 1)
    }

    /// Looks up `page`, makes it the most recently used, and returns its index.
    #[inline]
    fn touch(&mut self, page: u64, writes: bool) -> usize {
        let mut index = self.buckets[self.bucket(page)];
        let (head, entries) = (self.entries.len() - 1, &mut self.entries);
        while entries[index].page != page {
            index = entries[index].chain;
        }
        let Entry { older, newer, .. } = entries[index];
        (entries[older].newer, entries[newer].older) = (newer, older);
        let newest = std::mem::replace(&mut entries[head].older, index);
        entries[newest].newer = index;
        (entries[index].older, entries[index].newer) = (newest, head);
        entries[index].dirty |= writes;
        index
    }
}

#[repr(align(4096))]
struct Data([u8; PAGE_SIZE]);

pub struct Prototype {
    table: Lock<Threads, Table>,
    data: Vec<RwLock<Box<Data>>>,
}

impl Prototype {
    /// Creates a cache that holds the pages `0..pages`. `pages` must be a power of two.
    pub fn new(pages: u64) -> Self {
        let count = pages as usize;
        let mut table = Table {
            buckets: vec![NONE; count],
            entries: Vec::new(),
        };
        for index in 0..=count {
            let bucket = table.bucket(index as u64);
            table.entries.push(Entry {
                page: index as u64,
                chain: std::mem::replace(&mut table.buckets[bucket], index),
                older: (index + count) % (count + 1),
                newer: (index + 1) % (count + 1),
                dirty: false,
            });
        }
        Self {
            table: Lock::new(table),
            data: (0..count)
                .map(|_| Box::new(Data([1; PAGE_SIZE])).into())
                .collect(),
        }
    }

    #[inline]
    fn serve(&self, request: &Request) {
        let writes = request.op() != Op::Read;
        let index = self
            .table
            .lock()
            .touch(request.extent().first_page().0, writes);
        match writes {
            true => request
                .cursor()
                .get(&mut self.data[index].write().unwrap().0),
            false => request.cursor().put(&self.data[index].read().unwrap().0),
        }
    }
}

impl Target for Prototype {
    fn run(&self, load: Load, threads: usize, duration: Duration) -> Rate {
        load.drive(threads, duration, async |request| self.serve(request))
    }
}
