// SPDX-License-Identifier: GPL-2.0

//! Runs tasks on the calling thread, in virtual time.
//!
//! Each thread has its own executor, so a waker or a timer works only on the thread that created it.

use rcache_engine::units::Nanos;
use std::collections::{BTreeMap, VecDeque};
use std::future::{poll_fn, Future};
use std::task::{Context, Poll, RawWaker, RawWakerVTable, Waker};
use std::{cell::RefCell, mem, pin::pin, pin::Pin, ptr};

type Task = Pin<Box<dyn Future<Output = ()>>>;

/// Identifies a task. When a slot's index is reused, the generation changes, so a stale ID matches no task.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct TaskId {
    index: u32,
    generation: u32,
}

/// The ID of the root future, which is the future passed to `block_on`. It has no slot, and once woken it is polled
/// before any other task.
const ROOT: TaskId = TaskId {
    index: u32::MAX,
    generation: 0,
};

#[derive(Default)]
struct Slot {
    generation: u32,
    woken: bool,
    /// The task's future. `None` while the future is being polled, and while the slot is vacant.
    task: Option<Task>,
}

#[derive(Default)]
struct Executor {
    slots: Vec<Slot>,
    vacant: Vec<u32>,
    ready: VecDeque<TaskId>,
    root_woken: bool,
    /// The root future is waiting in [`settle`], and must be polled as soon as no task is ready.
    root_settling: bool,
    now: Nanos,
    /// The task that each timer wakes. The key is the deadline, and a serial number that makes the key unique.
    timers: BTreeMap<(Nanos, u64), TaskId>,
    serial: u64,
}

thread_local! {
    static EXECUTOR: RefCell<Executor> = RefCell::default();
}

/// Runs `action` on this thread's executor. `action` must not poll or drop a task, because the task would call this
/// function again while the executor is still borrowed.
#[inline]
fn with<T>(action: impl FnOnce(&mut Executor) -> T) -> T {
    EXECUTOR.with_borrow_mut(action)
}

impl Executor {
    fn slot(&mut self, id: TaskId) -> Option<&mut Slot> {
        let slot = self.slots.get_mut(id.index as usize)?;
        (slot.generation == id.generation).then_some(slot)
    }

    fn wake(&mut self, id: TaskId) {
        if id == ROOT {
            self.root_woken = true;
        } else if let Some(slot) = self.slot(id) {
            if !mem::replace(&mut slot.woken, true) && slot.task.is_some() {
                self.ready.push_back(id);
            }
        }
    }

    fn vacate(&mut self, id: TaskId) -> Option<Task> {
        let slot = self.slot(id)?;
        slot.generation += 1;
        let task = slot.task.take();
        self.vacant.push(id.index);
        self.ready.retain(|ready| *ready != id);
        task
    }

    fn advance_to(&mut self, time: Nanos) {
        self.now = self.now.max(time);
        while let Some(timer) = self.timers.first_entry() {
            if timer.key().0 > self.now {
                break;
            }
            let id = timer.remove();
            self.wake(id);
        }
    }
}

static VTABLE: RawWakerVTable = {
    fn wake(data: *const ()) {
        with(|executor| executor.wake(TaskId::of(data)));
    }
    RawWakerVTable::new(|data| RawWaker::new(data, &VTABLE), wake, wake, |_| ())
};

impl TaskId {
    fn of(data: *const ()) -> Self {
        Self {
            index: data.addr() as u32,
            generation: (data.addr() >> 32) as u32,
        }
    }

    fn waker(self) -> Waker {
        let data = (self.generation as usize) << 32 | self.index as usize;
        // SAFETY: The data pointer is only a number and is never dereferenced, so the vtable's functions are safe with
        // any value on any thread.
        unsafe { Waker::new(ptr::without_provenance(data), &VTABLE) }
    }
}

/// Adds a task that is ready to run.
pub(crate) fn spawn(task: Task) -> TaskId {
    with(|executor| {
        let index = executor.vacant.pop().unwrap_or_else(|| {
            executor.slots.push(Slot::default());
            executor.slots.len() as u32 - 1
        });
        let slot = &mut executor.slots[index as usize];
        (slot.task, slot.woken) = (Some(task), true);
        let generation = slot.generation;
        executor.ready.push_back(TaskId { index, generation });
        TaskId { index, generation }
    })
}

