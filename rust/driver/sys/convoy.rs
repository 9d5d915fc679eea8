// SPDX-License-Identifier: GPL-2.0

//! Keeps adjacent requests together on their way to a congested disk.
//!
//! A task that waits for the disk's queue goes on afterwards under its plug, and its next bios merge
//! with the first. Requests that have moved to workers would each wait on their own, past the point
//! where bios merge, and every 4 KiB would become a command. So a worker whose bio continues one that
//! is still being submitted leaves it to that one's worker, the *leader*.

use super::{platform::Kernel, shim};
use core::{mem, ptr};
use kernel::bindings::{self, bio};
use rcache_engine::units::{MAX_TRANSFER_SECTORS, SECTOR_SIZE};
use rcache_engine::{mem::Vec, sync::Lock, Result};

/// The leaders at one time. Any further bio goes alone.
const CONVOYS: usize = 16;

/// Where a bio has to start, and its flags, priority and cgroup. A leader may sleep for its own
/// cgroup's limits, and those of others must not hold it up.
type Sequel = (u64, (u32, u16, usize));

/// # Invariants
///
/// It owns the unsubmitted bios from `first` along `bi_next` to `last`, unless `first` is null.
struct Convoy {
    sequel: Sequel,
    /// It takes no bio from this sector on, so that the leader's own request is not held up for long.
    limit: u64,
    first: *mut bio,
    last: *mut bio,
}

// SAFETY: Any task may submit a bio.
unsafe impl Send for Convoy {}

/// Those of one disk. Nothing is locked under its lock.
pub(super) struct Convoys(Lock<Kernel, Vec<Kernel, Option<Convoy>>>);

impl Convoys {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(Lock::new(Vec::from_fn(CONVOYS, |_| Ok(None))?)))
    }

    /// Submits `bio`, or has it submitted. The caller may sleep, and has a plug.
    ///
    /// # Safety
    ///
    /// `bio` is ready to be submitted, and the caller gives it up.
    #[inline(never)]
    pub(super) unsafe fn submit(&self, bio: *mut bio) {
        // SAFETY: The bio is ours.
        let (start, bytes, marks) = unsafe {
            let (cgroup, bio) = (shim::rcache_bio_cgroup(bio).addr(), &*bio);
            let marks = (bio.bi_opf, bio.bi_ioprio, cgroup);
            (bio.bi_iter.bi_sector, bio.bi_iter.bi_size, marks)
        };
        let end = start.saturating_add(u64::from(bytes) / SECTOR_SIZE as u64);
        let place = {
            let mut convoys = self.0.lock();
            let is_open = |it: &&mut Convoy| it.sequel == (start, marks) && start < it.limit;
            if let Some(convoy) = convoys.iter_mut().flatten().find(is_open) {
                let last = mem::replace(&mut convoy.last, bio);
                match convoy.first.is_null() {
                    true => convoy.first = bio,
                    // SAFETY: By the invariants.
                    false => unsafe { (*last).bi_next = bio },
                }
                convoy.sequel.0 = end;
                return;
            }
            let vacant = convoys.iter_mut().enumerate().find(|(_, it)| it.is_none());
            vacant.map(|(place, vacant)| {
                *vacant = Some(Convoy {
                    sequel: (end, marks),
                    limit: start.saturating_add(MAX_TRANSFER_SECTORS),
                    first: ptr::null_mut(),
                    last: ptr::null_mut(),
                });
                place
            })
        };
        let mut next = bio;
        while !next.is_null() {
            // SAFETY: The bios are ours, and each one's link is taken before it is submitted.
            unsafe {
                let bio = next;
                next = mem::replace(&mut (*bio).bi_next, ptr::null_mut());
                bindings::submit_bio_noacct(bio);
            }
            if let Some(place) = place.filter(|_| next.is_null()) {
                next = self.take_followers(place);
            }
        }
    }

    /// The bios that have joined the caller's convoy. If there are none, it ends.
    fn take_followers(&self, place: usize) -> *mut bio {
        let mut convoys = self.0.lock();
        let Some(own) = convoys.get_mut(place) else {
            return ptr::null_mut();
        };
        own.take_if(|convoy| convoy.first.is_null());
        own.as_mut().map_or(ptr::null_mut(), |convoy| {
            mem::replace(&mut convoy.first, ptr::null_mut())
        })
    }
}
