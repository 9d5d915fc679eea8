// SPDX-License-Identifier: GPL-2.0

//! Where the running task is, what it may do there, and when others get a turn.

use super::{chance, trace, Node};
use crate::executor;
use rcache_engine::platform::{ExecContext, RawLock};
use rcache_engine::units::{Nanos, MILLISECOND};
use std::{cell::Cell, future::poll_fn, task::Poll, task::Waker};

/// The most tasks on the stack.
const MAX_PREEMPTED: u32 = 3;
/// A preempted task waits no longer than this for a timer.
const MAX_PREEMPTION: Nanos = 2 * MILLISECOND;
/// Far more polls than any scenario needs.
const MAX_STEPS: u64 = 20_000_000;

/// Whose code is running.
#[derive(Clone, Copy, Default)]
pub(super) struct Owner {
    pub(super) node: Node,
    /// The number of the engine's thread; zero for any other task.
    pub(super) thread: u64,
    pub(super) is_destager: bool,
}

#[derive(Default)]
struct Context {
    owner: Cell<Owner>,
    cpus: Cell<usize>,
    cpu: Cell<usize>,
    sections: Cell<u32>,
    locked: Cell<bool>,
    /// Where a request is being polled; `None` is a thread.
    exec_context: Cell<Option<ExecContext>>,
    /// Whether this poll has allowed the next to run in a completion.
    eager: Cell<bool>,
    /// The waker of a task that a submitter has woken, to poll it there.
    lent: Cell<Option<usize>>,
    preempted: Cell<u32>,
    /// The time during which some task was preempted.
    stolen: Cell<Nanos>,
    /// The mean number of chances between two preemptions, and those left until the next.
    period: Cell<u32>,
    countdown: Cell<u32>,
    steps: Cell<u64>,
}

thread_local! {
    static CONTEXT: Context = Context::default();
}

pub(super) fn reset() {
    CONTEXT.with(|context| {
        context.owner.take();
        context.cpus.set(fastrand::usize(1..=4));
        context.cpu.take();
        context.sections.take();
        context.locked.take();
        context.exec_context.take();
        context.eager.take();
        context.lent.take();
        context.preempted.take();
        context.stolen.take();
        context.period.set(8 << fastrand::u32(..8));
        context.countdown.take();
        context.steps.take();
    });
}

pub(super) fn cpus() -> usize {
    CONTEXT.with(|context| context.cpus.get())
}

#[inline]
pub(super) fn cpu() -> usize {
    CONTEXT.with(|context| context.cpu.get())
}

pub(super) fn owner() -> Owner {
    CONTEXT.with(|context| context.owner.get())
}

/// Runs `action` with one field of the context changed.
fn with<F: Copy, T>(field: fn(&Context) -> &Cell<F>, value: F, action: impl FnOnce() -> T) -> T {
    let old = CONTEXT.with(|context| field(context).replace(value));
    let result = action();
    CONTEXT.with(|context| field(context).set(old));
    result
}

pub(super) fn as_owner<T>(owner: Owner, action: impl FnOnce() -> T) -> T {
    with(|context| &context.owner, owner, action)
}

/// Runs `poll` at `exec_context`, and also returns whether the next may run in a completion.
pub(super) fn poll_at<T>(exec_context: ExecContext, poll: impl FnOnce() -> T) -> (T, bool) {
    let exec_context =
        Some(exec_context).filter(|exec_context| *exec_context != ExecContext::Thread);
    with(
        |context| &context.exec_context,
        exec_context,
        || {
            with(
                |context| &context.eager,
                false,
                || (poll(), CONTEXT.with(|context| context.eager.get())),
            )
        },
    )
}

pub(super) fn exec_context() -> ExecContext {
    CONTEXT.with(|context| context.exec_context.get().unwrap_or(ExecContext::Thread))
}

/// Has the next poll of the task of `waker` run as a submitter's, unless another is woken so first.
pub(super) fn lend_exec_context(waker: &Waker) {
    CONTEXT.with(|context| {
        context.check_preemptible("polling another task");
        context.lent.set(Some(waker.data().addr()));
    });
}

pub(super) fn take_lent(waker: &Waker) -> bool {
    let is_own = |context: &Context| context.lent.get() == Some(waker.data().addr());
    CONTEXT.with(|context| is_own(context) && context.lent.take().is_some())
}

pub(super) fn allow_completion() {
    CONTEXT.with(|context| context.eager.set(true));
}

/// Runs `action` with no other task in between.
pub fn undisturbed<T>(action: impl FnOnce() -> T) -> T {
    with(|context| &context.preempted, MAX_PREEMPTED, action)
}

