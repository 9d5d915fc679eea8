// SPDX-License-Identifier: GPL-2.0

//! The tier's thread: it writes the staged pages, and looks after members that are not healthy.

use super::index::{SlotId, MEMBERS};
use super::{checksum, Condition, Tier, STRIPE};
use crate::control::DiskName;
use crate::mem::{Arc, Vec};
use crate::page::{Frame, List};
use crate::platform::{Direction, Level, Platform};
use crate::remote::{Buffer, Contents, Fault, Remote, HEADER_PAGES};
use crate::task::{unless, yield_now};
use crate::units::{Nanos, MILLISECOND, SECOND};
use crate::Device;

const PROBE_INTERVAL: Nanos = SECOND;
/// Writes and probes may take this many times as long as a read.
const SLACK: u64 = 8;

pub(super) async fn run<P: Platform>(device: Arc<P, Device<P>>) {
    let tier = &device.tier;
    let mut next_probe = 0;
    while !tier.worker.is_stopping() {
        let probe = P::now() >= next_probe;
        let mut wake = None;
        for member in 0..MEMBERS {
            let delay = tier.tend(&device, member, probe).await;
            wake = [wake, delay].into_iter().flatten().min();
        }
        if probe || wake.is_none() {
            next_probe = P::now().saturating_add(PROBE_INTERVAL);
        }
        match tier
            .with(|shared| shared.staged.split(STRIPE))
            .filter(|pages| !pages.is_empty())
        {
            Some(pages) => tier.write(&device, pages).await,
            None => {
                _ = tier
                    .worker
                    .idle(wake.map(|delay| P::now().saturating_add(delay)))
                    .await
            }
        }
        yield_now().await;
    }
}

fn slot_of<P: Platform>(frame: &Frame<P>) -> SlotId {
    SlotId(frame.label() as u32)
}

impl<P: Platform> Tier<P> {
    fn timeout(&self) -> Nanos {
        self.deadline().saturating_mul(SLACK)
    }

    /// Waits until a transfer to `member` is no longer worth waiting for.
    async fn given_up(&self, member: usize) {
        while !self.worker.is_stopping()
            && self.with(|shared| shared.is_healthy(member)) == Some(true)
        {
            self.worker.idle(None).await;
        }
    }

    /// Writes `pages`, one member at a time.
    async fn write(&self, device: &Device<P>, mut pages: List<Frame<P>>) {
        while let Some(first) = pages.pop() {
            let (member, mut group, mut others) =
                (slot_of(&first).member(), List::default(), List::default());
            group.push(first);
            while let Some(page) = pages.pop() {
                if slot_of(&page).member() == member {
                    group.push(page)
                } else {
                    others.push(page)
                }
            }
            self.write_to(device, member, group).await;
            pages = others;
        }
    }

    async fn write_to(&self, device: &Device<P>, member: usize, mut pages: List<Frame<P>>) {
        let count = pages.len() as usize;
        let mut slots = Vec::<P, (SlotId, u32)>::with_capacity(count).unwrap_or_default();
        let mut buffer = Buffer(Vec::with_capacity(count).unwrap_or_default());
        while let Some(mut page) = pages.pop() {
            let (slot, sum) = (slot_of(&page), checksum(&page));
            page.set_label(HEADER_PAGES + slot.index());
            if buffer
                .0
                .push(page)
                .and_then(|()| slots.push((slot, sum)))
                .is_err()
            {
                buffer.0.truncate(slots.len());
                self.with(|shared| shared.index.end_write(slot, None));
            }
        }
        let mut written = false;
        if let Some(remote) = self.healthy_remote(member) {
            let deadline = P::now().saturating_add(self.timeout());
            let write =
                Remote::transfer(&remote, Direction::Write { fua: false }, buffer, deadline);
            match unless(write, self.given_up(member)).await {
                Some(Err(Fault::Io(error))) => {
                    self.fail(
                        device,
                        member,
                        Condition::Failed,
                        format_args!("a write failed ({error:?})"),
                    );
                }
                result => written = result.is_some_and(|result| result.is_ok()),
            }
        }
        self.with(|shared| {
            for (slot, sum) in slots.iter() {
                shared.index.end_write(*slot, written.then_some(*sum));
            }
        });
    }

    /// Looks after one member, and returns how soon it needs that again.
    async fn tend(&self, device: &Device<P>, member: usize, probe: bool) -> Option<Nanos> {
        let condition =
            self.with(|shared| shared.member(member).map(|member| member.condition))??;
        match condition {
            Condition::Healthy => None,
            Condition::Leaving => {
                self.purge(member).await;
                // Reads in flight keep their slots until their deadline.
                (!self.unregister(member)).then_some(10 * MILLISECOND)
            }
            _ if probe && self.revive(device, member, condition).await => None,
            _ => Some(PROBE_INTERVAL),
        }
    }

    /// Closes a member if none of its slots is in use.
    fn unregister(&self, member: usize) -> bool {
        let unused = self.with(|shared| {
            shared
                .index
                .member(member)
                .is_none_or(|slots| slots.used() == 0)
        });
        if unused != Some(true) {
            return false;
        }
        // Its disk is closed before its slots go, which is what `remove` waits for.
        drop(self.reconfigure(|shared| shared.as_mut()?.members.get_mut(member)?.take()));
        drop(self.with(|shared| shared.index.members.get_mut(member)?.take()));
        self.settled.notify();
        true
    }

    /// Probes a failed member, and takes it back if it answers and holds nobody else's data.
    async fn revive(&self, device: &Device<P>, member: usize, condition: Condition) -> bool {
        let Some((remote, _)) = self.remote(member).filter(|(remote, _)| remote.is_quiet()) else {
            return false;
        };
        match Remote::contents(&remote, self.timeout()).await {
            Ok(Contents::Tier) if condition == Condition::Failed => {}
            Ok(Contents::Tier | Contents::Blank) => self.purge(member).await,
            _ => return false,
        }
        if Self::label(&remote, self.timeout()).await.is_err() {
            return false;
        }
        let revived = self.with(|shared| {
            let member = shared
                .member(member)
                .filter(|member| member.condition == condition)?;
            member.condition = Condition::Healthy;
            Some(())
        });
        let revived = revived.flatten().is_some();
        if revived {
            device.log(
                Level::Notice,
                format_args!("tier member {} is back", DiskName::<P>(&remote.disk)),
            );
        }
        revived
    }
}
