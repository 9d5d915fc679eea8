//! Runs a workload on several threads, checks the data that it reads, and records its completed writes in a journal.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use anyhow::{ensure, Context, Result};

use crate::device::{self, Buffer, Device};
use crate::dm;
use crate::engine::{Engine, Interface};
use crate::journal::{self, Event};
use crate::model::{Model, Promise};
use crate::sector::{self, Version};
use crate::workload::{self, parse_weight, Kind, Operation, Workload};

#[derive(clap::Args)]
pub struct Options {
    /// The block device or file to test. It must be blank, or in the state that the journal describes
    device: PathBuf,
    /// The journal to write. An existing file is read and then appended to. May be /dev/stdout
    journal: PathBuf,
    /// Use only this many MiB at the start of the device [default: all]
    #[arg(long, value_name = "MIB")]
    span: Option<u64>,
    /// The size of the largest request
    #[arg(long, value_name = "KIB", default_value_t = 128)]
    largest: u64,
    /// Weights of read, write, fua, flush, zero and discard
    #[arg(long, value_delimiter = ',', value_parser = parse_weight,
          default_value = "read=50,write=46,fua=3,flush=1")]
    mix: Vec<(Kind, usize)>,
    /// Take the requests from this fio I/O log
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Stop after this many requests
    #[arg(long)]
    requests: Option<usize>,
    /// Stop after this many seconds
    #[arg(long)]
    seconds: Option<u64>,
    #[arg(long, default_value_t = 4)]
    threads: usize,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Start buffers 512 bytes past a page boundary
    #[arg(long)]
    askew: bool,
    /// Let requests fail; wrong data is still fatal
    #[arg(long)]
    tolerate_errors: bool,
    /// Add marks with the journal's length to the log of this dm-log-writes device
    #[arg(long, value_name = "NAME")]
    mark: Option<String>,
}

/// Tells the threads to stop. The flag publishes no other data, so relaxed ordering is enough.
static STOP: AtomicBool = AtomicBool::new(false);

extern "C" fn stop(_signal: libc::c_int) {
    STOP.store(true, Relaxed);
}

struct State {
    workload: Workload,
    /// The operation of each thread, from before it starts until its outcome is recorded.
    running: Vec<Option<Operation>>,
    version: Version,
    model: Model,
    journal: File,
    succeeded: BTreeMap<Kind, u64>,
    failed: BTreeMap<Kind, u64>,
}

struct Run<'a> {
    options: &'a Options,
    device: Device,
    state: Mutex<State>,
    operation_ended: Condvar,
}