/// The clock, less the preemptions that have ended. A preempted task lies below the others on the
/// stack, so a long request can lose seconds to them, and so can all that wait for it.
pub fn unstolen_time() -> Nanos {
    executor::now() - CONTEXT.with(|context| context.stolen.get())
}

/// Polls any ready task. Each poll takes a little time, so timers fire between any two.
pub(super) fn step() -> bool {
    CONTEXT.with(|context| {
        context.steps.set(context.steps.get() + 1);
        assert!(context.steps.get() < MAX_STEPS, "livelock");
        context.cpu.set(fastrand::usize(..context.cpus.get()));
    });
    let polled = executor::poll_one(|ready| fastrand::usize(..ready));
    if polled {
        executor::advance(fastrand::u64(..4000));
    }
    polled
}

impl Context {
    #[inline]
    fn is_preemptible(&self) -> bool {
        self.sections.get() == 0 && !self.locked.get()
    }

    #[inline]
    fn offer_preemption(&self) {
        if self.is_preemptible() {
            match self.countdown.get().checked_sub(1) {
                Some(left) => self.countdown.set(left),
                None => self.preempt(),
            }
        }
    }

    #[cold]
    fn preempt(&self) {
        self.countdown.set(fastrand::u32(..2 * self.period.get()));
        if self.preempted.get() >= MAX_PREEMPTED || std::thread::panicking() {
            return;
        }
        let (exec_context, eager, began) =
            (self.exec_context.take(), self.eager.get(), executor::now());
        let (deadline, stolen) = (began + MAX_PREEMPTION, self.stolen.get());
        self.preempted.set(self.preempted.get() + 1);
        for _ in 0..1u32 << fastrand::u32(..6) {
            if !step() {
                match executor::next_timer().filter(|next| *next <= deadline && chance(0.5)) {
                    Some(next) => executor::advance(next.saturating_sub(executor::now())),
                    None => break,
                }
            }
        }
        self.preempted.set(self.preempted.get() - 1);
        self.exec_context.set(exec_context);
        self.eager.set(eager);
        let lost = executor::now() - began;
        // This includes the preemptions within it.
        self.stolen.set(stolen + lost);
        if lost > 100 * MILLISECOND {
            trace(format_args!("was preempted for {} ms", lost / MILLISECOND));
        }
    }

    fn check_preemptible(&self, what: &str) {
        let place = match (self.sections.get(), self.locked.get()) {
            _ if std::thread::panicking() => return,
            (0, false) => return,
            (_, true) => "under a spinlock",
            (_, false) => "in a section",
        };
        panic!("{what} {place}");
    }
}

/// Checks that the running task may sleep for `what`, and lets it.
pub(super) fn might_sleep(what: &str) {
    CONTEXT.with(|context| {
        context.check_preemptible(what);
        let exec_context = context
            .exec_context
            .get()
            .filter(|_| !std::thread::panicking());
        assert_eq!(exec_context, None, "{what} outside a thread");
        context.offer_preemption();
    });
}

/// Keeps the running task where it is while others run.
pub(super) fn block() {
    CONTEXT.with(Context::preempt);
}

/// Moves to a thread, as a future of the platform does before it sleeps.
pub(super) async fn sleepable(what: &str) {
    move_unless(what, |_| false).await;
}

/// Moves to a thread unless the task `stays` at its site, and returns where it then is.
pub(super) async fn move_unless(what: &str, stays: impl Fn(ExecContext) -> bool) -> ExecContext {
    poll_fn(move |task| {
        CONTEXT.with(|context| context.check_preemptible(what));
        if exec_context() == ExecContext::Thread || stays(exec_context()) {
            return Poll::Ready(exec_context());
        }
        task.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

/// A section.
pub struct Section(());

impl Section {
    #[inline]
    pub(super) fn enter() -> Self {
        CONTEXT.with(|context| {
            context.offer_preemption();
            context.sections.set(context.sections.get() + 1);
        });
        Self(())
    }
}

impl Drop for Section {
    #[inline]
    fn drop(&mut self) {
        CONTEXT.with(|context| {
            context.sections.set(context.sections.get() - 1);
            context.offer_preemption();
        });
    }
}

/// A spinlock.
pub struct SpinLock(());

// SAFETY: There is one thread, which holds one lock at a time and does not switch tasks meanwhile.
unsafe impl RawLock for SpinLock {
    fn new() -> Self {
        Self(())
    }

    #[inline]
    fn lock(&self) {
        CONTEXT.with(|context| {
            context.offer_preemption();
            let nested = context.locked.replace(true);
            assert!(!nested || std::thread::panicking(), "two spinlocks at once");
        });
    }

    #[inline]
    unsafe fn unlock(&self) {
        CONTEXT.with(|context| {
            context.locked.set(false);
            context.offer_preemption();
        });
    }
}
