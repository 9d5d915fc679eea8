//! A job: a thread that submits requests, and records and checks each request in the history.

use std::collections::BTreeMap;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::Result;
use fastrand::Rng;

use super::history::{History, Ticket, BUFFERED, DIRECT};
use super::script::{JobOptions, Pattern};
use super::system::{fresh_name, read, write, Node};
use super::{target::Target, watchdog};
use crate::device::{checked, Buffer, Device};
use crate::engine::{Engine, Transfer};
use crate::sector;
use crate::workload::{self, Kind, Operation, Workload};

/// The state that all jobs of a run share.
pub struct Shared {
    pub history: History,
    /// A description of the first data mismatch.
    pub wrong_data: Option<String>,
    /// `Some` while a fault is injected. The value says whether any but a read has failed since the fault began.
    pub fault: Option<bool>,
}

/// A job's errors and timings.
#[derive(Default)]
pub struct Fate {
    /// For each kind of request, the first error that no injected fault explains.
    pub errors: BTreeMap<Kind, String>,
    /// For each kind, the worst latency.
    pub latencies: BTreeMap<Kind, Duration>,
    pub time: Duration,
}

#[derive(Clone)]
pub struct Job {
    pub shared: Arc<Mutex<Shared>>,
    pub target: Arc<Target>,
    pub neighbour: Node,
    /// The disk to which a cgroup's IOPS limit applies.
    pub disk: Node,
}

pub fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().expect("a job has panicked")
}

impl Job {
    pub fn run(&self, options: &JobOptions) -> Result<Fate> {
        self.join_class(options)?;
        let neighbour = (options.neighbour != 0)
            .then(|| Device::open(&self.neighbour.path(), false))
            .transpose()?;
        let (mut engine, mut rng) = (
            Engine::new(options.engine, options.batch)?,
            Rng::with_seed(options.seed),
        );
        let mut buffers = Vec::from_iter((0..options.batch).map(|_| Buffer::default()));
        let mut operations = self.workload(options).take(options.requests).peekable();
        let (mut fate, began) = (Fate::default(), Instant::now());
        let askew = options.unaligned && self.target.block == 1;
        while operations.peek().is_some() && !lock(&self.shared).history.has_crashed {
            let (mut tickets, mut transfers, mut others) = (Vec::new(), Vec::new(), Vec::new());
            for (buffer, operation) in buffers.iter_mut().zip(&mut operations) {
                let Operation { kind, sectors } = operation.clone();
                let (count, start) = (sectors.end - sectors.start, sectors.start);
                if let Some(device) = neighbour
                    .as_ref()
                    .filter(|_| rng.u32(..100) < options.neighbour)
                {
                    let (offset, data) = (
                        rng.u64(..128) << 12,
                        buffer.sectors(count.clamp(1, 2048).next_multiple_of(8), false),
                    );
                    transfers.push(Transfer {
                        file: device.as_raw_fd(),
                        kind: Kind::Read,
                        offset,
                        data,
                    });
                    tickets.push(None);
                } else if !matches!(kind, Kind::Read | Kind::Write | Kind::Fua) {
                    others.push(operation);
                } else if let Some(ticket) = self.begin(operation) {
                    let (offset, data) =
                        (self.target.base + start * 512, buffer.sectors(count, askew));
                    match kind {
                        // A read that copies nothing must not pass.
                        Kind::Read => data.fill(0xa5),
                        _ => sector::fill(start, ticket.version, data),
                    }
                    transfers.push(Transfer {
                        file: self.target.file(start),
                        kind,
                        offset,
                        data,
                    });
                    tickets.push(Some(ticket));
                }
            }
            let outcomes = engine.run(&mut transfers);
            for ((ticket, transfer), (result, latency)) in
                tickets.into_iter().zip(transfers).zip(outcomes)
            {
                fate.note_latency(transfer.kind, latency);
                self.end(ticket, transfer.kind, result, transfer.data, &mut fate);
            }
            for operation in others {
                _ = self.send_alone(operation, &mut fate);
            }
        }
        fate.time = began.elapsed();
        Ok(fate)
    }

