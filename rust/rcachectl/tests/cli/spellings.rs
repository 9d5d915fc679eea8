// SPDX-License-Identifier: GPL-2.0

//! Tests that flags, `set` and the configuration file all accept the same spellings.

use serde_json::json;

use crate::machine::Machine;

/// Each entry is a setting's key, a value as a user may spell it, and the value that must be
/// written to sysfs.
const SPELLINGS: &[(&str, &str, &str)] = &[
    ("mode", "wt", "writethrough"),
    ("mode", "WB", "writeback"),
    ("mode", "write-back", "writeback"),
    ("mode", "wa", "writearound"),
    ("mode", "pt", "passthrough"),
    ("write_cache", "wt", "write through"),
    ("write_cache", "off", "write through"),
    ("write_cache", "on", "write back"),
    ("policy", "S3-FIFO", "s3fifo"),
    ("prefetch", "none", "off"),
    ("dirty_high", "50%", "50"),
    ("dirty_expire_ms", "60s", "60000"),
    ("dirty_drain_ms", "auto", "auto"),
    ("dirty_drain_ms", "off", "0"),
    ("dirty_expire_ms", "2M", "120000"),
    ("dirty_expire_ms", "never", "4294967295"),
    ("stall_ms", "1.5s", "1500"),
    ("tier_deadline_ms", "250ms", "250"),
    ("sequential_cutoff", "off", "0"),
    ("sequential_cutoff", "Auto", "auto"),
    ("markov_window", "auto", "0"),
];

fn file(lines: &str) -> String {
    format!("[rcache0]\nsize = '1G'\n{lines}\n")
}

#[test]
fn set_and_the_file_agree() {
    let machine = Machine::with_cache();
    for (key, spelling, meaning) in SPELLINGS {
        machine.set(key, "");
        machine.run(&format!("set rcache0 {key}={spelling}"));
        assert_eq!(machine.get(key), *meaning, "{key}={spelling}");

        machine.set(key, "");
        machine.put(
            "etc/rcache.toml",
            file(&format!("backing = '/dev/vda'\n{key} = '{spelling}'")),
        );
        machine.run("start");
        assert_eq!(machine.get(key), *meaning, "{key} = '{spelling}'");
    }
}

#[test]
fn flags_agree_too() {
    let machine = Machine::new();
    let has_flag = |it: &&(&str, _, _)| ["mode", "policy", "prefetch"].contains(&it.0);
    for (key, spelling, meaning) in SPELLINGS.iter().filter(has_flag) {
        // The mock stores the `create` line but makes no device, so the command fails with
        // "vanished".
        let line = format!("create /dev/vda --size 1M --mirror off --{key} {spelling}");
        machine.refuses(&line, &["vanished"]);
        let request = machine.text("sys/kernel/rcache/create");
        assert_eq!(
            request,
            format!("backing=/dev/vda size=1048576 {key}={meaning}")
        );
    }
}

#[test]
fn a_word_that_makes_no_sense_is_refused_without_a_tip() {
    let machine = Machine::with_cache();
    for (setting, complaint) in [
        ("mode=on", "not one of writethrough"),
        ("size=off", "not a size"),
        ("stall_ms=off", "not a time"),
        ("stall_ms=500us", "whole number of milliseconds"),
        ("markov_depth=50%", "not a whole number"),
    ] {
        machine.refuses(&format!("set rcache0 {setting}"), &[complaint]);
    }
    let output = machine
        .command("create /dev/vdb --size 1G --mode writ")
        .output()
        .unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(
        complaint.contains("not one of") && !complaint.contains("tip"),
        "{complaint}"
    );
}

#[test]
fn a_device_may_be_named_as_in_fstab() {
    let machine = Machine::with_cache();
    machine.link("dev/disk/by-uuid/12-AB", "dev/vdb");
    machine.link(r"dev/disk/by-label/a\x2fb", "dev/vdb");
    machine.link("dev/disk/by-label/cached", "dev/rcache0");
    for tag in ["UUID=12-AB", "uuid=\"12-AB\"", "LABEL=a/b"] {
        machine.put("sys/kernel/rcache/create", "");
        machine.refuses(&format!("create {tag} --size 1M"), &["vanished"]);
        assert_eq!(
            machine.text("sys/kernel/rcache/create"),
            "backing=/dev/vdb size=1048576"
        );
    }
    machine.refuses(
        "create LABEL=absent --size 1M",
        &["no device has LABEL=absent"],
    );
    machine.refuses(
        "create LABEL=cached --size 1M",
        &["already cached by rcache0"],
    );
    machine.run("set LABEL=cached mode=wa");
    assert_eq!(machine.get("mode"), "writearound");
}

#[test]
fn the_file_takes_the_tags_that_stay_with_the_disk() {
    let machine = Machine::new();
    let lines = "backing = 'PARTUUID=0a-01'\nmirror = 'PARTLABEL=log'\ntiers = 'off'\nauto = 'no'";
    machine.put("etc/rcache.toml", file(lines));
    let expected = json!([{
        "name": "rcache0", "auto": false, "source": "/dev/disk/by-partuuid/0a-01",
        "settings": ["size=1G", "mirror=/dev/disk/by-partlabel/log"]
    }]);
    assert_eq!(machine.json("check"), expected);
    machine.link("dev/disk/by-partuuid/0a-01", "dev/vdb");
    assert_eq!(machine.run("udev vdb"), "RCACHE_ROLE=backing\n");

    machine.link("dev/disk/by-label/data", "dev/vda");
    machine.put(
        "etc/rcache.toml",
        file("backing = '/dev/disk/by-label/data'"),
    );
    machine.refuses(
        "check",
        &["will name the cache", "use /dev/disk/by-id/virtio-data"],
    );
}

#[test]
fn a_disk_that_the_file_names_by_label_gets_a_link_of_its_own() {
    let (link, own) = (
        r"disk/by-label/a\x20b",
        r"disk/rcache-backing/by-label/a\x20b",
    );
    let table = file("backing = 'LABEL=a b'");
    let udev = |machine: &Machine, device| {
        machine.put("etc/rcache.toml", &table);
        crate::config::udev(machine, device, &format!("/dev/{link}"))
    };
    let machine = Machine::new();
    let claimed = format!("RCACHE_LINK={own}\nRCACHE_ROLE=backing\nRCACHE_START=rcache0\n");
    assert_eq!(udev(&machine, "vdb"), claimed);
    assert!(!udev(&Machine::with_cache(), "rcache0").contains("RCACHE_ROLE"));
    assert!(machine
        .warnings("check")
        .contains("no device has LABEL=a b"));

    machine.link(&format!("dev/{own}"), "dev/vdb");
    machine.refuses("start", &["the cache of /dev/vdb has vanished"]);
    machine.run("generate units out");
    let unit = machine.text("out/rcache@rcache0.service.d/50-rcache.conf");
    assert!(unit.contains(r"Requires=dev-disk-rcache\x2dbacking-by\x2dlabel-a\x5cx20b.device"));

    machine.put("etc/rcache.toml", format!("{table}\nmirror = '/dev/vda'"));
    machine.refuses("check", &["with a mirror, backing cannot be a UUID"]);
}

#[test]
fn a_file_that_is_to_be_saved_need_not_exist() {
    let machine = Machine::new();
    machine.refuses(
        "create /dev/vda --size 1M --save --config new.toml",
        &["vanished"],
    );
    assert_eq!(
        machine.text("sys/kernel/rcache/create"),
        "backing=/dev/vda id=0 size=1048576"
    );
    machine.refuses("check --config new.toml", &["cannot read new.toml"]);
}
