// SPDX-License-Identifier: GPL-2.0

//! The guards of a page and the hazard pointers keep readers and writers of its data apart.

use crate::{explore, platform::Loom, race, Data};
use rcache_engine::page::{Flags, Frame, FreePage, GuardMode, HazardPointers, Held, Page};
use rcache_engine::page::{Reader, Tally, Touch, Writer};
use rcache_engine::platform::AllocMode;
use rcache_engine::units::{Mask, PageKey};
use rcache_engine::{sync::Section, tree::Tree};
use std::{ptr::NonNull, sync::Arc};

const KEY: PageKey = PageKey(7);
const TOUCH: Touch = Touch(Flags::NONE);
const HIDE_ALL: (Mask, GuardMode) = (Mask::ALL, GuardMode::Hide);

/// A cache of one page, which is never freed.
struct Fixture {
    tree: Tree<Loom, Page>,
    hazards: HazardPointers<Loom>,
    data: Data,
}

impl Fixture {
    fn empty() -> Arc<Self> {
        Arc::new(Self {
            tree: Tree::default(),
            hazards: HazardPointers::new().unwrap(),
            data: Data::new(0),
        })
    }

    fn filled() -> Arc<Self> {
        let this = Self::empty();
        this.miss();
        this
    }

    fn with_page(&self, act: impl FnOnce(&Section<Loom>, &Page)) {
        let section = Section::enter();
        if let Some(page) = self.tree.get(&section, KEY.0) {
            act(&section, page);
        }
    }

    /// Adds the page and fills it.
    fn miss(&self) {
        let free = FreePage::from(Frame::<Loom>::alloc(AllocMode::NoWait).unwrap());
        let entered = free.enter(&self.tree, &Section::enter(), KEY, HIDE_ALL);
        assert!(entered.is_ok());
        self.with_page(|_, page| self.fill(page));
    }

    fn fill(&self, page: &Page) {
        self.data.set(self.data.get() + 1);
        // SAFETY: Both callers hold all of the page in this mode.
        let held = unsafe { Held::<Loom>::new(NonNull::from(page), HIDE_ALL.0, HIDE_ALL.1) };
        held.release(&mut Tally::default(), |state| state.filled(Mask::ALL));
    }

    /// A write that has the range lock, and waits for the readers.
    fn write_miss(&self) {
        self.with_page(|_, page| {
            assert!(page.try_hold(KEY, HIDE_ALL, &self.hazards));
            self.fill(page);
        });
    }

    fn write_hit(&self) {
        self.with_page(|_, page| {
            if let Some(writer) = Writer::<Loom>::new(page, KEY, Mask::ALL) {
                self.data.set(self.data.get() + 1);
                writer.finish();
            }
        });
    }

    fn read_hit(&self) {
        self.with_page(|_, page| {
            if let Some(reader) = Reader::<Loom>::whole(page, KEY, Mask::ALL) {
                assert_ne!(self.data.get(), 0);
                reader.finish_or_share(TOUCH);
            }
        });
    }

    /// Returns whether the page was shared.
    fn hazard_read(&self) -> bool {
        let mut was_read = false;
        self.with_page(|section, page| {
            let copy = |_: &[u8]| assert_ne!(self.data.get(), 0);
            was_read = self.hazards.read(section, (page, KEY), TOUCH, copy);
        });
        was_read
    }
}

#[test]
fn a_hit_sees_the_data_of_the_miss_before_it() {
    explore(|| race(&Fixture::empty(), Fixture::read_hit, Fixture::miss));
}

#[test]
fn read_hit_against_write_hit() {
    explore(|| race(&Fixture::filled(), Fixture::read_hit, Fixture::write_hit));
}

#[test]
fn two_write_hits() {
    explore(|| race(&Fixture::filled(), Fixture::write_hit, Fixture::write_hit));
}

#[test]
fn read_hit_against_a_holder() {
    explore(|| race(&Fixture::filled(), Fixture::read_hit, Fixture::write_miss));
}

#[test]
fn hazard_read_against_recall() {
    fn shared() -> Arc<Fixture> {
        let it = Fixture::filled();
        (0..4).for_each(|_| it.read_hit());
        assert!(it.hazard_read());
        it
    }
    explore(|| race(&shared(), |it| _ = it.hazard_read(), Fixture::write_miss));
}
