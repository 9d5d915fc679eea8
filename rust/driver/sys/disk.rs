// SPDX-License-Identifier: GPL-2.0

//! A backing, tier or mirror device, as the engine sees it.

use super::bdev::{self, Bdev, Handle};
use super::bio::{chunks, Batch, BioSet, Flight};
use super::request::{FUA, NO_UNMAP};
use super::task::{may_sleep, plugged};
use super::{paths::Topology, platform::Kernel, reservation, table, Table};
use crate::identity::Identity;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};
use core::{fmt, pin::pin, ptr};
use kernel::sync::{new_mutex, Mutex};
use kernel::{bindings, prelude::*, str::CString};
use rcache_engine::platform::{self, Clear, Direction, Sink};
use rcache_engine::reservation::{Command, Holder as Reserver, Keys, Path, Paths, Type};
use rcache_engine::units::{Extent, MAX_CLEAR_SECTORS, MAX_SECTORS, PAGE_SECTORS, PAGE_SIZE};
use rcache_engine::{Error, IoError, IoResult, Kind, Result};

/// A write as direct I/O sends it, which write-back throttling leaves alone.
const WRITE: u32 = bindings::req_op_REQ_OP_WRITE
    | 1 << bindings::req_flag_bits___REQ_SYNC
    | 1 << bindings::req_flag_bits___REQ_IDLE;
const FLUSH: u32 = WRITE | 1 << bindings::req_flag_bits___REQ_PREFLUSH;

/// What the block layer knows as the holder of a disk's devices.
struct Holder {
    /// The device in use. Storing releases and loading acquires.
    bdev: AtomicPtr<bindings::block_device>,
    /// Whether that device has died. It is cleared after `bdev` has changed, with a release that
    /// I/O acquires, so no I/O goes to a medium that has taken the dead one's place.
    gone: AtomicBool,
}

/// A block device that is claimed exclusively.
///
/// # Invariants
///
/// `holder.bdev` belongs to one of `handles`.
pub(crate) struct Disk {
    /// Every device that has been attached. A dead one stays, since I/O may still be on its way.
    /// Declared before the holder, which has to outlive them.
    handles: Pin<KBox<Mutex<KVec<Handle>>>>,
    holder: KBox<Holder>,
    bios: BioSet,
    /// The largest size seen: a dead device reports none. It orders nothing.
    sectors: AtomicU64,
    block_size: u32,
    writable: bool,
    identity: Identity,
    path: CString,
    topology: Topology,
}

// SAFETY: Files, block devices and bio sets may be used and released from any thread.
unsafe impl Send for Disk {}
// SAFETY: As above, and what changes is atomic or locked.
unsafe impl Sync for Disk {}

static BACKING_CALLBACKS: Table<bindings::blk_holder_ops> = table!(blk_holder_ops {
    mark_dead: Some(mark_dead),
});

/// # Safety
///
/// A [`Holder`] holds `bdev`, and the caller passes on `bd_holder_lock`.
unsafe extern "C" fn mark_dead(bdev: *mut bindings::block_device, _surprise: bool) {
    // SAFETY: The lock keeps the claim, and so the holder, from going.
    let holder = unsafe { &*(*bdev).bd_holder.cast::<Holder>() };
    if holder.bdev.load(Acquire) == bdev {
        holder.gone.store(true, Relaxed);
        crate::registry::note_backing_changes();
    }
    // SAFETY: The lock is ours to release.
    unsafe { bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock) };
}

fn c_path(path: &str) -> Result<CString> {
    CString::try_from_fmt(fmt!("{path}")).map_err(|error| match error == ENOMEM {
        true => Error::NO_MEMORY,
        false => Kind::Invalid.because("the path contains a null byte"),
    })
}

fn identify(bdev: &Bdev) -> Identity {
    Identity::find(
        bdev.whole().major_minor(),
        bdev.whole().name(),
        bdev.start(),
    )
}

impl Disk {
    /// Opens a disk to be cached, for reading only if it refuses writes.
    pub(crate) fn open_backing(path: &str) -> Result<Self> {
        match Self::open(path, true, &BACKING_CALLBACKS.0) {
            Err(error) if error.kind == Kind::ReadOnly => {
                Self::open(path, false, &BACKING_CALLBACKS.0)
            }
            result => result,
        }
    }

