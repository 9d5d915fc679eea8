// SPDX-License-Identifier: GPL-2.0

//! Tests the parsing of the configuration file, and the udev properties and systemd units that
//! follow from it.

use serde_json::json;

use crate::machine::Machine;

const V1: &str = include_str!("../fixtures/rcache-v1.toml");

fn configured(text: impl AsRef<[u8]>) -> Machine {
    let machine = Machine::new();
    machine.put("etc/rcache.toml", text);
    machine
}

pub fn udev(machine: &Machine, device: &str, links: &str) -> String {
    let output = machine
        .command(&format!("udev {device}"))
        .env("DEVLINKS", links)
        .output();
    String::from_utf8(output.unwrap().stdout).unwrap()
}

#[test]
fn version_1_is_read() {
    let expected = json!([
        {
            "name": "rcache0", "auto": true, "source": "/dev/disk/by-id/virtio-data",
            "settings": [
                "size=2G", "mode=writeback", "dirty_high=60", "policy=hotspot", "mirror_sync=flush",
                "mirror=/dev/disk/by-id/nvme-log",
                "tier=tcp://192.0.2.2:4420", "tier=rdma://192.0.2.3:4421"
            ]
        },
        {
            "name": "rcache7", "auto": false, "source": "/dev/disk/by-id/scsi-shared",
            "settings": ["pool=vms", "size=25%"]
        },
        {
            "name": "export.main", "auto": true, "source": "tcp://192.0.2.1:4420",
            "settings": ["size=8G", "allow=nqn.2014-08.org.example:client"]
        }
    ]);
    assert_eq!(configured(V1).json("check"), expected);
}

#[test]
fn any_editor_and_letter_case_will_do() {
    let utf16 = |unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
        format!("\u{feff}{V1}")
            .encode_utf16()
            .flat_map(unit)
            .collect()
    };
    let variants = [
        format!("\u{feff}{}", V1.replace('\n', "\r\n")).into_bytes(),
        V1.replace('\n', "\r").into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        [b"# caf\xe9\n", V1.as_bytes()].concat(),
        V1.replace("2G", "2gib")
            .replace("writeback", "WriteBack")
            .into_bytes(),
        V1.replace("dirty_high = 60", "Dirty-High = \"60\"")
            .into_bytes(),
    ];
    let expected = configured(V1).json("check");
    for variant in variants {
        assert_eq!(configured(variant).json("check"), expected);
    }
}

#[test]
fn utf16_without_a_byte_order_mark_is_refused_by_name() {
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        let bytes = Vec::from_iter(V1.encode_utf16().flat_map(unit));
        configured(bytes).refuses("check", &["line 1", "UTF-16 without a byte-order mark"]);
    }
}

#[test]
fn zeroes_at_the_end_of_the_file_leave_its_disks_hidden() {
    let machine = configured("[rcache0]\nbacking = '/dev/vda'\nsize = '1G'\n\0\0\0");
    machine.refuses("check", &["line 4", "NUL bytes"]);
    assert_eq!(machine.run("udev vda"), "RCACHE_ROLE=backing\n");
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (right, wrong, complaint) in [
        ("policy =", "policy\u{a0}=", "has a no-break space"),
        (
            "policy =",
            "polcy =",
            "line 8: unknown key \"polcy\"; did you mean \"policy\"?",
        ),
        (
            "listen =",
            "lisen =",
            "line 27: unknown key \"lisen\"; did you mean \"listen\"?",
        ),
        (
            "writeback",
            "fast",
            "line 7: mode: \"fast\" is not one of writethrough,",
        ),
        ("\"2G\"", "\"2X\"", "line 6: size: \"2X\" is not a size"),
        ("\"2G\"", "2G", "line 6: "),
        ("size = \"2G\"", "", "line 4: this table needs size or pool"),
        (
            "= 60",
            "= -1",
            "line 9: dirty_high: \"-1\" is not a whole number",
        ),
        ("[rcache7]", "[cache7]", "line 18: unknown table \"cache7\""),
        ("[rcache7]", "[RCACHE0]", "line 18: [rcache0] appears twice"),
        (
            "scsi-shared",
            "virtio-data",
            "line 18: [rcache0] has the same backing device",
        ),
        (
            "by-id/virtio-data",
            "by-uuid/1234",
            "line 5: backing: /dev/disk/by-uuid/1234 will name",
        ),
        (
            "/dev/disk/by-id/nvme-log",
            "192.0.2.9",
            "line 4: with a mirror on a server, say auto = false",
        ),
        (
            "version = 1",
            "version = 2",
            "line 2: this rcachectl reads only version 1",
        ),
    ] {
        let text = V1.replace(right, wrong).replace('\n', "\r\n");
        configured(text).refuses("check", &[complaint]);
    }
}

#[test]
fn a_backing_device_is_hidden_even_beside_a_mistake() {
    let link = "/dev/disk/by-id/scsi-shared";
    for (right, wrong) in [
        ("pool =", "pol ="),
        ("\"25%\"", "25%"),
        ("[rcache7]", "[disk]"),
    ] {
        let machine = configured(V1.replace(right, wrong));
        assert_eq!(
            udev(&machine, "vdb", link),
            "RCACHE_ROLE=backing\n",
            "{wrong}"
        );
    }
}

