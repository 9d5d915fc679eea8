// SPDX-License-Identifier: GPL-2.0

//! Tells each device's [`Causes`] why pages were not kept.

use super::{Manager, PoolMember};
use crate::access::{Access, AccessKind, StreamClass};
use crate::curve::{Cause, Causes, Curve};
use crate::store::{IoFlags, Store};
use crate::units::{PageKey, MAX_TRANSFER_PAGES};
use crate::{platform::Platform, pool::Pool, sync::Section};

/// Why `pool` has no room for a page.
pub(super) fn shortage<P: Platform>(pool: &Pool<P>) -> Cause {
    let sizes = pool.sizes();
    match sizes.limit < sizes.size {
        true => Cause::Pressure,
        false => Cause::Size,
    }
}

/// Why a page was not kept under `io_flag`, if it was not.
fn refusal<P: Platform>(
    store: &Store<P>,
    key: PageKey,
    io_flag: u16,
    access: &Access,
) -> Option<Cause> {
    let stream_class = access.stream_class;
    match stream_class {
        _ if !store.io_state.flags().has(io_flag) => Some(Cause::Mode),
        StreamClass::CUT_OFF => Some(Cause::Cutoff),
        _ if access.buffered && store.declines_double_caching(io_flag) => Some(Cause::Pressure),
        // A pool with more room would have taken the stream.
        _ if stream_class.bypasses() => Some(shortage(&store.pool)),
        _ if !store.keeps(&Section::enter(), key.page(), io_flag) => Some(Cause::Policy),
        _ => None,
    }
}

impl<P: Platform> PoolMember<P> {
    /// Learns of a read or a write, before the `curve` does.
    #[inline]
    pub(super) fn explain(&mut self, access: &Access, curve: &Curve<P>) {
        let refusal = |key, io_flag| refusal(&self.store, key, io_flag, access);
        match access.kind {
            _ if access.missed == 0 && !access.stream_class.bypasses() => {}
            AccessKind::Read => {
                (self.causes).missed(access, curve, |key| refusal(key, IoFlags::KEEP_READS));
            }
            _ => (self.causes).written(access.keys(), |key| refusal(key, IoFlags::KEEP_WRITES)),
        }
    }
}

impl<P: Platform> Manager<P> {
    /// A write that finds all its pages is recorded as a plain hit, even if it then empties them.
    pub(super) fn explain_invalidation(&mut self, access: &Access) {
        let is_write_sized = access.pages as usize <= MAX_TRANSFER_PAGES;
        if let Some(member) = self.members.get(access.key.member()) {
            if is_write_sized && !member.store.io_state.flags().has(IoFlags::KEEP_WRITES) {
                (member.causes).written(access.keys(), |_| Some(Cause::Mode));
            }
        }
    }

    /// Starts afresh if the size has changed. The old notes serve until there is memory for that.
    pub(super) fn fit_causes(&mut self, size: u64) {
        for member in self.members.iter_mut() {
            if member.causes.size() != size {
                if let Ok(fitted) = self.causes_backoff.attempt::<P, _>(|| Causes::new(size)) {
                    member.causes = fitted;
                }
            }
        }
    }

    /// The causes of the misses of `store`, unless it has left the pool.
    pub(crate) fn causes(&self, store: &Store<P>) -> Option<&Causes<P>> {
        Some(&self.members.get(store.member)?.causes)
    }

    pub(crate) fn restart_causes(&mut self) {
        (self.members.iter_mut()).for_each(|member| member.causes.restart());
    }
}
