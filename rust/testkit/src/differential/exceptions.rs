//! Where rcache differs from dm-linear by design. Each rule names the part of the manual that says so.

use super::script::{JobOptions, Layer, Script, Step, Surface};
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
pub const BAD_SECTORS_NEED_THE_OPERATOR: bool = true;

/// stacking.md, "Snapshots": a mirrored cache may not detect the freeze of btrfs, or of a file system on a stacked
/// device other than a partition. Such a freeze needs `rcachectl freeze`.
pub fn freeze_goes_unseen(script: &Script) -> bool {
    is_mirrored(script)
        && (script.surface() == Surface::Btrfs
            || script.above().iter().any(|it| *it != Layer::Partition))
}

/// sysfs.md: a setting that does not suit the cache's present state is refused, and changes nothing.
pub const SETTINGS_MAY_BE_REFUSED: bool = true;

/// stacking.md, "Snapshots", and failures.md, "Failures": requests may wait while these steps drain the cache or make a
/// device fail, so the speed of the running jobs is not compared.
pub fn step_holds_requests(step: &Step) -> bool {
    matches!(
        step,
        Step::Snapshot | Step::Freeze | Step::Fail { .. } | Step::Crash { .. }
    )
}

/// tuning.md, "Dirty data": in `writeback` a flush waits for the dirty data of all jobs, and writers are throttled to
/// the disk's speed. Returns whether the latency of requests of `kind` is exempt from the comparison or, if `kind` is
/// `None`, whether the job's duration is.
pub fn waits_for_dirty_data(script: &Script, job: &JobOptions, kind: Option<Kind>) -> bool {
    let writes_back = script.sets("mode", "writeback") || script.above().contains(&Layer::Cache);
    writes_back
        && kind.map_or(job.mix.iter().any(|it| it.0 != Kind::Read), |kind| {
            kind != Kind::Read
        })
}
