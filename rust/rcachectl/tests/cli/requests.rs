// SPDX-License-Identifier: GPL-2.0

//! Tests what the commands write to sysfs, and that they refuse bad arguments before writing
//! anything.

use crate::machine::Machine;

#[test]
fn create_spells_out_a_share_of_ram() {
    let machine = Machine::new();
    // The mock stores the `create` line but makes no device, so the command fails with "vanished".
    machine.refuses(
        "create /dev/disk/by-id/virtio-data --size 25% --mode WriteBack",
        &["vanished"],
    );
    let request = machine.text("sys/kernel/rcache/create");
    assert_eq!(request, "backing=/dev/vda size=2147483648 mode=writeback");
}

#[test]
fn a_pool_gets_its_size_from_its_first_member() {
    let machine = Machine::with_cache();
    machine.refuses("create /dev/vdb --pool vms", &["needs a size"]);
    machine.set("pool", "vms");
    machine.refuses("create /dev/vdb --pool vms --size 1G", &["vanished"]);
    assert_eq!(
        machine.text("sys/kernel/rcache/create"),
        "backing=/dev/vdb pool=vms"
    );
}

#[test]
fn bad_requests_never_reach_the_module() {
    let machine = Machine::with_cache();
    machine.refuses(
        "create /dev/vdz --size 1G",
        &["/dev/vdz does not exist", "hint: lsblk"],
    );
    machine.refuses("create /proc/meminfo --size 1G", &["not a block device"]);
    machine.refuses("create /dev/vda --size 1G", &["already cached by rcache0"]);
    machine.refuses("create /dev/vdb --size 120%", &["between 0% and 100%"]);
    machine.refuses("create /dev/vdb --size 1G --pool a=b", &["not a name"]);
    machine.refuses("create /dev/vdb --size 1G --save", &["outlast a reboot"]);
    assert_eq!(machine.text("sys/kernel/rcache/create"), "");

    machine.refuses(
        "set rcache0 size=1G mod=writeback",
        &["did you mean \"mode\"?"],
    );
    assert_eq!(machine.get("size"), "268435456");
}

#[test]
fn set_takes_both_forms() {
    let machine = Machine::with_cache();
    machine.run("set rcache0 size=1.5g Policy=LRU");
    machine.run("set rcache0 mode write-around");
    assert_eq!(
        ["size", "policy", "mode"].map(|a| machine.get(a)),
        ["1610612736", "lru", "writearound"]
    );
}

#[test]
fn a_pin_in_a_partition_is_shifted_by_its_start() {
    let machine = Machine::with_cache();
    machine.add_partition("rcache0", "rcache0p1");
    machine.run("pin /dev/rcache0p1 4K 8K");
    assert_eq!(machine.get("pin"), "1052672 8192");
    machine.refuses("pin rcache0 1G 1", &["passes the end"]);
    machine.refuses("pin /dev/vdb", &["not cached"]);
}

#[test]
fn version_1_of_the_hot_list_is_read() {
    let machine = Machine::with_cache();
    machine.put(
        "var/lib/rcache/rcache0.hot",
        include_str!("../fixtures/v1.hot"),
    );
    machine.run("warm load rcache0");
    assert_eq!(
        machine.get("warm"),
        "0 8192\n65536 4096\n1048576 1048576\n2097152 524288"
    );
}

#[test]
fn version_2_of_the_hot_list_is_read() {
    let machine = Machine::with_cache();
    machine.put("list", include_str!("../fixtures/v2.hot"));
    machine.run("warm load rcache0 --file list");
    assert_eq!(machine.get("warm"), "0 8192\n65536 4096");
    assert_eq!(
        machine.get("markov_learn"),
        "0 65536 4096 3 1048576 16384 1\n65536 0 8192 2"
    );

    let beyond = "after 2147483648 0 1 1\nafter 0 2147483648 1 2 1073737728 99999 1";
    machine.put("list", format!("rcache-hot-list 2\n{beyond}"));
    machine.run("warm load rcache0 --file list");
    assert_eq!(machine.get("markov_learn"), "0 1073737728 4096 1");
}

#[test]
fn a_hot_list_is_sorted_and_cut_to_the_disk() {
    let machine = Machine::with_cache();
    machine.put(
        "list",
        "rcache-hot-list 1\r\n1073737728 99999\r\n4096 4096\r\n2147483648 1\r\n",
    );
    machine.run("warm load rcache0 --file list");
    assert_eq!(machine.get("warm"), "4096 4096\n1073737728 4096");

    for (list, complaint) in [
        ("rcache-hot-list 3\n0 4096", "version 3"),
        ("rcache-hot-list 1\nafter 0 4096 4096 1", "line 2"),
        ("rcache-hot-list 2\n0 4096\nafter 0 4096 4096", "line 3"),
        ("rcache-hot-list 2\nafter 0 4096 4096 4", "count of 1 to 3"),
        ("rcache-hot-list 1\n0 4096\n8192", "line 3"),
        ("", "does not start with"),
    ] {
        machine.put("list", list);
        machine.refuses("warm load rcache0 --file list", &[complaint]);
    }
}

#[test]
fn set_lists_sizes_with_a_unit_and_words_as_they_are() {
    let machine = Machine::with_cache();
    for (shown, listed) in [("auto", "auto"), ("4194304", "4M")] {
        machine.set("sequential_cutoff", shown);
        let list = machine.run("set rcache0");
        let is_listed = |line: &str| line.split_whitespace().eq(["sequential_cutoff", listed]);
        assert!(list.lines().any(is_listed), "{list}");
    }
}