/// Drops the task `id`, which must not be in the middle of a poll. Does nothing if the task has already ended.
pub(crate) fn cancel(id: TaskId) {
    drop(with(|executor| executor.vacate(id)));
}

/// Polls one ready task. `pick` receives the number of ready tasks, and returns the index of the task to poll. Returns
/// false if no task was ready.
#[inline]
pub(crate) fn poll_one(pick: impl FnOnce(usize) -> usize) -> bool {
    let next = with(|executor| {
        let ready = Some(executor.ready.len()).filter(|ready| *ready != 0)?;
        let id = executor.ready.swap_remove_front(pick(ready))?;
        let slot = executor.slot(id)?;
        slot.woken = false;
        Some((id, slot.task.take()?))
    });
    let Some((id, mut task)) = next else {
        return false;
    };
    match task.as_mut().poll(&mut Context::from_waker(&id.waker())) {
        Poll::Ready(()) => cancel(id),
        Poll::Pending => with(|executor| {
            let slot = &mut executor.slots[id.index as usize];
            slot.task = Some(task);
            if slot.woken {
                executor.ready.push_back(id);
            }
        }),
    }
    true
}

/// Runs `root` to completion, and then drops any remaining tasks. While `root` is pending, `step` is called to poll one
/// task, and returns whether any task was ready. If none was, the virtual clock jumps to the next timer.
pub(crate) fn block_on<T>(root: impl Future<Output = T>, mut step: impl FnMut() -> bool) -> T {
    /// Resets the executor when dropped. After a panic the tasks may be in any state, so they are leaked instead of
    /// dropped.
    struct Reset;

    impl Drop for Reset {
        fn drop(&mut self) {
            let tasks = with(|executor| mem::take(&mut executor.slots));
            match std::thread::panicking() {
                true => mem::forget(tasks),
                false => drop(tasks),
            }
            with(mem::take);
        }
    }

    let (_reset, waker) = (Reset, ROOT.waker());
    let mut root = pin!(root);
    loop {
        if let Poll::Ready(value) = root.as_mut().poll(&mut Context::from_waker(&waker)) {
            return value;
        }
        while !with(|executor| mem::take(&mut executor.root_woken)) {
            if step() {
                continue;
            }
            if with(|executor| mem::take(&mut executor.root_settling)) {
                break;
            }
            let next = next_timer().expect("deadlock: every task waits, and no timer is set");
            with(|executor| executor.advance_to(next));
        }
    }
}

/// Waits until no task is ready to run. The wait itself does not advance the virtual clock. Only the root future may
/// call this.
#[inline]
pub fn settle() -> impl Future<Output = ()> {
    poll_fn(|_| {
        with(|executor| {
            executor.root_settling = !executor.ready.is_empty();
            match executor.root_settling {
                true => Poll::Pending,
                false => Poll::Ready(()),
            }
        })
    })
}

/// The virtual time. It starts at zero.
#[inline]
pub fn now() -> Nanos {
    with(|executor| executor.now)
}

/// Advances the virtual clock by `duration`, and wakes the tasks whose timers have expired.
#[inline]
pub fn advance(duration: Nanos) {
    with(|executor| executor.advance_to(executor.now.saturating_add(duration)));
}

/// The earliest deadline that a task waits for.
pub fn next_timer() -> Option<Nanos> {
    with(|executor| executor.timers.keys().next().map(|(deadline, _)| *deadline))
}

/// Waits for `duration`.
pub fn sleep(duration: Nanos) -> Sleep {
    sleep_until(now().saturating_add(duration))
}

/// Waits until `deadline`.
#[inline]
pub fn sleep_until(deadline: Nanos) -> Sleep {
    let serial = None;
    Sleep { deadline, serial }
}

/// A timer. It always wakes the task that first polled it, even if another task polls it later.
pub struct Sleep {
    deadline: Nanos,
    serial: Option<u64>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        with(|executor| {
            if executor.now >= self.deadline {
                self.serial = None;
                return Poll::Ready(());
            }
            if self.serial.is_none() {
                executor.serial += 1;
                self.serial = Some(executor.serial);
                let key = (self.deadline, executor.serial);
                executor
                    .timers
                    .insert(key, TaskId::of(context.waker().data()));
            }
            Poll::Pending
        })
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(serial) = self.serial {
            with(|executor| executor.timers.remove(&(self.deadline, serial)));
        }
    }
}
