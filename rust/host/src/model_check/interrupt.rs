// SPDX-License-Identifier: GPL-2.0

//! Requests that move between their submitter, interrupts and workers, as the driver's do.
//!
//! Each interrupt and each turn of a worker is a thread of the checker. The engine's [`TaskState`]
//! decides which of them polls.

use super::ModelCheck;
use crate::Request;
use rcache_engine::platform::ExecContext;
use rcache_engine::sync::Latch;
use rcache_engine::task::{eagerly, Resume, TaskState};
use rcache_engine::{mem, Device, IoResult, Platform};
use shuttle::sync::mpsc::{channel, Sender};
use shuttle::thread;
use std::future::{poll_fn, Future};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::{cell::RefCell, pin::pin, pin::Pin};

type Serving = Pin<Box<dyn Future<Output = (Request, IoResult)> + Send>>;

/// A request on its way.
pub(super) struct Task {
    pub(super) state: TaskState,
    /// The checker knows nothing of this lock, so only the state keeps two pollers apart.
    future: Mutex<Option<Serving>>,
    done: Sender<(Request, IoResult)>,
}

shuttle::thread_local! {
    static POLLED: RefCell<Option<(Arc<Task>, ExecContext)>> = RefCell::new(None);
}

/// The request that this thread is polling, and where.
pub(super) fn polled() -> Option<(Arc<Task>, ExecContext)> {
    POLLED.with(|polled| polled.borrow().clone())
}

impl Task {
    fn run(self: Arc<Self>, exec_context: ExecContext) {
        let waker = Waker::from(self.clone());
        loop {
            self.state.begin_poll();
            POLLED.with(|polled| polled.replace(Some((self.clone(), exec_context))));
            let mut future = self.future.try_lock().expect("two poll at once");
            let serving = future.as_mut().expect("a request is polled after its end");
            let poll = serving.as_mut().poll(&mut Context::from_waker(&waker));
            POLLED.with(RefCell::take);
            if let Poll::Ready(result) = poll {
                *future = None;
                return self.done.send(result).unwrap();
            }
            drop(future);
            match self.state.rest() {
                None => return,
                Some(Resume::InThread) if exec_context != ExecContext::Thread => {
                    return self.resume(Resume::InThread)
                }
                Some(_) => {}
            }
        }
    }

    fn resume(self: Arc<Self>, resume: Resume) {
        thread::spawn(move || match resume {
            Resume::InThread => self.run(ExecContext::Thread),
            Resume::Anywhere => self.run(ExecContext::Completion),
        });
    }
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        if let Some(resume) = self.state.wake() {
            self.resume(resume);
        }
    }
}

/// Submits `request`, and waits for its end.
pub fn serve(
    device: mem::Arc<ModelCheck, Device<ModelCheck>>,
    request: Request,
) -> (Request, IoResult) {
    let serving = async move {
        let result = crate::serve(&device, &request).await;
        (request, result)
    };
    let (done, ended) = channel();
    let task = Task {
        state: TaskState::busy(),
        future: Mutex::new(Some(Box::pin(serving))),
        done,
    };
    Arc::new(task).run(ExecContext::Submitter);
    ended.recv().unwrap()
}

/// Waits for a disk's interrupt, if a request is being polled.
pub(crate) async fn interrupt<P: Platform>() {
    if polled().is_some() {
        let raised = Arc::new(Latch::<ModelCheck>::default());
        let line = raised.clone();
        thread::spawn(move || line.raise());
        eagerly::<P, _>(pin!(raised.wait())).await;
    }
}

/// Moves to a worker, as a future of the platform does before it sleeps.
pub(super) async fn move_to_thread() {
    poll_fn(|context| {
        if ModelCheck::exec_context(context.waker()) == ExecContext::Thread {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