impl Run<'_> {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("another thread panicked")
    }

    fn record(&self, event: Event) -> Result<()> {
        let mut state = self.state();
        state.journal.write_all(format!("{event}\n").as_bytes())?;
        state.model.apply(&event);
        match &self.options.mark {
            Some(name) if !matches!(event, Event::Completed(..)) => {
                dm::message(name, &format!("mark {}", state.model.events()))
                    .context("marking the log")
            }
            _ => Ok(()),
        }
    }

    /// Takes the next operation for `thread`, waits until no conflicting operation is running, and assigns a version.
    fn claim(&self, thread: usize) -> Option<(Operation, Version)> {
        let mut state = self.state();
        let operation = state.workload.next()?;
        let mut state = self
            .operation_ended
            .wait_while(state, |state| {
                let mut running = state.running.iter().flatten();
                running.any(|other| other.conflicts_with(&operation))
            })
            .expect("another thread panicked");
        state.running[thread] = Some(operation.clone());
        state.version += 1;
        Some((operation, state.version))
    }

    /// Performs `operation`. The outer error is a failed data check, or a failure to record the event. The inner error
    /// is an I/O error from the device.
    fn perform(
        &self,
        operation: &Operation,
        version: Version,
        buffer: &mut Buffer,
        aio: &mut Engine,
    ) -> Result<io::Result<()>> {
        let Operation { kind, sectors } = operation.clone();
        let data = buffer.sectors(sectors.end - sectors.start, self.options.askew);
        match kind {
            Kind::Write | Kind::Fua => sector::fill(sectors.start, version, data),
            Kind::Zero | Kind::Discard => self.record(Event::Zeroing(version, sectors.clone()))?,
            Kind::Read | Kind::Flush => {}
        }
        let events_before = self.state().model.events();
        let outcome = match kind {
            Kind::Read => self.device.read(sectors.start, data),
            Kind::Write => self.device.write(sectors.start, data),
            Kind::Fua => self.device.write_fua(aio, sectors.start, data),
            Kind::Flush => self.device.flush(),
            Kind::Zero => self.device.write_zeroes(&sectors),
            Kind::Discard => self.device.discard(&sectors),
        };
        if outcome.is_ok() {
            match kind {
                Kind::Read => self.state().model.check_all(sectors.start, data)?,
                Kind::Write | Kind::Zero => self.record(Event::Completed(version, sectors))?,
                Kind::Fua => self.record(Event::Durable(version, sectors))?,
                Kind::Flush => self.record(Event::Flushed(events_before))?,
                Kind::Discard => {}
            }
        }
        Ok(outcome)
    }

    fn work(&self, thread: usize) -> Result<()> {
        let (mut buffer, mut aio) = (Buffer::default(), Engine::new(Interface::Aio, 1)?);
        while !STOP.load(Relaxed) {
            let Some((operation, version)) = self.claim(thread) else {
                break;
            };
            let outcome = self.perform(&operation, version, &mut buffer, &mut aio);
            let mut state = self.state();
            state.running[thread] = None;
            self.operation_ended.notify_all();
            let tally = match outcome {
                Ok(Ok(())) => &mut state.succeeded,
                Ok(Err(_)) if self.options.tolerate_errors => &mut state.failed,
                _ => {
                    STOP.store(true, Relaxed);
                    return outcome
                        .and_then(|device_error| Ok(device_error?))
                        .with_context(|| format!("operation {version}: {operation:?}"));
                }
            };
            *tally.entry(operation.kind).or_default() += 1;
        }
        Ok(())
    }
}

fn choose_workload(options: &Options, device: &Device, seed: u64) -> Result<Workload> {
    let workload = match &options.trace {
        Some(path) => workload::trace(path)?,
        None => {
            let span = options.span.map_or(device.sectors(), |mib| Ok(mib << 11))?;
            let block = device.block_sectors();
            ensure!(span >= block, "the device is empty");
            workload::random(seed, &options.mix, span, options.largest * 2, block)
        }
    };
    Ok(Box::new(
        workload.take(options.requests.unwrap_or(usize::MAX)),
    ))
}

pub fn run(options: &Options) -> Result<()> {
    device::on_terminate(stop);
    let history = match options.journal.is_file() {
        true => journal::read(&options.journal)?,
        false => Vec::new(),
    };
    let model = Model::from_events(Promise::Completed, &history);
    let device = Device::open(&options.device, true)?;
    let state = State {
        // Vary the seed, so that a run which continues a journal does not repeat the previous run's requests.
        workload: choose_workload(options, &device, options.seed + history.len() as u64)?,
        running: vec![None; options.threads],
        version: model.newest(),
        model,
        journal: File::options()
            .create(true)
            .append(true)
            .open(&options.journal)?,
        succeeded: BTreeMap::new(),
        failed: BTreeMap::new(),
    };
    let run = &Run {
        options,
        device,
        state: Mutex::new(state),
        operation_ended: Condvar::new(),
    };
    if let Some(seconds) = options.seconds {
        thread::spawn(move || {
            thread::sleep(Duration::from_secs(seconds));
            STOP.store(true, Relaxed);
        });
    }
    thread::scope(|scope| {
        let workers: Vec<_> = (0..options.threads)
            .map(|thread| scope.spawn(move || run.work(thread)))
            .collect();
        workers
            .into_iter()
            .try_for_each(|worker| worker.join().expect("a thread panicked"))
    })?;
    let state = run.state();
    eprintln!("succeeded {:?}, failed {:?}", state.succeeded, state.failed);
    ensure!(
        options.tolerate_errors || !state.succeeded.is_empty(),
        "no request ran"
    );
    Ok(())
}
