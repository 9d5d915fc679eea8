// SPDX-License-Identifier: GPL-2.0

//! Tests the problems that `check` finds in a configuration file whose syntax is correct.

use crate::machine::Machine;

/// A machine whose configuration file has a cache of `/dev/vda`, followed by the text `more` from
/// line 4 on.
fn configured(more: &str) -> Machine {
    let machine = Machine::new();
    machine.add_partition("vda", "vda1");
    let start = "[rcache0]\nbacking = '/dev/disk/by-id/virtio-data'\nauto = true\n";
    machine.put("etc/rcache.toml", format!("{start}{more}\n"));
    machine
}

const SECOND: &str = "[rcache1]\nbacking = '/dev/disk/by-id/other'";

#[test]
fn what_cannot_start_or_would_overwrite_data_is_refused() {
    let export = "listen = '192.0.2.1'\nsize = '1G'";
    for (more, complaint) in [
        (
            "size = 2048",
            "line 4: size: 2K is refused: size is at least 1M",
        ),
        ("size = '0.001%'", "line 4: size: 0.001% is refused"),
        (
            "size = '1G'\nmirror = '/dev/vda'",
            "line 5: mirror: /dev/vda is also in use as backing of [rcache0]",
        ),
        (
            "size = '1G'\ntiers = ['/dev/vda1']",
            "line 5: tiers: /dev/vda1 is also in use as backing",
        ),
        (
            "size = '1G'\ntiers = ['/dev/vdb', '/dev/vdb']",
            "also in use as tiers",
        ),
        (
            "size = '1G'\nmirror = '192.0.2.2'\ntiers = 'tcp://192.0.2.2:4420'",
            "line 6: tiers: tcp://192.0.2.2:4420 is also in use as mirror",
        ),
        (
            &format!("size = '1G'\nmirror = '/dev/disk/by-id/other-part2'\n{SECOND}\nsize = '1G'"),
            "line 7: backing: /dev/disk/by-id/other is also in use as mirror of [rcache0]",
        ),
        (
            "size = '1G'\n[rcache4096]\nbacking = '/dev/vdb'\nsize = '1G'",
            "line 5: rcache4096: the highest number is 4095",
        ),
        (
            "size = '1G'\n[export.a]\nlisten = '192.0.2.1'\nsize = 8",
            "line 7: size: an export has at least 2M",
        ),
        (
            &format!("size = '1G'\n[export.a]\n{export}\n[export.b]\n{export}"),
            "line 9: listen: [export.a] has this address",
        ),
    ] {
        configured(more).refuses("check", &[complaint]);
    }
}

#[test]
fn settings_that_cannot_hold_are_refused_unless_check_is_lenient() {
    let pool = format!("pool = 'p'\nsize = '2G'\npolicy = 'lru'\n{SECOND}\npool = 'p'");
    for (more, warning) in [
        (
            "size = '1G'\ndirty_high = 500",
            "line 5: dirty_high: 500 is refused: a percentage is at most 100",
        ),
        (
            "size = '1G'\nmarkov_chunk = '12K'",
            "line 5: markov_chunk: 12K is refused: expected a power of two",
        ),
        (
            "size = '1G'\nmirror_timeout_ms = '1h'",
            "line 5: mirror_timeout_ms: 3600000 is refused",
        ),
        (
            "size = '1G'\nsize_floor = '2G'",
            "line 5: size_floor: it is above size",
        ),
        (
            "size = '1G'\ndirty_high = 10\ndirty_low = 30",
            "line 6: dirty_low: it is above dirty_high",
        ),
        (
            &format!("{pool}\nsize = '1G'"),
            "line 10: size: [rcache0] gives pool p 2G instead",
        ),
        (
            &format!("{pool}\nsize = '2G'\npolicy = 'hotspot'"),
            "line 11: policy: [rcache0] gives pool p lru instead",
        ),
    ] {
        let machine = configured(more);
        machine.refuses("check", &[warning]);
        let warnings = machine.warnings("check --lenient");
        assert!(warnings.contains(warning), "{more}: {warnings}");
    }
}

#[test]
fn what_may_be_meant_gets_a_warning() {
    for (more, warning) in [
        ("size = '1T'", "line 4: size: this machine has only 8G"),
        (
            &format!("pool = 'p'\nsize = '2G'\n{SECOND}\npool = 'p'"),
            "line 6: size: without it, the cache cannot be the first of pool p",
        ),
    ] {
        let warnings = configured(more).warnings("check");
        assert!(warnings.contains(warning), "{more}: {warnings}");
    }
}

#[test]
fn values_at_their_limits_and_equal_sizes_pass() {
    let machine = configured(
        "size = '25%'\npool = 'p'\nsize_floor = '2G'\ndirty_high = 100\nmarkov_memory = '1G'\n\
        dirty_expire_ms = 'off'\ntier_cutoff = 'off'\n\
        [rcache4095]\nbacking = '/dev/vdb'\npool = 'p'\nsize = '2G'",
    );
    assert_eq!(machine.warnings("check"), "");
}