    fn begin(&self, operation: Operation) -> Option<Ticket> {
        lock(&self.shared).history.begin(operation)
    }

    /// Sends a flush, a write-zeroes or a discard synchronously, and returns whether the request succeeded. Returns
    /// `false` without sending the request if it overlaps a modification in flight.
    pub fn send_alone(&self, operation: Operation, fate: &mut Fate) -> bool {
        let Operation { kind, sectors } = operation.clone();
        let (Some(ticket), began) = (self.begin(operation), Instant::now()) else {
            return false;
        };
        let result = match kind {
            Kind::Flush => self.target.flush(),
            _ => self.target.clear(&sectors, kind == Kind::Discard),
        };
        let has_succeeded = result.is_ok();
        fate.note_latency(kind, began.elapsed());
        self.end(Some(ticket), kind, result, &[], fate);
        has_succeeded
    }

    fn end(
        &self,
        ticket: Option<Ticket>,
        kind: Kind,
        result: io::Result<()>,
        data: &[u8],
        fate: &mut Fate,
    ) {
        watchdog::note_progress();
        let shared = &mut *lock(&self.shared);
        if let Some(Err(error)) =
            ticket.map(|ticket| shared.history.end(ticket, result.is_ok(), data))
        {
            shared
                .wrong_data
                .get_or_insert(format!("a read finds that {error}"));
        }
        match (result, &mut shared.fault) {
            (Ok(()), _) => {}
            (Err(error), Some(has_failed)) if error.kind() != io::ErrorKind::Unsupported => {
                *has_failed |= kind != Kind::Read
            }
            (Err(error), _) => _ = fate.errors.entry(kind).or_insert(error.to_string()),
        }
    }

    /// Sets the calling thread's I/O priority and cgroup. The test uses cgroup v1, because v2 has no I/O limits for
    /// single threads.
    fn join_class(&self, options: &JobOptions) -> Result<()> {
        const THIS_THREAD: [i32; 2] = [1, 0];
        const IDLE: i32 = 3 << 13;
        if options.idle {
            // SAFETY: the call takes no pointers.
            checked(unsafe {
                libc::syscall(libc::SYS_ioprio_set, THIS_THREAD[0], THIS_THREAD[1], IDLE)
            })?;
        }
        if let Some(limit) = options.limit {
            let (group, number) = (
                fresh_name("/sys/fs/cgroup/job"),
                read(self.disk.file("dev"))?,
            );
            fs::create_dir(&group)?;
            for direction in ["read", "write"] {
                write(
                    format!("{group}/blkio.throttle.{direction}_iops_device"),
                    format!("{number} {limit}"),
                )?;
            }
            write(format!("{group}/tasks"), 0)?;
        }
        Ok(())
    }

    fn workload(&self, options: &JobOptions) -> Workload {
        let region = if options.buffered { BUFFERED } else { DIRECT };
        let (span, block) = (
            region.end - region.start,
            if options.unaligned {
                self.target.block
            } else {
                8
            },
        );
        let largest = (options.largest * 2).min(span / 2);
        let random = workload::random(options.seed, &options.mix, span, largest, block);
        // A stream's requests all have one size. Streams start at one of only three offsets, so that jobs often
        // overlap.
        let (pattern, size, first) = (
            options.pattern,
            largest.min(1024),
            options.seed % 3 * block * 64,
        );
        let place = move |(index, Operation { kind, sectors }): (u64, Operation)| {
            let start = |count: u64| (first + count * size) % (span - size);
            let sectors = match pattern {
                _ if kind == Kind::Flush => return Operation { kind, sectors },
                Pattern::Random => sectors,
                Pattern::Stream => start(index)..start(index) + size,
                Pattern::Rewrite => start(index / 2)..start(index / 2) + size,
            };
            Operation {
                kind,
                sectors: region.start + sectors.start..region.start + sectors.end,
            }
        };
        Box::new((0..).zip(random).map(place))
    }
}

impl Fate {
    fn note_latency(&mut self, kind: Kind, latency: Duration) {
        let worst = self.latencies.entry(kind).or_default();
        *worst = latency.max(*worst);
    }
}
