// SPDX-License-Identifier: GPL-2.0

//! Submits bios to the backing device without ever putting the caller to sleep.
//!
//! A bio is first tried with `REQ_NOWAIT`. If the disk refuses it, or might sleep despite that flag, the bio
//! goes on a list. A worker submits that list on behalf of the task that made the request, and sleeps as that
//! task would have on the bare disk.
//!
//! Each task gets its own list and worker for each combination of flags, priority and cgroup. So tasks take
//! turns at the disk's tags, a throttled cgroup delays no other, and adjacent bios merge under the worker's
//! plug.

use super::bio_attrs::{lend_priority, BioAttrs};
use super::continuity::SectorsSent;
use crate::sys::block::{bdev::Bdev, plug::plugged_if, request::NOWAIT};
use crate::sys::{errno, kernel::Kernel, memory::NoIo, shim, text::Name, workqueue::Workqueue};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use core::{cell::UnsafeCell, mem, ptr};
use kernel::bindings::{self, bio};
use kernel::types::Opaque;
use rcache_engine::sync::PerCpu;
use rcache_engine::units::hash;
use rcache_engine::Result;

/// The number of lists on each CPU. If more keys than this have bios waiting, some share a list.
const LISTS: usize = 16;

/// Which bios belong on a list: the submitting task's id, and the bios' `bi_opf`, I/O priority and cgroup.
#[derive(Clone, Copy, PartialEq, Eq)]
struct ListKey {
    task: u32,
    kind: (u32, u16, usize),
}

/// Bios that wait for a worker to submit them.
///
/// # Invariants
///
/// Unless `first` is null, the list owns the unsubmitted bios from `first` along `bi_next` to `last`. `key` is
/// `Some` from when the list's work item is queued until that work item finds the list empty.
#[derive(Clone, Copy)]
struct List {
    key: Option<ListKey>,
    first: *mut bio,
    last: *mut bio,
}

/// The work item that submits the bios of list `index` of `cpu`.
#[repr(C)]
struct Sender {
    /// The first field, so that [`send_list`] can cast the work item's address to the `Sender`.
    work: Opaque<bindings::work_struct>,
    cpu: UnsafeCell<*const Cpu>,
    index: usize,
}

/// The lists of one CPU.
struct Cpu {
    /// Guards `lists`. Held with interrupts off, because a disk may refuse a bio in a hard interrupt. No other
    /// lock is taken under this one.
    lock: Opaque<bindings::spinlock_t>,
    lists: UnsafeCell<[List; LISTS]>,
    /// The number of bios that have been put on the lists and not yet submitted. Relaxed: code that relies on a
    /// list's contents takes the lock.
    waiting: AtomicU32,
    senders: [Sender; LISTS],
}

// SAFETY: `lists` is guarded by `lock`, any task may submit a bio, and `Sender::cpu` is written only in
// `Backlog::new`.
unsafe impl Send for Cpu {}
// SAFETY: The reasons for `Send` hold for shared access too.
unsafe impl Sync for Cpu {}

/// The bios that wait to be submitted to one backing device.
pub(super) struct Backlog {
    /// Declared before `cpus`, so that dropping the workqueue waits for the work items before their lists are
    /// freed.
    workqueue: Workqueue,
    cpus: PerCpu<Kernel, Cpu>,
    pub(super) sent: SectorsSent,
}

/// The state of a bio before its try with `REQ_NOWAIT`, kept to submit the bio again if the disk refuses it.
/// Stored in the bio's front padding.
#[repr(C, align(8))]
pub(super) struct Saved {
    backlog: *const Backlog,
    bdev: *mut bindings::block_device,
    attrs: BioAttrs,
    end_io: bindings::bio_end_io_t,
    iter: bindings::bvec_iter,
    flags: u32,
    vectors: u16,
    task: u32,
}

fn saved(bio: *mut bio) -> *mut Saved {
    bio.cast::<Saved>().wrapping_sub(1)
}

impl Backlog {
    pub(super) fn new() -> Result<Self> {
        let (first, last) = (ptr::null_mut(), ptr::null_mut());
        let cpus = PerCpu::new(|| {
            Ok(Cpu {
                lock: Opaque::zeroed(),
                lists: UnsafeCell::new(
                    [List {
                        key: None,
                        first,
                        last,
                    }; LISTS],
                ),
                waiting: AtomicU32::new(0),
                senders: core::array::from_fn(|index| Sender {
                    work: Opaque::zeroed(),
                    cpu: UnsafeCell::new(ptr::null()),
                    index,
                }),
            })
        })?;
        for cpu in cpus.iter() {
            // SAFETY: No other code has seen these locks and work items yet, and they stay in place on the
            // heap.
            unsafe {
                shim::rcache_irq_lock_init(cpu.lock.get());
                for sender in &cpu.senders {
                    sender.cpu.get().write(&**cpu);
                    shim::rcache_init_send_work(sender.work.get(), Some(send_list));
                }
            }
        }
        let workqueue = Workqueue::per_cpu(&Name::of(format_args!("rcache-submit")))?;
        let sent = SectorsSent::new()?;
        Ok(Self {
            workqueue,
            cpus,
            sent,
        })
    }

