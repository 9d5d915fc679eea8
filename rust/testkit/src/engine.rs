//! Submits reads and writes through synchronous system calls, Linux AIO or io_uring.

use std::os::fd::RawFd;
use std::time::{Duration, Instant};
use std::{io, mem, ptr};

use clap::ValueEnum;
use io_uring::{opcode, types::Fd, IoUring};

use crate::device::checked;
use crate::workload::Kind;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Interface {
    Sync,
    Aio,
    Uring,
    /// io_uring with `IOPOLL`
    Polled,
}

/// A read, a write, or a write with FUA.
pub struct Transfer<'a> {
    pub file: RawFd,
    pub kind: Kind,
    pub offset: u64,
    pub data: &'a mut [u8],
}

impl Transfer<'_> {
    fn flags(&self) -> i32 {
        libc::RWF_DSYNC * i32::from(self.kind == Kind::Fua)
    }
}

/// The result of a transfer, and its latency from the submission of its batch.
pub type Outcome = (io::Result<()>, Duration);

pub enum Engine {
    Sync,
    Aio(libc::c_ulong),
    Uring(Box<IoUring>),
}

impl Engine {
    /// Creates an engine for batches of up to `depth` transfers.
    pub fn new(interface: Interface, depth: u32) -> io::Result<Self> {
        Ok(match interface {
            Interface::Sync => Self::Sync,
            Interface::Aio => {
                let mut context: libc::c_ulong = 0;
                // SAFETY: the call writes only to `context`.
                checked(unsafe { libc::syscall(libc::SYS_io_setup, depth, &mut context) })?;
                Self::Aio(context)
            }
            Interface::Uring => Self::Uring(IoUring::new(depth)?.into()),
            Interface::Polled => {
                Self::Uring(IoUring::builder().setup_iopoll().build(depth)?.into())
            }
        })
    }

    /// Submits `batch`, in one system call if the interface allows that, and waits for all of its transfers.
    pub fn run(&mut self, batch: &mut [Transfer<'_>]) -> Vec<Outcome> {
        // For each transfer: its index, the bytes moved or a negative errno, and its latency.
        let mut ends = Vec::new();
        let began = Instant::now();
        let mut end = |index: u64, result: i64| ends.push((index, result, began.elapsed()));
        match self {
            Self::Sync => (0..)
                .zip(&mut *batch)
                .for_each(|(index, one)| end(index, run_sync(one))),
            Self::Aio(context) => run_aio(*context, batch, end),
            Self::Uring(ring) => run_uring(ring, batch, end),
        }
        ends.sort();
        let outcome =
            |((_, result, latency), one): ((u64, i64, Duration), &Transfer<'_>)| match result {
                errno @ ..0 => (Err(io::Error::from_raw_os_error(-errno as i32)), latency),
                moved if moved as usize == one.data.len() => (Ok(()), latency),
                _ => (Err(io::ErrorKind::UnexpectedEof.into()), latency),
            };
        ends.into_iter().zip(&*batch).map(outcome).collect()
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if let Self::Aio(context) = self {
            // SAFETY: this engine owns the AIO context, which has no request in flight.
            unsafe { libc::syscall(libc::SYS_io_destroy, *context) };
        }
    }
}

fn negative_errno() -> i64 {
    -i64::from(
        io::Error::last_os_error()
            .raw_os_error()
            .unwrap_or(libc::EIO),
    )
}

fn run_sync(one: &mut Transfer<'_>) -> i64 {
    let vector = libc::iovec {
        iov_base: one.data.as_mut_ptr().cast(),
        iov_len: one.data.len(),
    };
    let call = if one.kind == Kind::Read {
        libc::preadv2
    } else {
        libc::pwritev2
    };
    // SAFETY: the iovec describes `one.data`, which stays borrowed during the call.
    match unsafe { call(one.file, &vector, 1, one.offset as i64, one.flags()) } {
        -1 => negative_errno(),
        moved => moved as i64,
    }
}

fn run_aio(context: libc::c_ulong, batch: &mut [Transfer<'_>], mut end: impl FnMut(u64, i64)) {
    let describe = |(index, one): (u64, &mut Transfer<'_>)| {
        // SAFETY: an `iocb` is all integers.
        let mut request: libc::iocb = unsafe { mem::zeroed() };
        request.aio_data = index;
        request.aio_lio_opcode = (one.kind != Kind::Read).into();
        request.aio_rw_flags = one.flags();
        request.aio_fildes = one.file as u32;
        request.aio_buf = one.data.as_mut_ptr() as u64;
        request.aio_nbytes = one.data.len() as u64;
        request.aio_offset = one.offset as i64;
        request
    };
    let mut requests: Vec<_> = (0..).zip(batch).map(describe).collect();
    let pointers: Vec<_> = requests.iter_mut().map(ptr::from_mut).collect();
    let (mut next, mut pending) = (0, 0);
    while next < pointers.len() {
        let rest = &pointers[next..];
        // SAFETY: the buffers stay borrowed until the loop below has reaped every request.
        match unsafe { libc::syscall(libc::SYS_io_submit, context, rest.len(), rest.as_ptr()) } {
            -1 => {
                end(next as u64, negative_errno());
                next += 1;
            }
            taken => (next, pending) = (next + taken as usize, pending + taken),
        }
    }
    while pending != 0 {
        let (mut events, forever) = ([[0_i64; 4]; 32], ptr::null::<libc::timespec>());
        // SAFETY: the call writes at most 32 `struct io_event`, each of four 64-bit words, which is the size of
        // `events`.
        let count =
            unsafe { libc::syscall(libc::SYS_io_getevents, context, 1, 32, &mut events, forever) };
        assert!(count >= 0 || negative_errno() == -i64::from(libc::EINTR));
        for [index, _, result, _] in &events[..count.max(0) as usize] {
            end(*index as u64, *result);
            pending -= 1;
        }
    }
}

fn run_uring(ring: &mut IoUring, batch: &mut [Transfer<'_>], mut end: impl FnMut(u64, i64)) {
    for (index, one) in (0..).zip(&mut *batch) {
        let (file, data, length) = (Fd(one.file), one.data.as_mut_ptr(), one.data.len() as u32);
        let entry = match one.kind {
            Kind::Read => opcode::Read::new(file, data, length)
                .offset(one.offset)
                .build(),
            _ => opcode::Write::new(file, data, length)
                .offset(one.offset)
                .rw_flags(one.flags())
                .build(),
        };
        // SAFETY: the buffer stays borrowed until the loop below has reaped every request.
        unsafe { ring.submission().push(&entry.user_data(index)) }.expect("the ring holds a batch");
    }
    let mut pending = batch.len();
    while pending != 0 {
        if let Err(error) = ring.submit_and_wait(1) {
            assert_eq!(error.kind(), io::ErrorKind::Interrupted);
        }
        for completion in ring.completion() {
            end(completion.user_data(), completion.result().into());
            pending -= 1;
        }
    }
}
