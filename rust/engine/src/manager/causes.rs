// SPDX-License-Identifier: GPL-2.0

//! Records in each device's [`Causes`] why pages were not cached, so that later misses can be attributed to a cause.

use super::{Manager, PoolMember};
use crate::access::{Access, AccessKind, StreamClass};
use crate::curve::{Cause, Causes, Curve};
use crate::store::{IoFlags, Store};
use crate::units::{PageKey, MAX_TRANSFER_PAGES};
use crate::{platform::Platform, pool::Pool, sync::Section};

/// Why `pool` lacks space for a page: memory pressure if that has lowered its limit, and otherwise its configured size.
pub(super) fn shortage<P: Platform>(pool: &Pool<P>) -> Cause {
    let sizes = pool.sizes();
    match sizes.limit < sizes.size {
        true => Cause::Pressure,
        false => Cause::Size,
    }
}

/// Why `access` did not add the page `key` to the cache, or `None` if nothing prevented it. `io_flag` is `KEEP_READS`
/// for a read and `KEEP_WRITES` for a write.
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
        // The stream bypassed the cache only because it does not fit, so the cause is lack of space.
        _ if stream_class.bypasses() => Some(shortage(&store.pool)),
        _ if !store.keeps(&Section::enter(), key.page(), io_flag) => Some(Cause::Policy),
        _ => None,
    }
}

impl<P: Platform> PoolMember<P> {
    /// Updates the device's miss causes for a read or a write. Must be called before `curve` observes the same access.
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
    /// Records the cache mode as the cause when a write has invalidated cached pages because the mode does not cache
    /// writes. `explain` cannot do this: a write that finds all its pages cached is recorded as a plain hit, even if it
    /// then invalidates them.
    pub(super) fn explain_invalidation(&mut self, access: &Access) {
        let is_write_sized = access.pages as usize <= MAX_TRANSFER_PAGES;
        if let Some(member) = self.members.get(access.key.member()) {
            if is_write_sized && !member.store.io_state.flags().has(IoFlags::KEEP_WRITES) {
                (member.causes).written(access.keys(), |_| Some(Cause::Mode));
            }
        }
    }

    /// Replaces each device's miss cause table with an empty one if the pool's size has changed. If the allocation
    /// fails, the old table stays in use until a later attempt succeeds.
    pub(super) fn fit_causes(&mut self, size: u64) {
        for member in self.members.iter_mut() {
            if member.causes.size() != size {
                if let Ok(fitted) = self.causes_backoff.attempt::<P, _>(|| Causes::new(size)) {
                    member.causes = fitted;
                }
            }
        }
    }

    /// The miss causes of `store`, or `None` if the store has left the pool.
    pub(crate) fn causes(&self, store: &Store<P>) -> Option<&Causes<P>> {
        Some(&self.members.get(store.member)?.causes)
    }

    pub(crate) fn restart_causes(&mut self) {
        (self.members.iter_mut()).for_each(|member| member.causes.restart());
    }
}
