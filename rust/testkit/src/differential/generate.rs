//! Generates a random script from a seed.

use fastrand::Rng;

/// The cache's sysfs files that a `set` step may write, each with the values to choose from.
const SETTINGS: &[(&str, &[&str])] = &[
    (
        "mode",
        &["writeback", "writethrough", "writearound", "passthrough"],
    ),
    ("size", &["1M", "3M", "16M"]),
    ("size_floor", &["0", "1M"]),
    ("policy", POLICIES),
    ("prefetch", PREFETCH),
    ("sequential_cutoff", &["0", "256K", "auto"]),
    ("dirty_high", &["1", "90"]),
    ("dirty_low", &["0", "50"]),
    ("dirty_expire_ms", &["0", "20", "3600000"]),
    ("dirty_drain_ms", &["0", "20", "auto"]),
    ("write_cache", &["write through", "write back"]),
    ("stall_ms", &["1", "10000"]),
    ("flush", &["1"]),
    ("drop", &["1"]),
    ("verify", &["0 8388608"]),
    ("pin", &["0 262144", "1048576 524288"]),
    ("unpin", &["0 8388608"]),
    ("warm", &["0 4194304"]),
    ("hit_curve", &["0"]),
    ("hotspot_region", &["0", "65536"]),
    ("hotspot_history", &["0", "64"]),
    ("hotspot_trigger", &["1"]),
    ("hotspot_margin", &["0"]),
    ("readahead_max", &["64K", "4M"]),
    ("readahead_streams", &["always", "never"]),
    ("markov_chunk", &["4K", "64K"]),
    ("markov_cluster", &["1", "16"]),
    ("markov_window", &["0", "8"]),
    ("markov_depth", &["1", "64"]),
    ("markov_memory", &["64K"]),
    ("tier_add", &["tier"]),
    ("tier_remove", &["tier"]),
    ("tier_admit", &["all", "reused"]),
    ("tier_cutoff", &["8K", "1M"]),
    ("tier_deadline_ms", &["1", "250"]),
    ("tier_daily_writes", &["0", "1M"]),
    ("mirror_sync", &["write", "flush"]),
];
const POLICIES: &[&str] = &["lru", "s3fifo", "hotspot", "adaptive"];
const PREFETCH: &[&str] = &["off", "sequential", "markov", "both"];
const SCHEDULERS: &[&str] = &["none", "mq-deadline", "mq-deadline", "kyber", "bfq"];
const MIXES: &[&str] = &[
    "read=1",
    "read=1",
    "write=1",
    "read=1,write=1",
    "read=1,write=1",
    "write=1,flush=1",
    "read=1,fua=1",
    "read=10,write=8,fua=1,flush=1",
    "read=8,write=8,fua=1,flush=1,zero=1,discard=1",
    "read=1,write=1,zero=1,discard=1",
];
/// Layers that pass I/O errors up, and work again as soon as the device below them does.
const FORGIVING: &[&str] = &["partition", "volume", "crypt", "loop", "cache"];

pub fn script(seed: u64) -> String {
    let mut draw = Draw {
        rng: Rng::with_seed(seed),
        timed: seed % 3 == 0,
        ..Draw::default()
    };
    draw.stack();
    for _ in 0..draw.rng.u32(1..=3) {
        draw.round();
    }
    draw.lines.iter().map(|line| format!("{line}\n")).collect()
}

/// The script generated so far, and the choices that constrain its later steps.
#[derive(Default)]
struct Draw {
    rng: Rng,
    lines: Vec<String>,
    timed: bool,
    scsi: bool,
    volatile: bool,
    polls: bool,
    below: Vec<&'static str>,
    above: Vec<&'static str>,
    surface: &'static str,
    mirrored: bool,
    tiered: bool,
}

impl Draw {
    fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    fn pick<T: Copy>(&mut self, values: &[T]) -> T {
        values[self.rng.usize(..values.len())]
    }

    /// With a chance of `percent`, appends `prefix` and one of `values` to the last line. Returns whether the option
    /// was chosen.
    fn option(&mut self, percent: u32, prefix: &str, values: &[&str]) -> bool {
        let (is_taken, value) = (self.chance(percent), self.pick(values));
        if let Some(line) = self.lines.last_mut().filter(|_| is_taken) {
            *line += &format!(" {prefix}{value}");
        }
        is_taken
    }

    fn flag(&mut self, percent: u32, flag: &str) -> bool {
        self.option(percent, flag, &[""])
    }

    fn line(&mut self, line: impl Into<String>) {
        self.lines.push(line.into());
    }

    fn stack(&mut self) {
        if self.timed {
            self.line("timed");
        }
        self.surface = match self.chance(if self.timed { 85 } else { 60 }) {
            true => "raw",
            false => self.pick(&["ext4", "ext4", "ext4", "xfs", "btrfs", "swap"]),
        };
        self.disk();
        self.layers_below();
        self.cache();
        for _ in 0..self.pick(&[0, 0, 0, 0, 1, 1, 2]) {
            let layer = self.pick(&[
                "partition",
                "partition",
                "volume",
                "volume",
                "crypt",
                "multipath",
                "nvme",
                "cache",
            ]);
            if !self.above.contains(&layer) {
                self.above.push(layer);
                self.line(format!("above {layer}"));
            }
        }
        if self.surface != "raw" {
            self.line(format!("use {}", self.surface));
        }
    }

