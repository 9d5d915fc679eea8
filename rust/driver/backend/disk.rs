// SPDX-License-Identifier: GPL-2.0

//! A backing, tier or mirror device, as the engine sees it.

use super::bio::{chunks, Batch, BioSet, Route, Submission};
use super::bio_attrs::{hints, lend_priority, BioAttrs};
use super::holder::{Callbacks, Holder};
use super::{
    backlog::Backlog, completion::BioCompletion, continuity::Continuity, identity::Identity,
};
use super::{medium, multipath::Topology, stack, watchdog::Watchdog};
use crate::executor::task::{may_sleep, move_unless};
use crate::sys::block::bdev::{self, Bdev, Handle};
use crate::sys::block::request::{is_read, Request, ATOMIC, FUA, NOWAIT, NO_UNMAP};
use crate::sys::block::{partitions, plug::plugged_if, pr};
use crate::sys::{errno, kernel::Kernel, shim};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::{fmt, pin::pin};
use kernel::sync::{new_mutex, Mutex};
use kernel::{bindings, prelude::*, str::CString};
use rcache_engine::platform::{
    self, AllocMode, Clear, Direction, ExecContext, Origin, Request as _, Sink,
};
use rcache_engine::reservation::{Command, Path, Paths, PrHolder, PrKeys, Type};
use rcache_engine::units::{
    Extent, Nanos, MAX_CLEAR_SECTORS, MAX_SECTORS, PAGE_SECTORS, PAGE_SIZE, SECTOR_SIZE,
};
use rcache_engine::{Error, IoError, IoResult, Kind, Result};

const READ: u32 = bindings::req_op_REQ_OP_READ;
const WRITE: u32 = bindings::req_op_REQ_OP_WRITE;
const FLUSH: u32 = WRITE | 1 << bindings::req_flag_bits___REQ_PREFLUSH;

/// A block device that is claimed exclusively.
///
/// # Invariants
///
/// The block device in `holder` is kept open by one of `handles`.
pub(crate) struct Disk {
    /// Every block device that has been attached. One that has died stays open, since I/O to it may still be in
    /// flight. Declared before `holder`, which must outlive the handles.
    handles: Pin<KBox<Mutex<KVec<Handle>>>>,
    pub(crate) holder: KBox<Holder>,
    /// `Some` only for a backing device. Declared before `bios`, because the backlog's workers use that set.
    backlog: Option<Backlog>,
    bios: BioSet,
    watchdog: Watchdog,
    /// The last size seen, kept because a dead or disconnected device reports a size of zero. Relaxed: it
    /// orders no other memory.
    sectors: AtomicU64,
    continuity: Continuity,
    /// Whether the device is open for writing. A backing device whose driver refuses that is open for reading
    /// only.
    writable: bool,
    is_remote: bool,
    identity: Identity,
    path: CString,
    topology: Topology,
}

// SAFETY: Files, block devices and bio sets may be used and released from any thread.
unsafe impl Send for Disk {}
// SAFETY: The reasons for `Send` apply, and every field that changes is atomic or locked.
unsafe impl Sync for Disk {}

fn c_path(path: &str) -> Result<CString> {
    CString::try_from_fmt(fmt!("{path}")).map_err(|error| match error == ENOMEM {
        true => Error::NO_MEMORY,
        false => Kind::Invalid.because("the path contains a null byte"),
    })
}

/// Fails if `bdev` cannot be a tier device or a mirror.
fn check_auxiliary(bdev: &Bdev) -> Result {
    if bdev.is_read_only() {
        return Err(bdev::READ_ONLY);
    }
    // I/O to a cache could lead back to the cache that this device is to serve, and deadlock.
    match bdev.is_cache() {
        true => Err(Kind::Invalid.because("a cache cannot be a tier or a mirror")),
        false => Ok(()),
    }
}

fn identify(bdev: &Bdev) -> Identity {
    Identity::find(
        bdev.whole().major_minor(),
        bdev.whole().name(),
        bdev.start(),
    )
}