    /// Opens a tier or a mirror. The engine learns of its death from its errors.
    pub(super) fn open_auxiliary(path: &str) -> Result<Self> {
        let disk = Self::open(path, true, ptr::null())?;
        // It could lead back to the cache that it serves.
        match disk.bdev().is_cache() {
            true => Err(Kind::Invalid.because("a cache cannot be a tier or a mirror")),
            false => Ok(disk),
        }
    }

    fn open(
        path: &str,
        writable: bool,
        callbacks: *const bindings::blk_holder_ops,
    ) -> Result<Self> {
        let path = c_path(path)?;
        let holder = Holder {
            bdev: AtomicPtr::default(),
            gone: AtomicBool::new(false),
        };
        let holder = KBox::new(holder, GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        let handles =
            KBox::pin_init(new_mutex!(KVec::new()), GFP_KERNEL).map_err(|_| Error::NO_MEMORY)?;
        // SAFETY: The holder is dropped after the handle, here and as a field.
        let handle = unsafe { Handle::open(&path, writable, holder.address(), callbacks) }?;
        let bdev = handle.bdev();
        if bdev.is_zoned() {
            return Err(Kind::Unsupported.because("zoned disks are not supported"));
        }
        if bdev.block_size() as usize > PAGE_SIZE {
            return Err(Kind::Unsupported.because("blocks above 4 KiB are not supported"));
        }
        if bdev.sectors() == 0 {
            return Err(Kind::NoDevice.because("the disk is empty or not connected"));
        }
        let (sectors, block_size, identity) = (bdev.sectors(), bdev.block_size(), identify(bdev));
        let (bios, topology) = (BioSet::new()?, Topology::of(bdev, &identity));
        holder.attach(&handles, handle)?;
        let sectors = AtomicU64::new(sectors);
        Ok(Self {
            handles,
            holder,
            bios,
            sectors,
            block_size,
            writable,
            identity,
            path,
            topology,
        })
    }

    #[inline]
    pub(super) fn bdev(&self) -> &Bdev {
        // SAFETY: By the invariants.
        unsafe { Bdev::from_raw(self.holder.bdev.load(Acquire)) }
    }

    /// Whether the backing device has vanished, or has lost its medium.
    #[inline]
    pub(crate) fn is_gone(&self) -> bool {
        self.holder.gone.load(Acquire)
    }

    /// Takes note of any growth, and returns the size.
    pub(super) fn follow_growth(&self) -> u64 {
        let now = match self.is_gone() {
            true => 0,
            false => self.bdev().sectors().min(MAX_SECTORS),
        };
        self.sectors.fetch_max(now, Relaxed).max(now)
    }

    /// Goes on with the device at `path`, which has to be the vanished one.
    pub(crate) fn reattach(&self, path: &str) -> Result {
        // A death in the moment of attaching goes unreported.
        if !self.is_gone() && self.bdev().is_live() {
            return Err(Kind::Busy.because("the backing device has not gone"));
        }
        // SAFETY: The holder is dropped after the handles.
        let handle = unsafe {
            Handle::open(
                &c_path(path)?,
                self.writable,
                self.holder.address(),
                &BACKING_CALLBACKS.0,
            )
        }?;
        let (bdev, sectors) = (handle.bdev(), self.sectors.load(Relaxed));
        let wrong = |cause| Err(Kind::WrongMedium.because(cause));
        // A cache that is open cannot vanish, and one that is not could be this very one.
        if bdev.is_cache() || bdev.is_zoned() {
            return wrong("that is another kind of disk");
        }
        if !self.identity.admits(&identify(bdev)) {
            return wrong("that disk has another identity");
        }
        if bdev.block_size() != self.block_size {
            return wrong("that disk has another block size");
        }
        // Without an identity, the size is all that there is to go by.
        if bdev.sectors() < sectors || bdev.sectors() > sectors && !self.identity.is_known() {
            return wrong("that disk has another size");
        }
        self.holder.attach(&self.handles, handle)
    }

    /// Sends the bios that `build` makes, and waits for them.
    ///
    /// The memory that it adds is borrowed for `'a`, and the future waits for the bios even when
    /// it is dropped.
    #[inline]
    async fn submit<'a>(&'a self, flags: u32, build: impl FnOnce(&mut Batch<'_, 'a>)) -> IoResult {
        may_sleep().await;
        if self.is_gone() {
            return Err(IoError::Failed);
        }
        let flight = pin!(Flight::new());
        plugged(|| {
            let bdev = self.bdev().as_ptr();
            // SAFETY: The flight is new, and ends within this borrow of the disk and the memory.
            build(&mut unsafe { Batch::new(flight.as_ref(), &self.bios, bdev, flags) });
        });
        flight.await
    }

