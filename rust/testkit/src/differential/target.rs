//! What the jobs read and write: a device, a file, or memory that is swapped.

use std::ffi::CString;
use std::fs::{self, File};
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::{io, ptr};

use anyhow::{Context, Result};

use super::history::{BUFFERED, SPAN};
use super::script::Surface;
use super::system::{control, retry, run, Node, Undo};
use crate::device::{checked, Device};

const MOUNT: &str = "/mnt/differential";
const BYTES: usize = SPAN as usize * 512;

/// The address of the anonymous memory that jobs use in a swap script. The memory keeps its contents across `swapoff`
/// and `swapon`.
pub struct Memory(u64);

impl Memory {
    pub fn new() -> Self {
        let (access, flags) = (
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
        );
        // SAFETY: this makes a new mapping, which is only ever used through `/proc/self/mem`.
        Self(unsafe { libc::mmap(ptr::null_mut(), BYTES, access, flags, -1, 0) } as u64)
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: nothing refers to the mapping.
        unsafe { libc::munmap(self.0 as *mut _, BYTES) };
    }
}

pub struct Target {
    surface: Surface,
    direct: Device,
    buffered: File,
    /// The byte offset of sector 0: the memory's address for swap, and otherwise 0.
    pub base: u64,
    /// The alignment of direct requests, in sectors.
    pub block: u64,
}

/// Runs mkfs or mkswap on `node`, unless `surface` is raw.
pub fn format(surface: Surface, node: &Node) -> Result<()> {
    let program = match surface {
        Surface::Ext4 => "mkfs.ext4 -qF -b 4096 -N 64 -E nodiscard,lazy_journal_init=1",
        // These variables make mkfs.xfs accept a device smaller than 300 MB.
        Surface::Xfs => "TEST_DIR=1 TEST_DEV=1 QA_CHECK_FS=1 mkfs.xfs -qfK -d agcount=2",
        Surface::Btrfs => "mkfs.btrfs -qfK --mixed",
        Surface::Swap => "mkswap -q",
        Surface::Raw => return Ok(()),
    };
    run(&format!("{program} {node}")).map(drop)
}

impl Target {
    /// Mounts `node` or enables swap on it, as `surface` requires, and opens the target. The target must be dropped
    /// before `undo` runs.
    pub fn open(surface: Surface, node: &Node, memory: &Memory, undo: &mut Undo) -> Result<Self> {
        let (source, point) = (CString::new(node.to_string())?, CString::new(MOUNT)?);
        let (mut path, mut block) = (node.path(), 8);
        let open = |path: &Path| File::options().read(true).write(true).open(path);
        if let Some(kind) = surface.file_system() {
            let kind = CString::new(kind)?;
            fs::create_dir_all(MOUNT)?;
            // SAFETY: the calls only read these strings.
            checked(unsafe {
                libc::mount(
                    source.as_ptr(),
                    point.as_ptr(),
                    kind.as_ptr(),
                    0,
                    ptr::null(),
                )
            })
            .context("mounting")?;
            undo.push(move || {
                // SAFETY: as above.
                retry(|| checked(unsafe { libc::umount(point.as_ptr()) })).context("unmounting")
            });
            path = Path::new(MOUNT).join("file");
            if !path.exists() {
                let file = File::create(&path)?;
                file.set_len(BYTES as u64)?;
                file.sync_all()?;
                File::open(MOUNT)?.sync_all()?;
            }
        } else if surface == Surface::Swap {
            // SAFETY: as above.
            checked(unsafe { libc::swapon(source.as_ptr(), 0) }).context("swapon")?;
            undo.push(move || {
                // SAFETY: as above.
                checked(unsafe { libc::swapoff(source.as_ptr()) }).context("swapoff")
            });
            let buffered = open(Path::new("/proc/self/mem"))?;
            let direct = buffered.try_clone()?.into();
            return Ok(Self {
                surface,
                direct,
                buffered,
                base: memory.0,
                block,
            });
        } else {
            block = node.block_bytes()? / 512;
        }
        Ok(Self {
            surface,
            direct: Device::open(&path, true)?,
            buffered: open(&path)?,
            base: 0,
            block,
        })
    }

    /// The descriptor for a request that begins at `sector`.
    pub fn file(&self, sector: u64) -> RawFd {
        match BUFFERED.contains(&sector) {
            true => self.buffered.as_raw_fd(),
            false => self.direct.as_raw_fd(),
        }
    }

    /// Reads with `O_DIRECT`, bypassing the page cache. For swap, reads the memory.
    pub fn read(&self, start: u64, data: &mut [u8]) -> io::Result<()> {
        self.direct.read(self.base / 512 + start, data)
    }

    /// Makes every completed write durable. For swap, pages the memory out instead.
    pub fn flush(&self) -> io::Result<()> {
        match self.surface {
            Surface::Swap => {
                // SAFETY: this advice changes no contents.
                checked(unsafe { libc::madvise(self.base as *mut _, BYTES, libc::MADV_PAGEOUT) })
            }
            _ => self.buffered.sync_all(),
        }
    }

    /// Zeroes `sectors`, or discards them.
    pub fn clear(&self, sectors: &Range<u64>, discards: bool) -> io::Result<()> {
        let mode = match (self.surface, discards) {
            (Surface::Raw, true) => return self.direct.discard(sectors),
            (Surface::Raw, false) => return self.direct.write_zeroes(sectors),
            (_, true) => libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE,
            (_, false) => libc::FALLOC_FL_ZERO_RANGE,
        };
        let [start, length] =
            [sectors.start, sectors.end - sectors.start].map(|count| count as i64 * 512);
        // SAFETY: the call takes no pointers.
        checked(unsafe { libc::fallocate(self.direct.as_raw_fd(), mode, start, length) })
    }

    /// Runs `work` while the file system is frozen.
    pub fn frozen<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        const FIFREEZE: libc::Ioctl = 0xc004_5877;
        const FITHAW: libc::Ioctl = 0xc004_5878;
        anyhow::ensure!(
            self.surface.file_system().is_some(),
            "there is no file system"
        );
        control(&self.buffered, FIFREEZE).context("freezing")?;
        let result = work();
        control(&self.buffered, FITHAW).context("thawing")?;
        result
    }
}