impl Disk {
    /// Opens a disk to be cached, and claims it with `callbacks`. If the disk's driver refuses writes, opens it
    /// for reading only.
    pub(crate) fn open_backing(path: &str, callbacks: &'static Callbacks) -> Result<Self> {
        match Self::open(path, true, Some(callbacks)) {
            Err(error) if error.kind == Kind::ReadOnly => Self::open(path, false, Some(callbacks)),
            result => result,
        }
    }

    /// Opens a tier device or a mirror. It gets no holder callbacks: the engine learns from I/O errors that the
    /// device has died.
    pub(crate) fn open_auxiliary(path: &str) -> Result<Self> {
        Self::open(path, true, None)
    }

    fn open(path: &str, writable: bool, callbacks: Option<&'static Callbacks>) -> Result<Self> {
        let path = c_path(path)?;
        let holder = KBox::new(Holder::new(callbacks), GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        let handles =
            KBox::pin_init(new_mutex!(KVec::new()), GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        let ops = holder.callbacks();
        // SAFETY: The holder is dropped after the handle, both as a local variable here and as a field of
        // `Disk`.
        let handle = unsafe { Handle::open(&path, writable, holder.address(), ops) }?;
        let bdev = handle.bdev();
        if callbacks.is_none() {
            check_auxiliary(bdev)?;
        }
        if bdev.is_zoned() {
            return Err(Kind::Unsupported.because("zoned disks are not supported"));
        }
        if bdev.block_size() as usize > PAGE_SIZE {
            return Err(Kind::Unsupported.because("blocks above 4 KiB are not supported"));
        }
        if bdev.sectors() == 0 {
            return Err(Kind::NoDevice.because("the disk is empty or not connected"));
        }
        let (sectors, continuity, identity) =
            (bdev.sectors(), Continuity::new(bdev), identify(bdev));
        let (bios, topology) = (BioSet::new()?, Topology::of(bdev, &identity));
        let is_remote = stack::is_remote(bdev.name());
        let watchdog = Watchdog::new()?;
        let backlog = callbacks.is_some().then(Backlog::new).transpose()?;
        holder.attach(&handles, handle)?;
        let sectors = AtomicU64::new(sectors);
        Ok(Self {
            handles,
            holder,
            backlog,
            bios,
            watchdog,
            sectors,
            continuity,
            writable,
            is_remote,
            identity,
            path,
            topology,
        })
    }

    #[inline]
    pub(crate) fn bdev(&self) -> &Bdev {
        // SAFETY: By the type's invariants, one of `handles` keeps the device open.
        unsafe { Bdev::from_raw(self.holder.bdev()) }
    }

    /// The number of bios in the current CPU's backlog that have not been submitted yet.
    pub(crate) fn backlog(&self) -> u32 {
        self.backlog.as_ref().map_or(0, Backlog::waiting)
    }

    /// Whether the backing device has vanished, or has lost its medium.
    #[inline]
    pub(crate) fn is_gone(&self) -> bool {
        self.holder.is_gone()
    }

    /// Drops the backing device's page cache if only the driver has the device open. The kernel would have
    /// dropped those pages at their reader's last close, had the driver not kept the device open. They would go
    /// stale, because our writes bypass them.
    pub(crate) fn drop_leftover_buffers(&self) {
        if self.bdev().has_one_opener() {
            self.bdev().invalidate();
        }
    }

    /// The device's name in sysfs, such as `sda1`.
    pub(crate) fn kernel_name(&self) -> &str {
        self.bdev().name()
    }

    /// Whether the device has been deleted, or is disconnected and so has a size of zero.
    pub(crate) fn is_absent(&self) -> bool {
        // `is_gone` alone is not enough: a device that dies just while it is being attached is not reported to
        // the holder.
        self.is_gone() || !self.bdev().is_live() || self.bdev().sectors() == 0
    }

    /// Whether the device has no command of ours outstanding.
    pub(crate) fn is_idle(&self) -> bool {
        self.watchdog.is_idle(true) && self.watchdog.is_idle(false)
    }

    /// Switches to the device at `path`, after checking that it is the same disk. Calls `before` once the
    /// checks have passed, just before the switch.
    pub(crate) fn reattach(&self, path: &str, before: impl FnOnce()) -> Result {
        // SAFETY: The holder is dropped after the handles.
        let handle = unsafe {
            Handle::open(
                &c_path(path)?,
                self.writable,
                self.holder.address(),
                self.holder.callbacks(),
            )
        }?;
        let (bdev, sectors) = (handle.bdev(), self.sectors.load(Relaxed));
        let wrong = |cause| Err(Kind::WrongMedium.because(cause));
        // Refuse any cache. The old backing device cannot have been one, because an open cache cannot vanish,
        // and `path` could name this very cache.
        if bdev.is_cache() || bdev.is_zoned() {
            return wrong("that is another kind of disk");
        }
        if !self.identity.may_be_same_disk(&identify(bdev)) {
            return wrong("that disk has another identity");
        }
        if bdev.block_size() != self.bdev().block_size() {
            return wrong("that disk has another block size");
        }
        // A disk may have grown while it was away. But without an identifier, an equal size is the only sign
        // that it is the same disk.
        if bdev.sectors() < sectors || bdev.sectors() > sectors && !self.identity.is_known() {
            return wrong("that disk has another size");
        }
        before();
        if let Some(backlog) = &self.backlog {
            self.continuity.restart(bdev, &backlog.sent);
        }
        self.holder.attach(&self.handles, handle)
    }

    /// Submits the bios that `build` adds to the batch, and waits for them.
    ///
    /// The memory that `build` adds is borrowed for `'a`. The future waits for the bios even when it is
    /// dropped.
    ///
    /// Only a thread of ours ever sleeps in the submission. Who submits depends on the I/O:
    ///
    /// - A request's bios for the backing device go through the backlog.
    /// - So do the cache's own reads of that device from a thread. One thread issues both idle-priority and
    ///   urgent reads, and must not be blocked by the former.
    /// - All other bios are submitted directly: from a thread, or with `REQ_NOWAIT` from a request's submitter.
    ///   If the disk refuses that try, the task moves to a thread and gets `IoError::Again`.
    #[inline]
    async fn submit<'a>(
        &'a self,
        flags: u32,
        origin: Origin<'a, Kernel>,
        build: impl FnOnce(&mut Batch<'_, 'a>),
    ) -> IoResult {
        let flags = flags | hints(&origin, flags);
        let request = match (origin, &self.backlog) {
            (Origin::Request(request), Some(backlog)) => Some((request, backlog)),
            _ => None,
        };
        let exec_context = move_unless(move |exec_context| match request {
            Some(_) => exec_context != ExecContext::Completion,
            None => {
                exec_context == ExecContext::Submitter
                    && self.bdev().takes_without_waiting(flags, false)
            }
        });
        let exec_context = exec_context.await;
        let in_thread = exec_context == ExecContext::Thread;
        if self.is_gone() {
            return Err(IoError::Failed);
        }
        let status = {
            let _watched = self.watchdog.watch(is_read(flags));
            let _sent = request.and_then(|(request, _)| Some(request.untagged()?.count_sent()));
            let completion = pin!(BioCompletion::new());
            {
                let (attrs, bdev) = (BioAttrs::of(&origin), self.bdev());
                let (submission, nowait) = match (request, &self.backlog) {
                    (Some((request, backlog)), _) => {
                        let may_try = exec_context != ExecContext::Dispatch
                            && bdev.takes_without_waiting(flags, request.is_in_cgroup());
                        (Submission::Backlog(backlog, request.task(), may_try), 0)
                    }
                    (None, Some(backlog)) if in_thread && is_read(flags) => (
                        Submission::Backlog(backlog, 0, bdev.takes_without_waiting(flags, false)),
                        0,
                    ),
                    _ => (Submission::Direct, if in_thread { 0 } else { NOWAIT }),
                };
                let route = Route {
                    set: &self.bios,
                    bdev: bdev.as_ptr(),
                    flags: flags | nowait,
                    attrs,
                    alloc: if in_thread {
                        AllocMode::MaySleep
                    } else {
                        AllocMode::NoWait
                    },
                    submission,
                    sent: self.backlog.as_ref().map(|backlog| &backlog.sent),
                };
                let _priority = in_thread.then(|| lend_priority(attrs.priority));
                // SAFETY: The completion is new, and ends while the disk, the origin and the memory are still
                // borrowed. In `ExecContext::Dispatch`, every bio is left to the backlog's workers.
                let send = || build(&mut unsafe { Batch::new(completion.as_ref(), route) });
                plugged_if(
                    exec_context != ExecContext::Dispatch && !is_one_page(&origin),
                    send,
                );
            }
            completion.await
        };
        if status != errno::STATUS_OK && !in_thread && errno::is_refusal(status) {
            may_sleep().await;
            return Err(IoError::Again);
        }
        errno::from_status(status)
    }

    /// Covers `extent` with commands that carry no data, each for at most `max_sectors` sectors.
    async fn commands(
        &self,
        flags: u32,
        origin: Origin<'_, Kernel>,
        extent: Extent,
        max_sectors: u64,
    ) -> IoResult {
        let max_sectors = max_sectors.min(MAX_CLEAR_SECTORS);
        self.submit(flags, origin, |batch| {
            chunks(extent, max_sectors).for_each(|part| batch.command(part))
        })
        .await
    }
}

/// Whether `origin` is a request for a single page. Its transfer is one small bio, which gains nothing from a
/// plug.
#[inline]
fn is_one_page(origin: &Origin<'_, Kernel>) -> bool {
    matches!(origin, Origin::Request(request) if request.extent().as_page().is_some())
}

impl platform::Disk<Kernel> for Disk {
    fn name(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        out.write_str("/dev")?;
        self.bdev()
            .name()
            .split('!')
            .try_for_each(|part| write!(out, "/{part}"))
    }