    /// The number and the lists of the current CPU. The caller may be moved to another CPU at any time, which
    /// does no harm.
    #[inline]
    fn local(&self) -> Option<(u32, &Cpu)> {
        let number = shim::rcache_raw_cpu();
        Some((number, self.cpus.iter().nth(number as usize)?))
    }

    /// The number of bios on the current CPU's lists that have not been submitted yet.
    #[inline]
    pub(super) fn waiting(&self) -> u32 {
        self.local().map_or(0, |(_, cpu)| cpu.waiting.load(Relaxed))
    }

    /// Submits `bio` on behalf of the task whose id is `task`, without sleeping. With `may_try`, the bio is
    /// first tried from the caller with `REQ_NOWAIT`; otherwise it goes straight to a worker.
    ///
    /// # Safety
    ///
    /// `bio` is ready to be submitted, `attrs` have been applied to it, its front padding has room for a
    /// [`Saved`], and the caller gives it up. `self` stays in place until the bio has ended. With `may_try`,
    /// the caller's context allows submitting bios.
    #[inline]
    pub(super) unsafe fn send(&self, bio: *mut bio, attrs: BioAttrs, task: u32, may_try: bool) {
        // SAFETY: The caller gives up a valid bio with room for a `Saved`, and may submit bios if `may_try` is
        // set.
        unsafe {
            if !may_try || self.waiting() != 0 {
                let key = ListKey::new(task, (*bio).bi_opf, attrs);
                // If this key already has a list, append to it: the bio must not overtake waiting bios that it
                // might merge with.
                if self.append(bio, key, !may_try) {
                    return;
                }
            }
            saved(bio).write(Saved {
                backlog: self,
                bdev: (*bio).bi_bdev,
                attrs,
                end_io: (*bio).bi_end_io.replace(nowait_end_io),
                iter: (*bio).bi_iter,
                flags: (*bio).bi_opf,
                vectors: (*bio).bi_vcnt,
                task,
            });
            (*bio).bi_opf |= NOWAIT;
            bindings::submit_bio_noacct(bio);
        }
    }

    /// Appends `bio` to the current CPU's list for `key`, and returns whether it did. If `key` has no list and
    /// `may_create` is set, takes a free list, or else shares one: by preference a list with the same flags,
    /// priority and cgroup.
    ///
    /// # Safety
    ///
    /// `bio` is ready to be submitted, or the disk has refused it. The caller gives the bio up if this returns
    /// `true`.
    #[inline(never)]
    unsafe fn append(&self, bio: *mut bio, key: ListKey, may_create: bool) -> bool {
        let Some((number, cpu)) = self.local() else {
            return false;
        };
        let appended = cpu.with_lists(|lists| {
            let find =
                |suits: &dyn Fn(Option<ListKey>) -> bool| lists.iter().position(|it| suits(it.key));
            let index = find(&|other| other == Some(key)).or_else(|| {
                may_create.then(|| {
                    let shared = (hash(key.task.into()) >> 32) as usize % LISTS;
                    find(&|other| other.is_none())
                        .or_else(|| find(&|other| other.is_some_and(|it| it.kind == key.kind)))
                        .unwrap_or(shared)
                })
            })?;
            let list = lists.get_mut(index)?;
            // SAFETY: The caller has given us `bio`, and by the invariants of `List` we own the list's last bio
            // too.
            unsafe {
                (*bio).bi_next = ptr::null_mut();
                match mem::replace(&mut list.last, bio) {
                    _ if list.first.is_null() => list.first = bio,
                    last => (*last).bi_next = bio,
                }
            }
            cpu.waiting.fetch_add(1, Relaxed);
            let is_new = list.key.is_none();
            list.key = list.key.or(Some(key));
            Some(cpu.senders.get(index).filter(|_| is_new))
        });
        if let Some(Some(sender)) = appended {
            // SAFETY: The work item is initialised. Its list has a bio, and the backlog lives until all its
            // bios have ended.
            unsafe {
                bindings::queue_work_on(number as i32, self.workqueue.as_ptr(), sender.work.get())
            };
        }
        appended.is_some()
    }
}

