//! Where rcache differs from dm-linear by design. Each rule names the part of the manual that says so.

use super::script::{JobOptions, Layer, Script, Step, Surface};
use crate::workload::Kind;

fn is_mirrored(script: &Script) -> bool {
    script.sets("mirror", "log")
}

/// failures.md, "What is durable when": the last close writes everything back, but not under a mirror.
pub fn close_leaves_dirty_data(script: &Script) -> bool {
    is_mirrored(script)
}

/// failures.md, "Failures": once a flush has reported bad sectors, later ones succeed without them, so they are durable
/// only when the cache has been flushed through sysfs.
pub const BAD_SECTORS_NEED_THE_OPERATOR: bool = true;

/// stacking.md, "Snapshots": no request tells a mirrored cache of these freezes, so they need `rcachectl freeze`.
pub fn freeze_goes_unseen(script: &Script) -> bool {
    is_mirrored(script)
        && (script.surface() == Surface::Btrfs
            || script.above().iter().any(|it| *it != Layer::Partition))
}

/// sysfs.md: a setting that does not suit the cache's present state is refused, and changes nothing.
pub const SETTINGS_MAY_BE_REFUSED: bool = true;

/// stacking.md, "Snapshots", and failures.md, "Failures": requests wait while these steps drain the cache or fail.
pub fn step_holds_requests(step: &Step) -> bool {
    matches!(
        step,
        Step::Snapshot | Step::Freeze | Step::Fail { .. } | Step::Crash { .. }
    )
}

/// tuning.md, "Dirty data": in `writeback` a flush waits for what all jobs have written, and writers are slowed to the
/// disk's pace. With `kind`, this is about the latency of such requests, and otherwise about the job's throughput.
pub fn waits_for_dirty_data(script: &Script, job: &JobOptions, kind: Option<Kind>) -> bool {
    let writes_back = script.sets("mode", "writeback") || script.above().contains(&Layer::Cache);
    writes_back
        && kind.map_or(job.mix.iter().any(|it| it.0 != Kind::Read), |kind| {
            kind != Kind::Read
        })
}