    fn is_at(&self, path: &str) -> bool {
        let bdev = self.bdev();
        self.path.to_bytes() == path.as_bytes()
            || path
                .strip_prefix("/dev/")
                .is_some_and(|node| node.split('/').eq(bdev.name().split('!')))
            || c_path(path).and_then(|path| bdev::look_up(&path)) == Ok(bdev.number())
    }

    #[inline]
    fn sectors(&self) -> u64 {
        let last = self.sectors.load(Relaxed);
        match self.bdev().sectors().min(MAX_SECTORS) {
            now if now == last || now == 0 || self.is_gone() => last,
            now => {
                self.sectors.store(now, Relaxed);
                now
            }
        }
    }

    fn block_sectors(&self) -> u64 {
        (u64::from(self.bdev().block_size()) / SECTOR_SIZE as u64).max(1)
    }

    fn check_aux_device(&self, aux_device: &Self, is_replayed: bool) -> Result {
        stack::check_aux_device(self.kernel_name(), aux_device.kernel_name(), is_replayed)
    }

    fn look_for_break(&self) -> Option<&'static str> {
        let backlog = self.backlog.as_ref().filter(|_| !self.is_gone())?;
        (self.continuity).check(self.bdev(), &backlog.sent, || self.watchdog.is_idle(false))
    }