    fn disk(&mut self) {
        self.line("disk");
        self.scsi = !self.timed && self.flag(20, "--scsi");
        self.flag(20, "--large-blocks");
        match self.timed {
            true => self.option(100, "--latency=", &["100", "1000", "5000", "5000"]),
            false => self.option(60, "--latency=", &["20", "200", "1000"]),
        };
        self.option(60, "--tags=", &["1", "2", "2", "4", "32"]);
        // Favour mq-deadline in timed scripts, because not every scheduler honours I/O priorities.
        if !(self.timed && self.flag(40, "--scheduler=mq-deadline")) {
            self.option(70, "--scheduler=", SCHEDULERS);
        }
        self.volatile = !self.scsi && self.flag(50, "--volatile");
        self.polls = !self.scsi && !self.timed && self.flag(30, "--polls");
    }

    fn layers_below(&mut self) {
        if !self.scsi && self.chance(10) {
            let level = self.pick(&["raid1", "raid5"]);
            self.below.push(level);
        }
        for _ in 0..self.pick(&[0, 0, 0, 1, 1, 2]) {
            let layer = self.pick(&[
                "partition",
                "crypt",
                "multipath",
                "thin",
                "loop",
                "loop",
                "nbd",
                "nvme",
            ]);
            if !self.below.contains(&layer) {
                // Add a volume, so that `fail` can inject errors below the loop device's page cache.
                if layer == "loop" && self.chance(75) {
                    self.below.push("volume");
                }
                self.below.push(layer);
            }
        }
        if self.chance(65) {
            self.below.push("volume");
        }
        self.lines
            .extend(self.below.iter().map(|layer| format!("below {layer}")));
    }

    fn cache(&mut self) {
        self.line("cache");
        self.option(100, "size=", &["2M", "4M", "16M"]);
        if self.chance(50) {
            return;
        }
        self.option(
            90,
            "mode=",
            &[
                "writeback",
                "writeback",
                "writeback",
                "writeback",
                "writearound",
                "passthrough",
            ],
        );
        self.option(50, "policy=", POLICIES);
        self.option(50, "prefetch=", PREFETCH);
        self.flag(20, "pool=shared");
        // The manual advises against swap on a mirrored cache.
        self.mirrored = self.surface != "swap" && self.flag(40, "mirror=log");
        if self.mirrored {
            self.flag(30, "mirror_sync=flush");
        }
        self.tiered = self.chance(35);
        if self.tiered {
            let setting = self.pick(&["tier_add", "tier_add_persistent"]);
            self.line(format!("set {setting} tier"));
        }
    }

    /// Adds a round: jobs, then events that happen while the jobs run, then steps that wait for the jobs.
    fn round(&mut self) {
        // Two jobs, so that the disk's queue is never empty.
        if self.timed && self.chance(40) {
            for _ in 0..2 {
                self.line("job read=1 --requests=300 --engine=aio --batch=8 --neighbour=100");
            }
        }
        for _ in 0..self.rng.u32(1..=4) {
            self.job();
        }
        for _ in 0..self.pick(&[0, 1, 1, 2, 4]) {
            self.event();
        }
        for _ in 0..self.pick(&[1, 2, 2, 3]) {
            self.ending();
        }
    }

    fn job(&mut self) {
        let (mix, is_swap) = (self.pick(MIXES), self.surface == "swap");
        // A flush is what sends the memory to swap.
        let mix = if is_swap {
            "read=4,write=4,flush=1"
        } else {
            mix
        };
        let seed = self.rng.u32(..1000);
        // Poll only without stacked layers: the device mapper itself crashes on polled requests that it splits, or that
        // are in flight during a table reload.
        // Polled writes make null_blk allocate memory in an RCU read-side section.
        if self.polls
            && self.surface == "raw"
            && self.below.is_empty()
            && self.above.is_empty()
            && self.chance(60)
        {
            return self.line(format!("job read=1 --seed={seed} --engine=polled"));
        }
        if self.timed && self.chance(12) {
            let (mix, limit) = (self.pick(&MIXES[..4]), self.pick(&[100, 400]));
            let batch = self.pick(&[1, 32, 300]);
            return self.line(format!("job {mix} --seed={seed} --requests=600 --engine=aio --batch={batch} --limit={limit}"));
        }
        self.line(format!("job {mix} --seed={seed}"));
        // Large requests are slow under emulation, so send fewer of them.
        match self.option(50, "--largest=", &["16", "64", "64", "256", "2048"]) {
            true => self.option(50, "--requests=", &["10", "30"]),
            false => self.option(50, "--requests=", &["150", "400"]),
        };
        self.option(30, "--pattern=", &["stream", "stream", "rewrite"]);
        self.flag(30, "--unaligned");
        self.flag(if self.timed { 25 } else { 10 }, "--idle");
        if is_swap || !mix.contains("zero") && self.flag(12, "--buffered") {
            return;
        }
        if self.option(60, "--engine=", &["aio", "uring"]) {
            self.option(85, "--batch=", &["4", "8", "8", "32"]);
            self.option(25, "--neighbour=", &["50", "100"]);
        }
    }

