// SPDX-License-Identifier: GPL-2.0

//! Tests what the boot does when a cache cannot start.

use std::fs;

use crate::machine::Machine;

/// Returns a 16 MiB image of a mirror whose log has writes to replay. The fixture holds only the
/// superblocks and the records, so this adds the zeroes between and after them.
fn log() -> Vec<u8> {
    let fixture = include_bytes!("../../../host/tests/fixtures/log-v1.bin");
    let (headers, records) = fixture.split_at(8192);
    let mut log = headers.to_vec();
    log.resize(1 << 20, 0);
    log.extend(records);
    log.resize(16 << 20, 0);
    log
}

/// A machine without the module, whose configuration file has a cache of `/dev/vda`. `more` is
/// appended to that cache's table.
fn without_module(more: &str) -> Machine {
    let machine = Machine::new();
    fs::remove_dir_all(machine.path("sys/kernel/rcache")).unwrap();
    let table = "[rcache0]\nbacking = '/dev/disk/by-id/virtio-data'\nsize = '1G'";
    machine.put("etc/rcache.toml", format!("{table}\n{more}\n"));
    machine
}

fn is_hidden(machine: &Machine) -> bool {
    machine.run("udev vda").contains("RCACHE_ROLE=backing")
}

#[test]
fn a_disk_with_nothing_to_replay_is_used_without_its_cache() {
    for more in ["", "mirror = '/dev/vdb'"] {
        let machine = without_module(more);
        assert!(is_hidden(&machine));
        let phrases = ["is used without its cache", "cannot load the rcache module"];
        machine.refuses("boot cache rcache0", &phrases);
        assert!(!is_hidden(&machine), "{more}");
    }
}

#[test]
fn a_disk_whose_data_may_be_elsewhere_stays_hidden() {
    for (more, phrase) in [
        ("mirror = '/dev/vdb'", "has to be replayed first"),
        ("mirror = '/dev/absent'", "cannot be read"),
        ("mirror = '192.0.2.2'\nauto = true", "may hold writes"),
        ("auto = false", "cannot load the rcache module"),
        ("miror = '/dev/vdb'", "unknown key"),
    ] {
        let machine = without_module(more);
        machine.put("dev/vdb", log());
        machine.refuses("boot cache rcache0", &[phrase]);
        assert!(is_hidden(&machine), "{more}");
    }
}

#[test]
fn a_mirror_that_holds_other_data_may_be_the_wrong_device() {
    let machine = without_module("mirror = '/dev/vdb'");
    machine.put("dev/vdb", "a file system");
    machine.refuses("boot cache rcache0", &["something other than its log"]);
    assert!(is_hidden(&machine));
}

#[test]
fn a_saved_tier_is_checked_after_a_boot_without_the_cache() {
    let machine = without_module("tiers = '/dev/absent'\npersistent = true\ncheck_tiers = false");
    let note = "etc/rcache.state/rcache0.unwritten";
    machine.put(note, r#"{"version":1,"stop":7}"#);
    machine.refuses("boot cache rcache0", &["is used without its cache"]);
    assert!(!machine.path(note).exists() && !is_hidden(&machine));
}

#[test]
fn the_root_gets_no_mirror_that_an_initramfs_lacks() {
    let machine = Machine::with_cache();
    let table = "[rcache0]\nbacking = '/dev/vda'\nsize = '1G'\nroot = true\n";
    let refused = || machine.refuses("mirror attach rcache0 /dev/vdb", &["every initramfs"]);
    machine.put("etc/rcache.toml", table);
    refused();

    machine.put("etc/rcache.toml", format!("{table}mirror = '/dev/vdb'"));
    machine.put("boot/vmlinuz-older", "");
    let image = fs::File::create(machine.path("boot/initrd.img-older")).unwrap();
    image.set_modified(std::time::UNIX_EPOCH).unwrap();
    refused();
}

#[test]
fn only_a_log_to_replay_stops_the_initramfs() {
    let machine = without_module("root = true\nmirror = '/dev/vdb'");
    machine.put("proc/cmdline", "quiet rcache=off");
    machine.put("dev/vdb", log());
    machine.refuses("boot root", &["has to be replayed first", "rcache=off"]);
    assert!(is_hidden(&machine));

    machine.put("dev/vdb", "");
    assert!(machine.warnings("boot root").contains("rcache=off"));
    assert!(!is_hidden(&machine));
    machine.refuses("boot cache rcache0", &["root file system is not cached"]);
}

#[test]
fn a_root_is_known_beside_a_mistake() {
    assert_eq!(without_module("root = false").run("boot roots"), "");
    for more in ["root = true", "Root = 'maybe'", "root = true\nsise = 1"] {
        assert_eq!(without_module(more).run("boot roots"), "rcache0\n");
    }
    without_module("root = true\nauto = false").refuses("check", &["line 4: root"]);
    without_module("root = true\nnetwork = true").refuses("check", &["over the network"]);
}