    fn stripe(&self) -> Option<platform::Stripe> {
        self.bdev().stripe()
    }

    fn is_read_only(&self) -> bool {
        self.bdev().is_read_only()
    }

    fn is_frozen(&self) -> bool {
        self.holder.is_frozen()
    }

    fn silence(&self) -> Nanos {
        self.watchdog.silence()
    }

    #[inline]
    fn is_throttled(&self, request: &Request) -> bool {
        // SAFETY: The device is open.
        request.is_in_cgroup() && unsafe { shim::rcache_has_throttle(self.bdev().as_ptr()) }
    }

    fn is_ordinary(&self, request: &Request) -> bool {
        [0, shim::RCACHE_IOPRIO_NORMAL].contains(&request.priority())
            && !(request.is_in_cgroup() && self.bdev().has_cgroup_policy())
    }

    fn drop_buffers(&self) {
        partitions::all(self.bdev()).for_each(|part| part.bdev().invalidate());
    }

    #[inline]
    fn has_volatile_cache(&self) -> bool {
        self.bdev().has_volatile_cache()
    }

    fn medium(&self) -> platform::Medium {
        let disk = self.bdev().whole();
        medium::find(disk.major_minor(), disk.name())
    }

    fn is_remote(&self) -> bool {
        self.is_remote
    }

