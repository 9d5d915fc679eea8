// SPDX-License-Identifier: GPL-2.0

//! Ways to combine futures, and the threads that run them.

use crate::mem::{Arc, Boxed, Vec};
use crate::sync::atomic::{AtomicBool, Ordering};
use crate::sync::{Event, Lock};
use crate::{error::Result, platform::Platform, units::Nanos};
use core::{fmt, future::poll_fn, future::Future, pin::Pin, task::Context, task::Poll};

/// Lets other work run. Afterwards the task is in a context that may sleep.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|context| {
        if core::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Runs both until one ends. Returns the result of `wanted` if that was the one.
pub fn unless<W: Future, O: Future>(wanted: W, other: O) -> Unless<W, O> {
    Unless { wanted, other }
}

/// The future of [`unless`]. An `async fn` would take the room of both futures twice.
pub struct Unless<W, O> {
    wanted: W,
    other: O,
}

impl<W: Future, O: Future> Future for Unless<W, O> {
    type Output = Option<W::Output>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        // SAFETY: Both futures are pinned with `self`, which never moves them.
        let (wanted, other) = unsafe {
            let Self { wanted, other } = self.get_unchecked_mut();
            (Pin::new_unchecked(wanted), Pin::new_unchecked(other))
        };
        match wanted.poll(context) {
            Poll::Ready(value) => Poll::Ready(Some(value)),
            Poll::Pending => other.poll(context).map(|_| None),
        }
    }
}

/// Waits for `duration`.
pub fn sleep<P: Platform>(duration: Nanos) -> impl Future<Output = ()> + Send {
    P::sleep_until(P::now().saturating_add(duration))
}

/// Runs `future` until `deadline`, if there is one.
pub fn before<P: Platform, T>(
    deadline: Option<Nanos>,
    future: impl Future<Output = T>,
) -> impl Future<Output = Option<T>> {
    let timer = async move {
        match deadline {
            Some(deadline) => P::sleep_until(deadline).await,
            None => core::future::pending().await,
        }
    };
    unless(future, timer)
}

/// Room for several futures of one type that run at once within one task.
pub struct Lanes<P: Platform, F>(Vec<P, Option<F>>);

impl<P: Platform, F: Future<Output = ()>> Lanes<P, F> {
    /// Room for `count` futures.
    pub fn new(count: usize) -> Result<Self> {
        Vec::from_fn(count, |_| Ok(None)).map(Self)
    }

    /// The bytes of that room.
    pub fn footprint(&self) -> usize {
        self.0.footprint()
    }

    /// Runs the futures that `next` gives, as many at once as there are lanes, until all have
    /// ended and it has no more.
    pub async fn run(self: Pin<&mut Self>, mut next: impl FnMut() -> Option<F>) {
        // SAFETY: The vector is pinned with `self`, which never moves it.
        let mut lanes = unsafe { self.map_unchecked_mut(|lanes| &mut lanes.0) };
        poll_fn(|context| {
            let (mut running, mut exhausted) = (false, false);
            for mut lane in lanes.as_mut().iter_pinned() {
                loop {
                    if let Some(future) = lane.as_mut().as_pin_mut() {
                        if future.poll(context).is_pending() {
                            running = true;
                            break;
                        }
                        // Its end may have made more work available.
                        exhausted = false;
                    }
                    exhausted = exhausted || !refill(lane.as_mut(), &mut next);
                    if exhausted {
                        break;
                    }
                }
            }
            match running {
                true => Poll::Pending,
                false => Poll::Ready(()),
            }
        })
        .await;
    }
}

/// Puts the next future into `lane`, and returns whether there was one. The future passes through
/// the stack, and this way that room is free again while I/O is submitted.
#[inline(never)]
fn refill<F>(mut lane: Pin<&mut Option<F>>, next: &mut impl FnMut() -> Option<F>) -> bool {
    lane.set(next());
    lane.is_some()
}

/// A flag that is raised once. Raising it releases, and seeing it acquires.
pub struct Latch<P: Platform> {
    raised: AtomicBool,
    event: Event<P>,
}

impl<P: Platform> Default for Latch<P> {
    fn default() -> Self {
        Self {
            raised: AtomicBool::new(false),
            event: Event::default(),
        }
    }
}

impl<P: Platform> Latch<P> {
    /// Raises the flag.
    pub fn raise(&self) {
        self.raised.store(true, Ordering::Release);
        self.event.notify();
    }

    /// Whether it has been raised.
    pub fn is_raised(&self) -> bool {
        self.raised.load(Ordering::Acquire)
    }

    /// Waits until it has.
    pub async fn wait(&self) {
        self.event.until(|| self.is_raised()).await;
    }
}

/// A background thread that sleeps until it is rung.
pub struct Worker<P: Platform> {
    /// Ringing releases and waking acquires, so the thread sees the work that it was rung for.
    rung: AtomicBool,
    bell: Event<P>,
    /// Relaxed, and followed by a ring.
    stopping: AtomicBool,
    running: Lock<P, Option<Running<P>>>,
}

struct Running<P: Platform> {
    _thread: P::Thread,
    ended: Arc<P, Latch<P>>,
}

impl<P: Platform> Default for Worker<P> {
    fn default() -> Self {
        Self {
            rung: AtomicBool::new(false),
            bell: Event::default(),
            stopping: AtomicBool::new(false),
            running: Lock::new(None),
        }
    }
}

impl<P: Platform> Worker<P> {
    /// Starts the thread, which is not running. The future that `task` makes ends soon after [`Worker::is_stopping`] holds.
    pub fn start<F>(&self, name: fmt::Arguments<'_>, task: impl FnOnce() -> F) -> Result
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let task = Boxed::<P, F>::new(task)?;
        self.stopping.store(false, Ordering::Relaxed);
        let ended = Arc::new(Latch::default())?;
        let latch = ended.clone();
        let _thread = P::thread(name, async move {
            task.await;
            latch.raise();
        })?;
        *self.running.lock() = Some(Running { _thread, ended });
        Ok(())
    }

    /// Whether the thread should end.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    /// Wakes the thread, or keeps it from sleeping.
    pub fn ring(&self) {
        if !self.rung.swap(true, Ordering::AcqRel) {
            self.bell.notify();
        }
    }

    /// A ring that writes nothing if one is pending. The thread may then overlook the latest work.
    #[inline]
    pub fn nudge(&self) {
        if !self.rung.load(Ordering::Relaxed) {
            self.ring();
        }
    }

    /// Sleeps until a ring or the `deadline`. Returns whether it was a ring.
    pub async fn idle(&self, deadline: Option<Nanos>) -> bool {
        let rung = self.bell.until(|| self.rung.swap(false, Ordering::AcqRel));
        before::<P, _>(deadline, rung).await.is_some()
    }

    /// Ends the thread, if it runs, and waits for that.
    pub async fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.ring();
        let running = self.running.lock().take();
        if let Some(running) = running {
            running.ended.wait().await;
        }
    }
}

/// Calls a closure when it goes out of scope, which is how a cancelled operation undoes itself.
pub struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}