    fn is_on_volume(&self) -> bool {
        self.below.last() == Some(&"volume")
    }

    fn has(&self, layer: &str) -> bool {
        self.below.contains(&layer) || self.above.contains(&layer)
    }

    /// Adds a random line from those whose condition is true.
    fn one_of(&mut self, lines: &[(bool, &str)]) {
        let possible: Vec<_> = lines
            .iter()
            .filter(|line| line.0)
            .map(|line| line.1)
            .collect();
        let line = self.pick(&possible);
        self.line(line);
    }

    fn event(&mut self) {
        let (name, values) = if self.chance(25) {
            SETTINGS[0]
        } else {
            self.pick(SETTINGS)
        };
        let set = format!("set {name} {}", self.pick(values));
        let mirror = format!("set mirror {}", self.pick(&["log", "none"]));
        let scheduler = format!("tune scheduler {}", self.pick(SCHEDULERS));
        let own_scheduler = format!("{scheduler} --cache");
        let tune = self.pick(&[
            "nomerges 2",
            "nomerges 0",
            "max_sectors_kb 64",
            "nr_requests 4",
            "read_ahead_kb 1024",
        ]);
        let tune = format!("tune {tune} --times={}", self.pick(&[1, 20]));
        let (on_volume, is_swap) = (self.is_on_volume(), self.surface == "swap");
        let has_files = !is_swap && self.surface != "raw";
        self.one_of(&[
            (true, &set),
            (true, &set),
            (true, &set),
            (true, &set),
            (self.mirrored, &mirror),
            (true, &scheduler),
            (!self.timed, &own_scheduler),
            // dm-multipath fails requests that exceed the `max_sectors_kb` of its path.
            (!self.has("multipath"), &tune),
            (on_volume && !is_swap, "snapshot"),
            (has_files, "freeze"),
            (has_files, "freeze"),
            (on_volume, "grow"),
            // Neither the NBD server nor a polling task can be frozen while its I/O is in flight.
            (!self.timed && !self.has("nbd") && !self.polls, "sleep"),
            (!self.timed && !self.has("nbd"), "pressure"),
            (!self.timed, "hotplug"),
        ]);
    }

    fn ending(&mut self) {
        let (on_volume, is_raw, is_swap) = (
            self.is_on_volume(),
            self.surface == "raw",
            self.surface == "swap",
        );
        let from_volume = self.below.iter().skip_while(|layer| **layer != "volume");
        let may_fail = is_raw
            && self.below.contains(&"volume")
            && from_volume
                .chain(&self.above)
                .all(|layer| FORGIVING.contains(layer));
        // btrfs is left out because it has lost a synced direct write in a power cut even on dm-linear.
        let may_cut_power =
            self.below == ["volume"] && self.volatile && !is_swap && self.surface != "btrfs";
        let fault = self.pick(&["reads", "writes", "writes", "everything", "block", "block"]);
        let time = self.pick(&[20, 200, if self.timed { 8000 } else { 400 }]);
        let written = format!("restart --writes={}", self.pick(&[2, 30]));
        let [fail, log, tier] = [fault, "log", "tier"].map(|what| format!("fail {what} {time}"));
        self.one_of(&[
            (true, "wait"),
            (true, "wait"),
            (true, "reopen"),
            (true, "restart"),
            (!is_swap, &written),
            (self.timed, "idle 35000"),
            (self.below.is_empty() && !is_swap && !self.polls, "replug"),
            (on_volume && is_raw && self.above.is_empty(), "shrink"),
            (on_volume && !is_swap, "crash"),
            (on_volume && !is_swap, "crash"),
            (may_cut_power, "crash --power"),
            (may_cut_power, "crash --power"),
            (may_fail, &fail),
            (may_fail, &fail),
            (may_fail, &fail),
            (self.mirrored, &log),
            (self.tiered, &tier),
        ]);
    }
}

#[cfg(test)]
mod tests {
    use super::super::script::{Script, Step};
    use clap::CommandFactory;

    #[test]
    fn the_seeds_give_scripts_with_every_step() {
        let scripts: Vec<_> = (0..300).map(super::script).collect();
        for text in &scripts {
            text.parse::<Script>().unwrap();
        }
        for step in Step::command().get_subcommands() {
            let mut lines = scripts.iter().flat_map(|text| text.lines());
            assert!(
                lines.any(|line| line.starts_with(step.get_name())),
                "{}",
                step.get_name()
            );
        }
    }
}