impl ListKey {
    fn new(task: u32, flags: u32, attrs: BioAttrs) -> Self {
        let kind = (flags, attrs.priority, attrs.cgroup().addr());
        Self { task, kind }
    }
}

impl Cpu {
    fn with_lists<T>(&self, action: impl FnOnce(&mut [List; LISTS]) -> T) -> T {
        // SAFETY: The lock is initialised, and its holder has exclusive access to `lists`.
        unsafe {
            let flags = shim::rcache_spin_lock_irqsave(self.lock.get());
            let result = action(&mut *self.lists.get());
            shim::rcache_spin_unlock_irqrestore(self.lock.get(), flags);
            result
        }
    }

    /// Removes all bios from list `index`, and returns the first. If the list was empty, clears its key so that
    /// another key can use it.
    fn take(&self, index: usize) -> *mut bio {
        let take = |list: &mut List| {
            list.key = list.key.filter(|_| !list.first.is_null());
            mem::replace(&mut list.first, ptr::null_mut())
        };
        self.with_lists(|lists| lists.get_mut(index).map_or(ptr::null_mut(), take))
    }
}

/// The `bi_end_io` of a bio that was tried with `REQ_NOWAIT`. Puts a refused bio on a list, and passes any
/// other to its original `bi_end_io`.
///
/// # Safety
///
/// `bio` has ended, and [`Backlog::send`] has filled in its [`Saved`].
unsafe extern "C" fn nowait_end_io(bio: *mut bio) {
    // SAFETY: The bio has a valid `Saved` in front of it, and the backlog outlives its bios.
    unsafe {
        let saved = &*saved(bio);
        if (*bio).bi_status != errno::STATUS_OK && errno::is_refusal((*bio).bi_status) {
            let key = ListKey::new(saved.task, saved.flags, saved.attrs);
            if (*saved.backlog).append(bio, key, true) {
                return;
            }
        }
        (*bio).bi_end_io = saved.end_io;
        if let Some(end_io) = saved.end_io {
            end_io(bio);
        }
    }
}

/// Resets a refused bio to its state before the try with `REQ_NOWAIT`. The block layer may have split and
/// remapped it since.
///
/// # Safety
///
/// The caller owns `bio`, which [`nowait_end_io`] has put on a list.
unsafe fn restore(bio: *mut bio) {
    // SAFETY: We own the bio, and its `Saved` is filled in. `bio_reset` leaves the bio's vectors alone.
    unsafe {
        let (saved, private) = (&*saved(bio), (*bio).bi_private);
        let cloned = (*bio).bi_flags & 1 << bindings::BIO_CLONED;
        let was_split = (*bio).bi_iter.bi_size != saved.iter.bi_size;
        bindings::bio_reset(bio, ptr::null_mut(), saved.flags);
        saved.attrs.apply(bio, saved.bdev);
        ((*bio).bi_iter, (*bio).bi_vcnt) = (saved.iter, saved.vectors);
        ((*bio).bi_end_io, (*bio).bi_private) = (saved.end_io, private);
        (*bio).bi_flags |= cloned;
        // The disk's statistics may include the first try. Count the sectors again, or the second try would
        // look like somebody else's write.
        if was_split || Bdev::from_raw(saved.bdev).is_stacked() {
            (*saved.backlog).sent.count(bio);
        }
    }
}

/// The work function of a list: submits its bios under one plug, until the list is empty.
///
/// # Safety
///
/// `work` is the work item of a [`Sender`].
unsafe extern "C" fn send_list(work: *mut bindings::work_struct) {
    let _no_io = NoIo::enter();
    // SAFETY: The `Sender` and its `Cpu` are alive, because the workqueue is destroyed before they are.
    let (cpu, index) = unsafe {
        let sender = &*work.cast::<Sender>();
        (&**sender.cpu.get(), sender.index)
    };
    plugged_if(true, || {
        let mut next = cpu.take(index);
        while !next.is_null() {
            // SAFETY: `take` has given us the bios, and each bio's `bi_next` is read before that bio is
            // submitted.
            unsafe {
                let bio = next;
                next = mem::replace(&mut (*bio).bi_next, ptr::null_mut());
                if (*bio).bi_status != errno::STATUS_OK {
                    restore(bio);
                }
                let _priority = lend_priority((*bio).bi_ioprio);
                bindings::submit_bio_noacct(bio);
            }
            cpu.waiting.fetch_sub(1, Relaxed);
            if next.is_null() {
                shim::rcache_cond_resched();
                next = cpu.take(index);
            }
        }
    });
}
