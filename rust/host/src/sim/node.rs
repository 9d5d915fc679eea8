// SPDX-License-Identifier: GPL-2.0

//! Simulated machines, which run tasks until they crash.

use super::context::{self, might_sleep, undisturbed, Owner};
use super::{chance, drive, heap, trace, up_to, Sim};
use crate::executor::{self, Sleep, TaskId};
use rcache_engine::sync::Latch;
use rcache_engine::units::MILLISECOND;
use rcache_engine::{Error, Result};
use std::cell::{Cell, RefCell};
use std::future::{poll_fn, Future};
use std::task::{Poll, Waker};
use std::{mem, pin::Pin, rc::Rc};

type Boxed = Pin<Box<dyn Future<Output = ()>>>;

/// One machine, from its boot to its crash. `Node::default()` is the machine on which the scenario's own code runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Node(usize);

#[derive(Default)]
struct State {
    host: usize,
    crashed: bool,
    /// `Some` while the machine is frozen. Holds the wakers of the tasks that have become runnable meanwhile.
    frozen: Option<Vec<Waker>>,
    /// `shortage` is the probability that an allocation fails. `stalls` is the probability that a woken task is
    /// delayed, by up to 5 ms.
    shortage: f64,
    stalls: f64,
    tasks: Vec<TaskId>,
    /// The number of tasks that the engine has started and that have not ended.
    engine_tasks: usize,
}

thread_local! {
    static NODES: RefCell<Vec<State>> = RefCell::default();
}

pub(super) fn reset() {
    NODES.set(vec![State::default()]);
}

pub(super) fn crash_all() {
    (0..NODES.with_borrow(Vec::len)).for_each(|index| Node(index).crash());
}

impl Node {
    /// Boots a machine. Drives identify the machine by `host`, which can be reused after a crash.
    pub fn boot(host: usize) -> Self {
        let state = State {
            host,
            stalls: [0.0, 0.01, 0.1][fastrand::usize(..3)],
            ..State::default()
        };
        NODES.with_borrow_mut(|nodes| {
            nodes.push(state);
            Self(nodes.len() - 1)
        })
    }

    /// The machine of the running task.
    pub fn current() -> Self {
        context::owner().node
    }

    fn with<T>(self, action: impl FnOnce(&mut State) -> T) -> T {
        NODES.with_borrow_mut(|nodes| action(&mut nodes[self.0]))
    }

    /// The host number that was passed to [`Node::boot`].
    pub fn host(self) -> usize {
        self.with(|state| state.host)
    }

    pub(super) fn has_crashed(self) -> bool {
        self.with(|state| state.crashed)
    }

    /// Makes each allocation fail with this probability.
    pub fn set_shortage(self, probability: f64) {
        trace(format_args!("{self:?} fails {probability} of allocations"));
        self.with(|state| state.shortage = probability);
    }

    pub(super) fn has_memory(self) -> bool {
        !chance(self.with(|state| state.shortage))
    }

    /// Runs `future` on this machine.
    pub fn spawn<T: 'static>(self, future: impl Future<Output = T> + 'static) -> Task<T> {
        let task = Task(Rc::new((Latch::default(), Cell::new(None))));
        let shared = task.0.clone();
        let owner = Owner {
            node: self,
            ..Owner::default()
        };
        let future = async move {
            shared.1.set(Some(future.await));
            shared.0.raise();
        };
        start(owner, Box::pin(future));
        task
    }

    /// Crashes the machine: drops all its tasks at their current await points, and closes its drives. Only the
    /// scenario's root future may call this.
    pub fn crash(self) {
        trace(format_args!("{self:?} crashes"));
        let tasks = self.with(|state| {
            state.crashed = true;
            mem::take(&mut state.tasks)
        });
        undisturbed(|| tasks.into_iter().for_each(executor::cancel));
        drive::close_all(self);
    }

    /// Pauses the machine: none of its tasks runs until [`Node::thaw`]. Only the scenario's root future may call this.
    pub fn freeze(self) {
        trace(format_args!("{self:?} freezes"));
        self.with(|state| state.frozen = Some(Vec::new()));
    }

    /// Lets the tasks of a frozen machine run again.
    pub fn thaw(self) {
        trace(format_args!("{self:?} thaws"));
        let wakers = self.with(|state| state.frozen.take());
        wakers.into_iter().flatten().for_each(Waker::wake);
    }

    /// The size in bytes that each of the machine's live allocations would have in the kernel. Pages are not included.
    pub fn allocations(self) -> Vec<usize> {
        let layouts = heap::allocations(self).into_iter().flatten();
        layouts.map(crate::memory::footprint).collect()
    }

    /// Panics if the engine has left any task, allocation or open drive on this machine.
    pub fn assert_no_leak(self) {
        assert_eq!(self.with(|state| state.engine_tasks), 0, "tasks are left");
        assert_eq!(heap::allocations(self), [], "allocations are left");
        assert_eq!(drive::opened_by(self), 0, "drives are still open");
    }
}

/// A handle to a task that the scenario has started with [`Node::spawn`].
pub struct Task<T>(Rc<(Latch<Sim>, Cell<Option<T>>)>);

impl<T> Task<T> {
    /// Whether the task has finished.
    pub fn is_done(&self) -> bool {
        self.0 .0.is_raised()
    }

    /// Waits for the task's result. If the task's machine crashes first, the wait never ends. Only one call can take
    /// the result; a second call panics.
    pub async fn join(&self) -> T {
        self.0 .0.wait().await;
        self.0 .1.take().expect("a task is joined once")
    }
}

fn start(owner: Owner, mut task: Boxed) {
    let mut stall: Option<Sleep> = None;
    let supervised = poll_fn(move |waiter| {
        if stall.is_none() && chance(owner.node.with(|state| state.stalls)) {
            stall = Some(executor::sleep(up_to(5 * MILLISECOND)));
        }
        if let Some(stall) = &mut stall {
            std::task::ready!(Pin::new(stall).poll(waiter));
        }
        stall = None;
        let park = |state: &mut State| {
            state.frozen.as_mut()?.push(waiter.waker().clone());
            Some(())
        };
        match owner.node.with(park) {
            Some(()) => Poll::Pending,
            None => context::as_owner(owner, || task.as_mut().poll(waiter)),
        }
    });
    let id = executor::spawn(Box::pin(supervised));
    owner.node.with(|state| state.tasks.push(id));
}

fn start_engine_task(owner: Owner, task: Boxed) -> Result {
    might_sleep("starting a task or thread");
    if !owner.node.has_memory() {
        return Err(Error::NO_MEMORY);
    }
    owner.node.with(|state| state.engine_tasks += 1);
    let counted = async move {
        task.await;
        owner.node.with(|state| state.engine_tasks -= 1);
    };
    start(owner, Box::pin(counted));
    Ok(())
}

pub(super) fn spawn_work(task: Boxed) -> Result {
    let owner = Owner {
        node: Node::current(),
        ..Owner::default()
    };
    start_engine_task(owner, task)
}

/// A thread of the engine.
pub struct Thread(u64);

impl Thread {
    pub(super) fn start(name: &str, task: Boxed) -> Result<Self> {
        let owner = Owner {
            node: Node::current(),
            thread: fastrand::u64(1..),
            is_destager: name.ends_with("destage"),
        };
        start_engine_task(owner, task).map(|()| Self(owner.thread))
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        might_sleep("joining a thread");
        assert_ne!(context::owner().thread, self.0, "a thread joins itself");
    }
}
