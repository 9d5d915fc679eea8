//! Reports a hang and exits when no request or step has completed for a given time.

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fs, process, thread};

use super::system::{names, read, sleep};

/// Counts completed requests and steps. The counter orders no other memory accesses, so `Relaxed` is enough.
static PROGRESS: AtomicU64 = AtomicU64::new(0);

pub fn note_progress() {
    PROGRESS.fetch_add(1, Relaxed);
}

pub fn progress() -> u64 {
    PROGRESS.load(Relaxed)
}

/// Returns the host's time in seconds. The guest's own clock leaps ahead when QEMU counts instructions.
pub fn real_time() -> u64 {
    // The working directory is shared with the host, which gives a file its time.
    let stamp = || fs::write("clock", "0").and_then(|()| fs::metadata("clock"));
    stamp().expect("the host's directory is writable").mtime() as u64
}

pub fn start(seconds: u64) {
    thread::spawn(move || {
        let mut last = (progress(), real_time());
        while real_time() < last.1 + seconds {
            sleep(2000);
            if progress() != last.0 {
                last = (progress(), real_time());
            }
        }
        println!("@finding hang: nothing has completed for {seconds} s");
        show_stacks();
        process::exit(1);
    });
}

fn show_stacks() {
    for process in names("/proc") {
        for thread in names(format!("/proc/{process}/task")) {
            let file = |name| read(format!("/proc/{thread}/{name}")).unwrap_or_default();
            let stack = file("stack");
            if file("stat").contains(") D ") || stack.contains("[rcache]") {
                let frames = stack
                    .lines()
                    .filter_map(|line| line.split([' ', '+']).nth(1));
                println!("  {}: {}", file("comm"), Vec::from_iter(frames).join(" "));
            }
        }
    }
    println!("@stuck");
}
