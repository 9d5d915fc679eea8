//! Where rcache differs from dm-linear by design. Each rule names the part of the manual that says so.

use std::time::Duration;

use super::script::{Fault, JobOptions, Layer, Script, Step, Surface};
use crate::workload::Kind;

fn is_mirrored(script: &Script) -> bool {
    script.sets("mirror", "log")
}

/// failures.md, "What is durable when": the last close writes all dirty data back, unless the cache has a mirror.
pub fn close_leaves_dirty_data(script: &Script) -> bool {
    is_mirrored(script)
}

/// failures.md, "Failures": once a flush has reported bad sectors, later flushes succeed without writing them. Their
/// dirty data is known to be durable only after a write to `flush` in sysfs has succeeded.
pub fn needs_the_operators_flush(fault: Fault) -> bool {
    fault == Fault::Block
}

/// stacking.md, "Snapshots": a mirrored cache may not detect the freeze of btrfs, or of a file system on a stacked
/// device other than a partition. Such a freeze needs `rcachectl freeze`.
pub fn freeze_goes_unseen(script: &Script) -> bool {
    is_mirrored(script)
        && (script.surface() == Surface::Btrfs
            || script.above().iter().any(|it| *it != Layer::Partition))
}

/// failures.md, "What is durable when": whether a crash, or with `power` a power cut, may lose completed direct writes
/// that no flush has covered. dm-linear loses them only with the disk's own cache.
pub fn may_lose_unflushed_writes(script: &Script, caches: bool, power: bool) -> bool {
    let is_set = |step: &Step| matches!(step, Step::Set { name, .. } if name == "mode" || name.starts_with("mirror"));
    let is_logged =
        is_mirrored(script) && !script.sets("mirror_sync", "flush") && !script.steps().any(is_set);
    match caches {
        true if script.above().contains(&Layer::Cache) => true,
        true if script.sets("mode", "writeback") => !is_logged,
        _ => power,
    }
}

/// sysfs.md: these settings are refused when they do not suit the cache's present state.
pub fn may_refuse(setting: &str, errno: i32) -> bool {
    match setting {
        "mirror" | "tier_add" => errno == libc::EBUSY || errno == libc::EEXIST,
        "tier_remove" => errno == libc::ENODEV,
        "pin" | "warm" | "size" => [libc::ENOSPC, libc::ENOMEM, libc::EINVAL].contains(&errno),
        _ => false,
    }
}

/// stacking.md, "Snapshots", failures.md, "Failures", and sysfs.md: these steps drain the cache, make a device fail, or
/// order I/O that dm-linear does not do. So the speed of the running jobs is not compared.
pub fn step_holds_requests(step: &Step) -> bool {
    match step {
        Step::Set { name, .. } => {
            ["flush", "mirror", "write_cache", "warm", "pin", "verify"].contains(&&**name)
        }
        _ => matches!(
            step,
            Step::Snapshot | Step::Freeze | Step::Fail { .. } | Step::Crash { .. }
        ),
    }
}

/// tuning.md, "Dirty data": in `writeback` a flush waits for the dirty data of all jobs, and writers are throttled to
/// the disk's speed. Returns the extra time that a request of `kind` may take or, if `kind` is `None`, the whole job.
pub fn wait_for_dirty_data(script: &Script, job: &JobOptions, kind: Option<Kind>) -> Duration {
    const DEFAULT_DRAIN_TIME: Duration = Duration::from_secs(5);
    let writes_back = script.sets("mode", "writeback") || script.above().contains(&Layer::Cache);
    let writes = kind.map_or(job.mix.iter().any(|it| it.0 != Kind::Read), |kind| {
        kind != Kind::Read
    });
    DEFAULT_DRAIN_TIME * u32::from(writes_back && writes)
}

/// stacking.md, "Priorities and limits": the disk serves a request of idle priority only in the gaps that other I/O leaves,
/// and a cache changes where those gaps fall. Returns the extra time that such a job may take, given that the longest job of
/// normal priority ran for `busy`.
pub fn wait_for_an_idle_disk(job: &JobOptions, busy: Duration) -> Duration {
    busy * u32::from(job.idle)
}
