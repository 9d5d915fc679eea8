// SPDX-License-Identifier: GPL-2.0

//! Sends requests' bios to a disk without ever sleeping for it.
//!
//! A bio is tried with `REQ_NOWAIT`. If the disk refuses it, or cannot be trusted with that flag, a worker
//! sends it in the place of the task that made the request, and sleeps as that task would have on the bare
//! disk. Each task has a worker and a list of its own for each kind of bio. So tasks get the disk's tags in
//! turn, one whose cgroup is held back delays no other, and adjacent bios merge under the worker's plug.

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

/// The lists of one CPU. If more tasks than this wait for the disk, some share a list.
const LISTS: usize = 16;

/// Whose bios a list takes: the task's id, and the bios' flags, priority and cgroup.
#[derive(Clone, Copy, PartialEq, Eq)]
struct ListKey {
    task: u32,
    kind: (u32, u16, usize),
}

/// # Invariants
///
/// It owns the unsubmitted bios from `first` along `bi_next` to `last`, unless `first` is null. It has a
/// key from when its work item is queued until that has found it empty.
#[derive(Clone, Copy)]
struct List {
    key: Option<ListKey>,
    first: *mut bio,
    last: *mut bio,
}

#[repr(C)]
struct Sender {
    /// First, so that its callback finds the rest.
    work: Opaque<bindings::work_struct>,
    cpu: UnsafeCell<*const Cpu>,
    index: usize,
}

/// The lists of one CPU.
struct Cpu {
    /// Guards `lists`. A disk may refuse a bio in a hard interrupt, so it is held with those off. Nothing
    /// is locked under it.
    lock: Opaque<bindings::spinlock_t>,
    lists: UnsafeCell<[List; LISTS]>,
    /// The bios that the disk has yet to take. Relaxed: whoever relies on a list takes the lock.
    waiting: AtomicU32,
    senders: [Sender; LISTS],
}

// SAFETY: The lists are locked, any task may submit a bio, and `Sender::cpu` is written only at the start.
unsafe impl Send for Cpu {}
// SAFETY: As above.
unsafe impl Sync for Cpu {}

/// The bios that wait for one disk.
pub(super) struct Backlog {
    /// Declared first, since dropping it waits for the senders.
    workqueue: Workqueue,
    cpus: PerCpu<Kernel, Cpu>,
    pub(super) sent: SectorsSent,
}

/// What it takes to send a refused bio again. It lies in front of the bio.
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
            // SAFETY: Nobody else knows of these yet, and they stay where they are, on the heap.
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

    /// The number and the lists of the CPU that the caller runs on, or did a moment ago.
    #[inline]
    fn local(&self) -> Option<(u32, &Cpu)> {
        let number = shim::rcache_raw_cpu();
        Some((number, self.cpus.iter().nth(number as usize)?))
    }

    /// The bios from this CPU that the disk has yet to take.
    #[inline]
    pub(super) fn waiting(&self) -> u32 {
        self.local().map_or(0, |(_, cpu)| cpu.waiting.load(Relaxed))
    }

    /// Has `bio` sent for `task`. With `may_try`, it is first tried here. It never sleeps.
    ///
    /// # Safety
    ///
    /// `bio` is ready to be submitted, has `marks` and room for a [`Saved`], and the caller gives it up.
    /// `self` stays in place until it has ended. With `may_try`, the caller may submit bios.
    #[inline]
    pub(super) unsafe fn send(&self, bio: *mut bio, attrs: BioAttrs, task: u32, may_try: bool) {
        // SAFETY: By the caller's promise.
        unsafe {
            if !may_try || self.waiting() != 0 {
                let key = ListKey::new(task, (*bio).bi_opf, attrs);
                // A bio must not overtake those of its task that wait, with which it might merge.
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

    /// Gives `bio` to the list of `key`. If there is none, it returns `false`, unless it `must`.
    ///
    /// # Safety
    ///
    /// `bio` is ready to be submitted or has been refused, and the caller gives it up on success.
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
            // SAFETY: The bio is ours, and by the invariants so is the last one.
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
            // SAFETY: The item is initialised. Its list has a bio, which keeps the backlog alive.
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
        // SAFETY: The lock is initialised, and gives the lists to its holder.
        unsafe {
            let flags = shim::rcache_spin_lock_irqsave(self.lock.get());
            let result = action(&mut *self.lists.get());
            shim::rcache_spin_unlock_irqrestore(self.lock.get(), flags);
            result
        }
    }

    /// Takes the bios of a list. If there are none, the list is free for another key.
    fn take(&self, index: usize) -> *mut bio {
        let take = |list: &mut List| {
            list.key = list.key.filter(|_| !list.first.is_null());
            mem::replace(&mut list.first, ptr::null_mut())
        };
        self.with_lists(|lists| lists.get_mut(index).map_or(ptr::null_mut(), take))
    }
}

/// The end of a bio that was sent with `REQ_NOWAIT`.
///
/// # Safety
///
/// `bio` has ended, and [`Backlog::send`] has filled in its [`Saved`].
unsafe extern "C" fn nowait_end_io(bio: *mut bio) {
    // SAFETY: By the caller's promise, and the backlog outlives its bios.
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

/// Makes a refused bio what it was before it was tried. The disk may have split and remapped it.
///
/// # Safety
///
/// `bio` is the caller's, and [`tried`] has passed it on.
unsafe fn restore(bio: *mut bio) {
    // SAFETY: By the caller's promise. A reset leaves the vectors alone.
    unsafe {
        let (saved, private) = (&*saved(bio), (*bio).bi_private);
        let cloned = (*bio).bi_flags & 1 << bindings::BIO_CLONED;
        let was_split = (*bio).bi_iter.bi_size != saved.iter.bi_size;
        bindings::bio_reset(bio, ptr::null_mut(), saved.flags);
        saved.attrs.apply(bio, saved.bdev);
        ((*bio).bi_iter, (*bio).bi_vcnt) = (saved.iter, saved.vectors);
        ((*bio).bi_end_io, (*bio).bi_private) = (saved.end_io, private);
        (*bio).bi_flags |= cloned;
        // The disk may have counted the first try.
        if was_split || Bdev::from_raw(saved.bdev).is_stacked() {
            (*saved.backlog).sent.count(bio);
        }
    }
}

/// # Safety
///
/// `work` is that of a [`Sender`].
unsafe extern "C" fn send_list(work: *mut bindings::work_struct) {
    let _no_io = NoIo::enter();
    // SAFETY: The workqueue is destroyed before the senders are.
    let (cpu, index) = unsafe {
        let sender = &*work.cast::<Sender>();
        (&**sender.cpu.get(), sender.index)
    };
    plugged_if(true, || {
        let mut next = cpu.take(index);
        while !next.is_null() {
            // SAFETY: The bios are ours, and each one's link is taken before it is submitted.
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
