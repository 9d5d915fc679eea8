//! Runs a script once, through rcache or through dm-linear.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use anyhow::{ensure, Context, Result};

use super::history::{History, BUFFERED, DIRECT, SPAN};
use super::job::{lock, Fate, Job, Shared};
use super::layer::{OFFSET, ROOM};
use super::machine::Machine;
use super::script::{Fault, JobOptions, Layer, Script, Step, Surface};
use super::system::{read, retry, sleep, write, Node};
use super::{exceptions, watchdog};
use crate::device::{Buffer, Device};
use crate::dm;
use crate::model::Model;
use crate::workload::{Kind, Operation};

/// Sectors in one read of a check or a copy.
const STRIDE: u64 = 128;
const FLUSH: Operation = Operation {
    kind: Kind::Flush,
    sectors: 0..0,
};

/// The results of a run. A job is identified by the index of its step in the script.
#[derive(Default)]
pub struct Report {
    pub wrong_data: Option<String>,
    pub fates: BTreeMap<usize, Fate>,
    /// The jobs that had not been joined when a step began that may block requests. Their speed is not compared.
    pub held: Vec<usize>,
}

struct Run<'a> {
    script: &'a Script,
    machine: Machine<'a>,
    shared: Arc<Mutex<Shared>>,
    jobs: Vec<(usize, JoinHandle<Result<Fate>>)>,
    /// Copies of the backing device, each with the model that the copy must satisfy.
    snapshots: Vec<(Node, Model)>,
    report: Report,
}

/// Runs `script` through rcache if `caches` is set, and otherwise through dm-linear. An error leaves devices behind, so
/// the guest cannot be used for another run.
pub fn run(script: &Script, caches: bool) -> Result<Report> {
    let layers = [script.below(), script.above()].concat();
    let has_page_cache = layers.contains(&Layer::Loop)
        || layers.contains(&Layer::Nbd)
        || matches!(script.surface(), Surface::Swap | Surface::Btrfs);
    let shared = Shared {
        history: History::new(
            layers.contains(&Layer::Crypt),
            if has_page_cache { 0..SPAN } else { BUFFERED },
        ),
        wrong_data: None,
        fault: None,
    };
    let mut run = Run {
        script,
        machine: Machine::new(script, caches)?,
        shared: Arc::new(shared.into()),
        jobs: Vec::new(),
        snapshots: Vec::new(),
        report: Report::default(),
    };
    run.machine.create_cache(false)?;
    run.machine.open(None, true)?;
    for (index, (line, step)) in script.0.iter().enumerate() {
        run.step(index, step)
            .with_context(|| format!("at \"{line}\""))?;
        watchdog::note_progress();
    }
    run.finish().context("at the end")
}