    fn is_local_ram(&self) -> bool {
        stack::is_local_ram(self.bdev().whole().name())
    }

    fn has_identifier(&self) -> bool {
        self.identity.is_known()
    }

    fn identity(&self) -> platform::Identity {
        self.identity.padded()
    }

    #[inline]
    fn transfer<'a>(
        &'a self,
        direction: Direction,
        origin: Origin<'a, Kernel>,
        pieces: impl FnOnce(Sink<'_, 'a, Kernel>) + Send + 'a,
    ) -> impl core::future::Future<Output = IoResult> + Send + 'a {
        let flags = match direction {
            // Read-ahead gets no `REQ_RAHEAD`: some drivers fail every bio with that flag, which would keep
            // pinned ranges from loading.
            Direction::Read | Direction::ReadAhead => READ,
            Direction::Write { fua: false } => WRITE,
            Direction::Write { fua: true } => WRITE | FUA,
            Direction::AtomicWrite { fua: false } => WRITE | ATOMIC,
            Direction::AtomicWrite { fua: true } => WRITE | ATOMIC | FUA,
        };
        self.submit(flags, origin, |batch| {
            pieces(&mut |piece| batch.piece(piece))
        })
    }

    async fn flush(&self) -> IoResult {
        if !self.is_gone() && !self.has_volatile_cache() {
            return Ok(());
        }
        // Move to a thread, because some disks that accept `REQ_NOWAIT` do not accept it on a flush.
        may_sleep().await;
        self.submit(FLUSH, Origin::Cache, |batch| {
            batch.command(Extent::between(0, 0))
        })
        .await
    }

    async fn clear<'a>(
        &'a self,
        how: Clear,
        origin: Origin<'a, Kernel>,
        extent: Extent,
    ) -> IoResult {
        let flags = match how {
            Clear::Discard => {
                return self
                    .commands(bindings::req_op_REQ_OP_DISCARD, origin, extent, u64::MAX)
                    .await
            }
            Clear::Zero => bindings::req_op_REQ_OP_WRITE_ZEROES,
            Clear::ZeroInPlace => bindings::req_op_REQ_OP_WRITE_ZEROES | NO_UNMAP,
        };
        // Round down to pages, because the device's limit need not be a whole number of blocks.
        let max_sectors = u64::from(self.bdev().max_zeroed_sectors()) / PAGE_SECTORS * PAGE_SECTORS;
        if max_sectors != 0 {
            let result = self.commands(flags, origin, extent, max_sectors).await;
            // A SCSI disk finds out that it lacks the command only by trying it, and then sets its limit to
            // zero. In that case fall back to writing zeroes.
            if result.is_ok()
                || result != Err(IoError::Unsupported) && self.bdev().max_zeroed_sectors() != 0
            {
                return result;
            }
        }
        self.submit(WRITE, origin, |batch| batch.zeroes(extent))
            .await
    }

    async fn paths(&self) -> IoResult<(Paths, Type)> {
        may_sleep().await;
        self.topology.paths(self.bdev())
    }

    async fn reservation_holder(&self, path: Path) -> IoResult<Option<PrHolder>> {
        may_sleep().await;
        (self.topology).on_path(self.bdev(), path, pr::holder)
    }

    async fn registered_keys(&self, path: Path) -> IoResult<PrKeys> {
        may_sleep().await;
        (self.topology).on_path(self.bdev(), path, pr::keys)
    }

    async fn reserve(&self, path: Path, command: Command) -> IoResult {
        may_sleep().await;
        (self.topology).on_path(self.bdev(), path, |bdev| pr::send(bdev, command))
    }
}
