// SPDX-License-Identifier: GPL-2.0

//! Ways to combine futures, and the threads that run them.

mod cancel;
mod lanes;
mod site;
mod state;
mod time;
mod worker;

pub use cancel::{run_until, Finally};
pub use lanes::Lanes;
pub use site::{eagerly, in_thread, leave_submitter, make_time_for, wake_here, COMPLETION_SECTORS};
pub use state::{Resume, TaskState};
pub use time::{before, sleep, yield_now};
pub use worker::Worker;
