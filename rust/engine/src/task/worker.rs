// SPDX-License-Identifier: GPL-2.0

//! The engine's background threads.

use super::before;
use crate::mem::{Arc, Boxed};
use crate::sync::atomic::{AtomicBool, Ordering};
use crate::sync::{Event, Latch, Lock};
use crate::{error::Result, platform::Platform, units::Nanos};
use core::{fmt, future::Future};

/// A background thread that sleeps until it is woken.
pub struct Worker<P: Platform> {
    /// Whether a wake-up is pending. `wake` sets it with release ordering and `idle` clears it with acquire ordering,
    /// so the thread sees the work that it was woken for.
    woken: AtomicBool,
    wakeup: Event<P>,
    /// Asks the thread to exit. Relaxed ordering is enough, because setting it is followed by a `wake`.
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
            woken: AtomicBool::new(false),
            wakeup: Event::default(),
            stopping: AtomicBool::new(false),
            running: Lock::new(None),
        }
    }
}

impl<P: Platform> Worker<P> {
    /// Starts the thread, which must not be running yet. `task` builds the future that the thread runs. That future
    /// must complete soon after [`Worker::is_stopping`] becomes true.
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

    /// Whether the thread has been asked to exit.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    /// Wakes the thread. If the thread is not asleep, its next [`Worker::idle`] returns at once.
    pub fn wake(&self) {
        if !self.woken.swap(true, Ordering::AcqRel) {
            self.wakeup.notify();
        }
    }

    /// A cheaper [`Worker::wake`] for hot paths, which writes nothing if a wake-up is already pending. The thread may
    /// consume that wake-up at the same moment and miss the caller's work, so something else, such as a timer, must
    /// wake the thread again later.
    #[inline]
    pub fn wake_lazy(&self) {
        if !self.woken.load(Ordering::Relaxed) {
            self.wake();
        }
    }

    /// Sleeps until the thread is woken or `deadline` passes. Returns true if it was woken.
    pub async fn idle(&self, deadline: Option<Nanos>) -> bool {
        let woken = self
            .wakeup
            .until(|| self.woken.swap(false, Ordering::AcqRel));
        before::<P, _>(deadline, woken).await.is_some()
    }

    /// Asks the thread to exit, if it is running, and waits until it has done so.
    pub async fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.wake();
        let running = self.running.lock().take();
        if let Some(running) = running {
            running.ended.wait().await;
        }
    }
}