impl Run<'_> {
    fn step(&mut self, index: usize, step: &Step) -> Result<()> {
        if exceptions::step_holds_requests(step) {
            self.report.held.extend(self.jobs.iter().map(|job| job.0));
        }
        match step {
            Step::Timed
            | Step::Disk(_)
            | Step::Below { .. }
            | Step::Cache { .. }
            | Step::Above { .. }
            | Step::Use { .. } => return Ok(()),
            Step::Job(options) => {
                let (job, options) = (self.job()?, options.clone());
                self.jobs
                    .push((index, thread::spawn(move || job.run(&options))));
                return Ok(());
            }
            Step::Wait | Step::Reopen | Step::Restart { .. } | Step::Replug | Step::Shrink => {
                self.wait()?
            }
            _ => self.let_jobs_advance(),
        }
        match step {
            Step::Set { name, value } => self.set(name, &value.join(" ")),
            Step::Tune {
                name,
                value,
                cache,
                times,
            } => {
                let node = if *cache {
                    &self.machine.cache()?.node
                } else {
                    &self.machine.disk.node
                };
                // Ignore errors: a queue without a scheduler refuses some values.
                (0..*times).for_each(|_| _ = write(node.file("queue").join(name), value));
                Ok(())
            }
            Step::Snapshot => self.snapshot(),
            Step::Freeze => self.freeze(),
            Step::Grow => self.grow(),
            // The kernel abandons a suspend with `EBUSY` if a task, such as an io_uring worker, does not freeze in time.
            Step::Sleep => retry(|| write("/sys/power/state", "freeze")),
            Step::Pressure => self.press_memory(),
            Step::Hotplug => [0, 1]
                .iter()
                .try_for_each(|it| write("/sys/devices/system/cpu/cpu1/online", it)),
            Step::Idle { milliseconds } => {
                sleep(*milliseconds);
                self.wait()
            }
            Step::Fail { what, milliseconds } => self.fail(*what, *milliseconds),
            Step::Crash { power } => self.crash(*power),
            Step::Reopen => self.close().and_then(|()| self.machine.open(None, false)),
            Step::Restart { writes } => self.restart(*writes),
            Step::Replug => self.replug(),
            Step::Shrink => self.shrink(),
            _ => Ok(()),
        }
    }

    fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let value = self.machine.resolve(value);
        let result = self.machine.cache()?.set(name, &value);
        let errno =
            |error: &anyhow::Error| error.downcast_ref().and_then(std::io::Error::raw_os_error);
        match result {
            Err(error)
                if errno(&error).is_some_and(|errno| exceptions::may_refuse(name, errno)) =>
            {
                Ok(())
            }
            result => result,
        }
    }

    fn job(&self) -> Result<Job> {
        Ok(Job {
            shared: self.shared.clone(),
            target: self.machine.target.clone().context("nothing is open")?,
            neighbour: self.machine.neighbour.clone(),
            disk: self.machine.disk.node.clone(),
        })
    }

    fn let_jobs_advance(&self) {
        let goal = watchdog::progress() + 12;
        while watchdog::progress() < goal && !self.jobs.iter().all(|job| job.1.is_finished()) {
            sleep(1);
        }
    }

    fn wait(&mut self) -> Result<()> {
        for (index, job) in self.jobs.drain(..) {
            self.report
                .fates
                .insert(index, job.join().expect("a job has panicked")?);
        }
        Ok(())
    }

    /// Reads back every range that the model has touched, and checks the data. `model` defaults to all completed
    /// writes.
    fn check(&mut self, place: &str, model: Option<Model>) -> Result<()> {
        let (target, mut buffer) = (self.job()?.target, Buffer::default());
        let shared = &mut *lock(&self.shared);
        let model = model.unwrap_or_else(|| shared.history.completed());
        // Read backwards in short requests, because a sequential stream would bypass the tier.
        for start in model.touched(STRIDE).into_iter().rev() {
            let data = buffer.sectors(STRIDE, false);
            data.fill(0xa5);
            target
                .read(start, data)
                .with_context(|| format!("reading sector {start} {place}"))?;
            if let Err(error) = shared.history.check(&model, start, data) {
                shared.wrong_data.get_or_insert(format!("{place}, {error}"));
            }
            watchdog::note_progress();
        }
        Ok(())
    }

    /// Builds the upper layers on `node` instead of the cache, and checks the data. Then sends `writes` writes through
    /// those layers, and flushes.
    fn visit(
        &mut self,
        node: &Node,
        place: &str,
        model: Option<Model>,
        writes: usize,
    ) -> Result<()> {
        self.machine.open(Some(node), false)?;
        self.check(place, model)?;
        if writes != 0 {
            let fate = self.job()?.run(&job(&format!(
                "write=1 --largest=32 --requests={writes} --seed={writes}"
            ))?)?;
            ensure!(fate.errors.is_empty(), "writing {place}: {:?}", fate.errors);
            self.flush()?;
        }
        self.machine.close()
    }

    fn flush(&mut self) -> Result<()> {
        let mut fate = Fate::default();
        ensure!(
            self.job()?.send_alone(FLUSH, &mut fate),
            "a flush fails {:?}",
            fate.errors.values()
        );
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        self.machine.close()?;
        if !exceptions::close_leaves_dirty_data(self.script) {
            lock(&self.shared).history.note_on_disk();
        }
        Ok(())
    }

    fn stop(&mut self, writes: usize) -> Result<()> {
        self.check("before a removal", None)?;
        self.close()?;
        self.machine.remove_cache(false)?;
        self.visit(
            &self.machine.backing.clone(),
            "on the disk after a removal",
            None,
            writes,
        )
    }

    fn restart(&mut self, writes: usize) -> Result<()> {
        self.stop(writes)?;
        self.machine.create_cache(false)?;
        self.machine.open(None, false)?;
        self.check("after a restart", None)
    }

    fn finish(mut self) -> Result<Report> {
        self.wait()?;
        self.stop(0)?;
        for (copy, model) in std::mem::take(&mut self.snapshots) {
            self.visit(&copy, "in a snapshot", Some(model), 0)?;
        }
        self.machine.dismantle()?;
        self.report.wrong_data = lock(&self.shared).wrong_data.take();
        Ok(self.report)
    }

    /// Copies the backing device's contents to a spare disk, which `finish` checks against `model`. The contents begin
    /// at sector `offset` of `source`.
    fn copy(&mut self, source: &Node, offset: u64, model: Model) -> Result<()> {
        let (copy, mut buffer) = (self.machine.spare()?, Buffer::default());
        let (from, to) = (
            Device::open(&source.path(), false)?,
            Device::open(&copy.path(), true)?,
        );
        let sectors = match self.script.surface() {
            Surface::Raw => SPAN + 2 * ROOM,
            _ => self.machine.backing.sectors()?,
        };
        let blank = vec![0; STRIDE as usize * 512];
        for start in (0..sectors).step_by(STRIDE as usize) {
            let data = buffer.sectors(STRIDE.min(sectors - start), false);
            from.read(offset + start, data)?;
            if *data != blank[..data.len()] {
                to.write(start, data)?;
            }
            watchdog::note_progress();
        }
        self.snapshots.push((copy, model));
        Ok(())
    }

    fn snapshot(&mut self) -> Result<()> {
        let volume = self.machine.top_volume()?.clone();
        let mut model = lock(&self.shared).history.flushed();
        if self.script.above().is_empty() && self.script.surface() == Surface::Raw {
            model = lock(&self.shared).history.completed();
            model.excuse(u32::MAX, BUFFERED);
        } else if self.script.above().is_empty() && self.machine.caches {
            // Unlike dm-linear, rcache freezes the file system.
            model = lock(&self.shared).history.completed();
        }
        dm::suspend(&volume.name()?).context("suspending")?;
        let model = self.allow_what_has_begun(model);
        self.copy(&volume.lower, volume.offset, model)?;
        Ok(dm::resume(&volume.name()?)?)
    }

    /// Makes `model` accept the discards and write-zeroes that have begun since it was cloned from the history.
    fn allow_what_has_begun(&self, mut model: Model) -> Model {
        model.allow_as(&lock(&self.shared).history.completed());
        model
    }

    fn freeze(&mut self) -> Result<()> {
        let (target, model) = (self.job()?.target, lock(&self.shared).history.completed());
        // The others end a freeze without a flush if only data has been overwritten.
        if self.script.surface() != Surface::Ext4 {
            self.flush()?;
        }
        let needs_command = exceptions::freeze_goes_unseen(self.script);
        let tell = |run: &mut Self, value| {
            if needs_command {
                run.set("freeze", value)
            } else {
                Ok(())
            }
        };
        tell(self, "1")?;
        target.frozen(|| {
            self.copy(
                &self.machine.backing.clone(),
                0,
                self.allow_what_has_begun(model),
            )
        })?;
        tell(self, "0")
    }

    fn resize(&mut self, sectors: u64) -> Result<()> {
        let volume = self.machine.top_volume()?;
        volume.sectors = sectors;
        volume.restore()?;
        let backing = self.machine.backing.clone();
        self.machine.cache()?.follow(&backing, false)
    }

    fn grow(&mut self) -> Result<()> {
        let sectors = self.machine.backing.sectors()? + 128;
        self.resize(sectors)?;
        let found = Device::open(&self.machine.cache()?.node.path(), false)?.sectors()?;
        ensure!(
            found == sectors,
            "the device has {found} sectors of {sectors}"
        );
        Ok(())
    }

    fn shrink(&mut self) -> Result<()> {
        const LEFT: u64 = 256;
        self.check("before a shrink", None)?;
        self.flush()?;
        self.machine.cache()?.node.drop_buffers()?;
        let volume = self.machine.top_volume()?.clone();
        self.resize(LEFT)?;
        let lower = Device::open(&volume.lower.path(), true)?;
        lower.write_zeroes(&(volume.offset + LEFT..volume.offset + SPAN))?;
        lower.flush()?;
        lock(&self.shared).history.blank(LEFT..SPAN);
        self.resize(volume.sectors)?;
        // Opening the cache makes rcache reread the backing device's size.
        File::open(self.machine.cache()?.node.path())?;
        self.check("after a shrink", None)
    }

    fn replug(&mut self) -> Result<()> {
        ensure!(
            self.machine.backing == self.machine.disk.node,
            "the cache is not on the disk itself"
        );
        self.check("before a replug", None)?;
        self.flush()?;
        self.close()?;
        self.machine.disk.replug()?;
        let node = self.machine.disk.node.clone();
        if self.machine.neighbour == self.machine.backing {
            self.machine.neighbour = node.clone();
        }
        self.machine.backing = node.clone();
        self.visit(&node, "on the unplugged disk", None, 30)?;
        self.machine.cache()?.follow(&node, true)?;
        self.machine.open(None, false)?;
        self.check("after a replug", None)
    }

    fn press_memory(&self) -> Result<()> {
        const LEFT_KIB: i64 = 40 << 10;
        let text = read("/proc/meminfo")?;
        let available = text
            .lines()
            .find_map(|line| line.strip_prefix("MemAvailable:"))
            .context("no MemAvailable")?;
        let kib = available.trim_end_matches("kB").trim().parse::<i64>()? - LEFT_KIB;
        let hog = File::create("/mnt/hog/file")?;
        // SAFETY: the call takes no pointers.
        unsafe { libc::fallocate(hog.as_raw_fd(), 0, 0, kib << 10) };
        self.let_jobs_advance();
        Ok(fs::remove_file("/mnt/hog/file")?)
    }

    fn crash(&mut self, power: bool) -> Result<()> {
        let devices = Vec::from_iter(
            [self.machine.top_volume()?.clone()]
                .into_iter()
                .chain(self.machine.log.clone())
                .chain(self.machine.tier.clone()),
        );
        ensure!(
            !power || devices[0].lower == self.machine.disk.node,
            "the volume is not on the disk itself"
        );
        {
            let shared = &mut *lock(&self.shared);
            (shared.history.has_crashed, shared.fault) = (true, Some(false));
            let may_lose =
                exceptions::may_lose_unflushed_writes(self.script, self.machine.caches, power);
            if !may_lose && self.script.surface() == Surface::Raw {
                shared.history.require_direct_writes(power);
            }
        }
        devices.iter().try_for_each(|device| device.cut_off())?;
        self.wait()?;
        self.machine.close()?;
        self.machine.remove_cache(true)?;
        if power {
            self.machine.cut_power()?;
        }
        devices.iter().try_for_each(|device| device.restore())?;
        lock(&self.shared).history.recover(power);
        lock(&self.shared).fault = None;
        self.machine.create_cache(true)?;
        self.machine.open(None, false)?;
        self.check("after a crash", None)
    }

    fn fail(&mut self, what: Fault, milliseconds: u64) -> Result<()> {
        if let Fault::Log | Fault::Tier = what {
            let member = if what == Fault::Log {
                &self.machine.log
            } else {
                &self.machine.tier
            };
            member.iter().try_for_each(|member| member.cut_off())?;
            sleep(milliseconds);
            member.iter().try_for_each(|member| member.restore())?;
            return self.wait();
        }
        let volume = self
            .machine
            .volumes
            .first()
            .context("there is no volume to fail")?
            .clone();
        let is_buffered = |step: &Step| matches!(step, Step::Job(job) if job.buffered);
        // The sectors whose writes pass through a page cache.
        let at_risk = match self.script.steps().any(is_buffered) {
            _ if !self.machine.buffers.is_empty() => 0..SPAN,
            true => BUFFERED,
            false => 0..0,
        };
        {
            let shared = &mut *lock(&self.shared);
            (shared.history.in_doubt, shared.fault) = (at_risk.clone(), Some(false));
        }
        let from_volume = self
            .script
            .below()
            .into_iter()
            .skip_while(|it| *it != Layer::Volume)
            .skip(1);
        let shifts = from_volume
            .chain(self.script.above())
            .filter(|it| matches!(it, Layer::Volume | Layer::Partition));
        volume.replace(&volume.failing(what, shifts.count() as u64 * OFFSET + 64))?;
        // Send a few writes during the fault, since the script's jobs may have finished already.
        self.job()?.run(&job(
            "write=1 --pattern=stream --largest=16 --requests=4 --seed=0",
        )?)?;
        sleep(milliseconds);
        // Write back the page caches below the loop devices, as the kernel's flusher threads eventually would.
        self.machine
            .buffers
            .iter()
            .rev()
            .try_for_each(Node::drop_buffers)?;
        if what == Fault::Block && at_risk.is_empty() {
            self.wait()?;
            self.await_flush().context("beside one bad block")?;
        }
        volume.restore()?;
        self.wait()?;
        if exceptions::needs_the_operators_flush(what) {
            retry(|| self.machine.cache()?.set("flush", "1"))?;
        }
        self.await_flush()?;
        self.machine
            .buffers
            .iter()
            .rev()
            .try_for_each(Node::drop_buffers)?;
        let shared = &mut *lock(&self.shared);
        shared.history.in_doubt = 0..0;
        // Once a write or a flush has failed, the user has been told of the fault, and writes that a page cache had accepted may
        // be lost.
        if shared.fault.take() == Some(true) {
            shared.history.excuse(at_risk);
        }
        Ok(())
    }

    /// Retries a write-zeroes followed by a flush until both succeed, for about 45 s.
    fn await_flush(&mut self) -> Result<()> {
        let (job, last) = (self.job()?, DIRECT.end - 8..DIRECT.end);
        retry(|| {
            let zero = Operation {
                kind: Kind::Zero,
                sectors: last.clone(),
            };
            ensure!(
                job.send_alone(zero, &mut Fate::default()),
                "a write keeps failing"
            );
            self.flush()
        })
    }
}

fn job(options: &str) -> Result<JobOptions> {
    match format!("job {options}").parse::<Script>()?.0.pop() {
        Some((_, Step::Job(options))) => Ok(options),
        _ => unreachable!("the line is a job"),
    }
}