#[test]
fn udev_learns_of_backing_devices_and_their_partitions() {
    let machine = configured(V1);
    machine.add_partition("vda", "vda1");
    let links = "/dev/disk/by-path/pci-1 /dev/disk/by-id/virtio-data";
    assert_eq!(
        udev(&machine, "vda", links),
        "RCACHE_ROLE=backing\nRCACHE_START=rcache0\n"
    );
    assert_eq!(udev(&machine, "vda1", ""), "RCACHE_ROLE=partition\n");
    assert_eq!(udev(&machine, "vdb", "/dev/disk/by-id/other"), "");
    assert_eq!(
        udev(&Machine::with_cache(), "vda", ""),
        "RCACHE_ROLE=backing\n"
    );
}

#[test]
fn units_wait_for_devices_and_precede_mounts() {
    let machine = configured(V1);
    machine.run("generate units out");
    let local = machine.text("out/rcache@rcache0.service.d/50-rcache.conf");
    for (relation, id) in [("Requires", r"virtio\x2ddata"), ("Wants", r"nvme\x2dlog")] {
        let unit = format!(r"dev-disk-by\x2did-{id}.device");
        assert!(
            local.contains(&format!("{relation}={unit}\nAfter={unit}\n")),
            "{local}"
        );
    }
    assert!(local.contains("Before=local-fs-pre.target") && local.contains("rcache-warm@"));
    let remote = machine.text("out/rcache@rcache7.service.d/50-rcache.conf");
    assert!(remote.contains("After=network-online.target") && !remote.contains("rcache-warm@"));

    let enabled = |link| machine.path(&format!("out/{link}.service")).is_symlink();
    assert!(enabled("local-fs.target.wants/rcache@rcache0"));
    assert!(enabled("multi-user.target.wants/rcache-export@main"));
    assert!(!enabled("remote-fs.target.wants/rcache@rcache7"));
}

/// Returns the units in the `After=` lines that were generated for `unit`.
fn after(machine: &Machine, unit: &str) -> Vec<String> {
    let text = machine.text(&format!("out/{unit}.service.d/50-rcache.conf"));
    let lists = text.lines().filter_map(|line| line.strip_prefix("After="));
    lists
        .flat_map(str::split_whitespace)
        .map(String::from)
        .collect()
}

#[test]
fn units_stop_before_the_transport_services_of_their_devices() {
    let machine = configured(V1.replace("/dev/disk/by-id/scsi-shared", "/dev/nbd3p1"));
    machine.put("etc/nbdtab", "# nbd9 old export\n\nnbd1 server export\n");
    machine.run("generate units out");
    for unit in ["rcache@rcache7", "rcache-tiers@rcache0", "pacemaker"] {
        let after = after(&machine, unit);
        let follows = |name| after.contains(&format!("{name}.service"));
        let services = "open-iscsi iscsi iscsi-shutdown iscsid nvmf-autoconnect multipathd \
            blk-availability nbd-client nbd@nbd1";
        assert!(services.split(' ').all(follows), "{unit}: {after:?}");
        assert!(!follows("nbd@nbd9"));
        assert_eq!(follows("nbd@nbd3"), unit != "rcache-tiers@rcache0");
    }
    // A local cache waits only for multipathd. Waiting for any other transport service could make
    // an ordering cycle with the local file systems.
    let mut local = after(&machine, "rcache@rcache0");
    local.retain(|unit| !unit.ends_with(".device"));
    assert_eq!(local, ["multipathd.service", "systemd-remount-fs.service"]);
}

#[test]
fn a_cache_stops_before_an_export_of_its_own_machine() {
    let machine = configured(V1.replace("/dev/disk/by-id/nvme-log\"", "192.0.2.1\"\nauto = true"));
    machine.run("generate units out");
    assert!(after(&machine, "rcache@rcache0").contains(&"rcache-export@main.service".into()));
}

#[test]
fn check_notices_a_disk_that_needs_the_network() {
    let warns = |prepare: fn(&Machine)| {
        let machine = configured("version = 1\n[rcache0]\nbacking = '/dev/vdb'\nsize = '1G'");
        prepare(&machine);
        let output = machine.command("check").output().unwrap();
        assert!(output.status.success());
        String::from_utf8_lossy(&output.stderr).contains("add network = true")
    };
    fn nvme(machine: &Machine, transport: &str) {
        machine.put("sys/devices/vdb/device/nvme0/transport", transport);
    }
    assert!(!warns(|_| ()));
    assert!(!warns(|machine| nvme(machine, "pcie")));
    assert!(warns(|machine| nvme(machine, "tcp")));
    assert!(warns(|machine| {
        machine.put("sys/devices/session1/iscsi_session/session1", "");
        machine.put("sys/devices/session1/target/lun/model", "");
        machine.link("sys/devices/vdb/device", "sys/devices/session1/target/lun");
    }));
    assert!(warns(|machine| {
        machine.add_block("nbd0");
        machine.link("sys/devices/vdb/slaves/nbd0", "sys/devices/nbd0");
    }));
}

#[test]
fn start_replays_the_log_despite_a_mistake_in_another_table() {
    let text = V1
        .replace("/dev/disk/by-id/nvme-log", "/dev/vdb")
        .replace("pool =", "pol =");
    let machine = configured(text);
    machine.refuses("start", &["unknown key \"pol\""]);
    assert_eq!(
        machine.text("sys/kernel/rcache/create"),
        "backing=/dev/vda id=0 size=2147483648 mode=writeback policy=hotspot mirror_sync=flush \
         mirror=/dev/vdb recover=1 reservations=off"
    );
}

#[test]
fn create_does_not_skip_a_configured_log() {
    let machine = configured(V1);
    machine.refuses(
        "create /dev/vda --size 1G",
        &["nvme-log", "rcachectl start rcache0"],
    );
    assert_eq!(machine.text("sys/kernel/rcache/create"), "");
}
