// SPDX-License-Identifier: GPL-2.0

//! Least recently used.

use crate::page::{Page, Queue, Queues};
use crate::platform::Platform;

pub(super) fn touch<P: Platform>(queues: &Queues<P>, page: &Page) {
    if queues.queue_of(page) != Some(Queue::Pinned) {
        queues.move_to(page, Queue::Main);
    }
}
