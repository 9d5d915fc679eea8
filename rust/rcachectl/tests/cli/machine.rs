// SPDX-License-Identifier: GPL-2.0

//! A mock machine: a temporary directory with the files of `/sys`, `/proc` and `/dev` that
//! rcachectl reads. Its attributes are plain files, so a write is stored and has no other effect.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

const ATTRIBUTES: &[(&str, &str)] = &[
    ("pool", ""),
    ("state", "ok"),
    ("mode", "writethrough [writeback] writearound passthrough"),
    ("policy", "lru [s3fifo] hotspot"),
    ("prefetch", "off sequential markov [both]"),
    ("size", "268435456"),
    ("size_limit", "268435456"),
    ("shortfall", "none"),
    ("sequential_cutoff", "auto"),
    ("miss_causes", ""),
    ("markov_learn", ""),
    ("pinned_bytes", "0"),
    ("pin", ""),
    ("warm", ""),
    ("hit_curve", ""),
    ("tiers", ""),
    ("tier_media", ""),
    ("mirror", "none"),
    ("stats/read_hits", "900"),
    ("stats/read_misses", "100"),
    ("stats/cached_pages", "512"),
    ("stats/dirty_pages", "256"),
    ("stats/drain_time_ms", "1250"),
];

pub struct Machine(TempDir);

impl Machine {
    /// A machine with the module loaded, 8 GiB of RAM of which 4 GiB are available, and the disks
    /// `vda` and `vdb`.
    pub fn new() -> Self {
        let machine = Self(TempDir::new().unwrap());
        machine.put(
            "proc/meminfo",
            "MemTotal: 8388608 kB\nMemAvailable: 4194304 kB",
        );
        machine.put("sys/kernel/rcache/create", "");
        machine.add_block("vda");
        machine.add_block("vdb");
        machine.link("dev/disk/by-id/virtio-data", "dev/vda");
        machine
    }

    /// A machine with the disks `vda` and `vdb`, and the cache `rcache0` in front of `vda`.
    pub fn with_cache() -> Self {
        let machine = Self::new();
        machine.add_block("rcache0");
        machine.set("backing", "/dev/vda");
        // A setting that `ATTRIBUTES` leaves out reads as 0.
        rcache_engine::control::settings().for_each(|setting| machine.set(setting.name, "0"));
        ATTRIBUTES
            .iter()
            .for_each(|(name, value)| machine.set(name, value));

        machine
    }

    /// Adds a device of 1 GiB.
    pub fn add_block(&self, dir: &str) {
        let name = dir.rsplit('/').next().unwrap();
        self.put(&format!("sys/devices/{dir}/size"), "2097152");
        self.put(&format!("dev/{name}"), "");
        self.link(
            &format!("sys/class/block/{name}"),
            &format!("sys/devices/{dir}"),
        );
    }

    /// Adds a first partition, which starts at 1 MiB.
    pub fn add_partition(&self, disk: &str, name: &str) {
        self.add_block(&format!("{disk}/{name}"));
        self.put(&format!("sys/devices/{disk}/{name}/partition"), "1");
        self.put(&format!("sys/devices/{disk}/{name}/start"), "2048");
    }

    pub fn path(&self, path: &str) -> PathBuf {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    pub fn link(&self, link: &str, target: &str) {
        symlink(self.path(target), self.path(link)).unwrap();
    }

    pub fn put(&self, path: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(path), contents).unwrap();
    }

    pub fn text(&self, path: &str) -> String {
        fs::read_to_string(self.path(path))
            .unwrap()
            .trim_end()
            .to_owned()
    }

    pub fn set(&self, attribute: &str, value: &str) {
        self.put(
            &format!("sys/devices/rcache0/rcache/{attribute}"),
            format!("{value}\n"),
        );
    }

    pub fn get(&self, attribute: &str) -> String {
        self.text(&format!("sys/devices/rcache0/rcache/{attribute}"))
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rcachectl"));
        command
            .args(line.split(' '))
            .env("RCACHECTL_SYSROOT", self.0.path());
        command.current_dir(self.0.path());
        command
    }

    /// Runs rcachectl with the arguments in `line`, asserts that it succeeds, and returns its
    /// standard output.
    pub fn run(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(
            output.status.success(),
            "{line}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn json(&self, line: &str) -> serde_json::Value {
        serde_json::from_str(&self.run(&format!("{line} --json"))).unwrap()
    }

    /// Runs rcachectl with the arguments in `line`, asserts that it succeeds, and returns its
    /// standard error.
    pub fn warnings(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        let warnings = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(output.status.success(), "{line}: {warnings}");
        warnings
    }

    /// Runs rcachectl with the arguments in `line`, and asserts that it fails with each of
    /// `phrases` on standard error.
    pub fn refuses(&self, line: &str, phrases: &[&str]) {
        let output = self.command(line).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(
            matches!(output.status.code(), Some(1 | 2)),
            "{line}: {}",
            output.status
        );
        for phrase in phrases {
            assert!(
                complaint.contains(phrase),
                "{line} did not say \"{phrase}\": {complaint}"
            );
        }
    }
}