    /// Sends commands that move no data, each for at most `most` sectors.
    async fn commands(&self, flags: u32, extent: Extent, most: u64) -> IoResult {
        let most = most.min(MAX_CLEAR_SECTORS);
        self.submit(flags, |batch| {
            chunks(extent, most).for_each(|part| batch.command(part))
        })
        .await
    }
}

impl Holder {
    fn address(&self) -> *mut kernel::ffi::c_void {
        ptr::from_ref(self).cast_mut().cast()
    }

    fn attach(&self, handles: &Mutex<KVec<Handle>>, handle: Handle) -> Result {
        let bdev = handle.bdev().as_ptr();
        let _no_io = super::NoIo::enter();
        handles
            .lock()
            .push(handle, GFP_KERNEL)
            .map_err(|_| Error::NO_MEMORY)?;
        // SAFETY: `handles` keeps the device open. Its lock orders this against `mark_dead`, which
        // has either yet to come, or came after the device stopped being live.
        unsafe {
            bindings::mutex_lock(&raw mut (*bdev).bd_holder_lock);
            self.bdev.store(bdev, Release);
            self.gone.store(!Bdev::from_raw(bdev).is_live(), Release);
            bindings::mutex_unlock(&raw mut (*bdev).bd_holder_lock);
        }
        Ok(())
    }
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
        self.sectors.load(Relaxed)
    }

    #[inline]
    fn is_read_only(&self) -> bool {
        !self.writable
    }

    #[inline]
    fn has_volatile_cache(&self) -> bool {
        self.bdev().has_volatile_cache()
    }

    fn identity(&self) -> platform::Identity {
        self.identity.padded()
    }

    #[inline]
    fn transfer<'a>(
        &'a self,
        direction: Direction,
        pieces: impl FnOnce(Sink<'_, 'a, Kernel>) + Send + 'a,
    ) -> impl core::future::Future<Output = IoResult> + Send + 'a {
        let flags = match direction {
            // Some drivers fail every `REQ_RAHEAD`, which would keep pinned ranges from loading.
            Direction::Read | Direction::ReadAhead => bindings::req_op_REQ_OP_READ,
            Direction::Write { fua: false } => WRITE,
            Direction::Write { fua: true } => WRITE | FUA,
        };
        self.submit(flags, |batch| pieces(&mut |piece| batch.piece(piece)))
    }

    async fn flush(&self) -> IoResult {
        if !self.is_gone() && !self.has_volatile_cache() {
            return Ok(());
        }
        self.submit(FLUSH, |batch| batch.command(Extent::between(0, 0)))
            .await
    }

    async fn clear(&self, how: Clear, extent: Extent) -> IoResult {
        let flags = match how {
            Clear::Discard => {
                return self
                    .commands(bindings::req_op_REQ_OP_DISCARD, extent, u64::MAX)
                    .await
            }
            Clear::Zero => bindings::req_op_REQ_OP_WRITE_ZEROES,
            Clear::ZeroInPlace => bindings::req_op_REQ_OP_WRITE_ZEROES | NO_UNMAP,
        };
        // The limit need not be a whole number of blocks.
        let most = u64::from(self.bdev().max_zeroed_sectors()) / PAGE_SECTORS * PAGE_SECTORS;
        if most != 0 {
            let result = self.commands(flags, extent, most).await;
            // SCSI disks find out that they lack the command by trying it.
            if result.is_ok()
                || result != Err(IoError::Unsupported) && self.bdev().max_zeroed_sectors() != 0
            {
                return result;
            }
        }
        self.submit(WRITE, |batch| batch.zeroes(extent)).await
    }

    async fn paths(&self) -> IoResult<(Paths, Type)> {
        may_sleep().await;
        self.topology.paths(self.bdev())
    }

    async fn reservation_holder(&self, path: Path) -> IoResult<Option<Reserver>> {
        may_sleep().await;
        (self.topology).on_path(self.bdev(), path, reservation::holder)
    }

    async fn registered_keys(&self, path: Path) -> IoResult<Keys> {
        may_sleep().await;
        (self.topology).on_path(self.bdev(), path, reservation::keys)
    }

    async fn reserve(&self, path: Path, command: Command) -> IoResult {
        may_sleep().await;
        (self.topology).on_path(self.bdev(), path, |bdev| reservation::send(bdev, command))
    }
}
