// SPDX-License-Identifier: GPL-2.0

//! Ways to combine futures, and the threads that run them.

mod cancel;
mod exec_context;
mod io_slots;
mod state;
mod time;
mod worker;

pub use cancel::{run_until, Finally};
pub use exec_context::{
    eagerly, in_thread, leave_completion_if_large, leave_submitter, wake_here, COMPLETION_SECTORS,
};
pub use io_slots::IoSlots;
pub use state::{Resume, TaskState};
pub use time::{before, sleep, yield_now};
pub use worker::Worker;
