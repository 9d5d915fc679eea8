// SPDX-License-Identifier: GPL-2.0

//! The engine's background threads.

use super::before;
use crate::mem::{Arc, Boxed};
use crate::sync::atomic::{AtomicBool, Ordering};
use crate::sync::{Event, Latch, Lock};
use crate::{error::Result, platform::Platform, units::Nanos};
use core::{fmt, future::Future};

/// A background thread that sleeps until it is rung.
pub struct Worker<P: Platform> {
    /// Ringing releases and waking acquires, so the thread sees the work that it was rung for.
    woken: AtomicBool,
    wakeup: Event<P>,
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
            woken: AtomicBool::new(false),
            wakeup: Event::default(),
            stopping: AtomicBool::new(false),
            running: Lock::new(None),
        }
    }
}

impl<P: Platform> Worker<P> {
    /// Starts the thread, which is not running. The future that `task` makes ends soon after
    /// [`Worker::is_stopping`] holds.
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
    pub fn wake(&self) {
        if !self.woken.swap(true, Ordering::AcqRel) {
            self.wakeup.notify();
        }
    }

    /// A cheaper ring for hot paths, which writes nothing if a ring is pending. The thread may take
    /// that ring just then and miss the caller's work, so something else must bring it round later.
    #[inline]
    pub fn wake_lazy(&self) {
        if !self.woken.load(Ordering::Relaxed) {
            self.wake();
        }
    }

    /// Sleeps until a ring or the `deadline`. Returns whether it was a ring.
    pub async fn idle(&self, deadline: Option<Nanos>) -> bool {
        let woken = self
            .wakeup
            .until(|| self.woken.swap(false, Ordering::AcqRel));
        before::<P, _>(deadline, woken).await.is_some()
    }

    /// Ends the thread, if it runs, and waits for that.
    pub async fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.wake();
        let running = self.running.lock().take();
        if let Some(running) = running {
            running.ended.wait().await;
        }
    }
}
