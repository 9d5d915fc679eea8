// SPDX-License-Identifier: GPL-2.0

//! Tests what `check` reports about kernels that lack the module.

use std::fs;

use serde_json::json;

use crate::machine::Machine;

/// A machine that runs Linux 6.12 with the module, and on which Linux 7.3 has just been installed
/// without the module.
fn upgraded() -> Machine {
    let machine = Machine::new();
    machine.put("proc/sys/kernel/osrelease", "6.12\n");
    machine.put("boot/vmlinuz-6.12", "");
    machine.put("boot/vmlinuz-7.3", "");
    machine.put("usr/src/rcache-1/rust/standalone/configure", "");
    machine.put(
        "lib/modules/7.3/modules.dep",
        "kernel/norcache.ko:\nkernel/a.ko: kernel/b.ko\n",
    );
    machine
}

#[test]
fn a_kernel_without_the_module_is_named_before_it_boots() {
    let machine = upgraded();
    let warnings = machine.warnings("check");
    assert!(warnings.contains("Linux 7.3 has no rcache module"));
    assert!(warnings.contains("apt install linux-headers-7.3"));
    assert!(!warnings.contains("6.12"), "{warnings}");

    let modules = "updates/dkms/rcache.ko.xz: kernel/b.ko\n";
    machine.put("lib/modules/7.3/modules.dep", modules);
    assert!(!machine.warnings("check").contains("Linux"));
    let expected = json!({"release": "7.3", "running": false, "has_module": true,
        "obstacles": ["needs the kernel's headers: apt install linux-headers-7.3"]});
    assert_eq!(machine.json("check --module")[1], expected);
}

#[test]
fn the_check_of_the_module_fails_if_the_running_kernel_has_none() {
    let machine = upgraded();
    machine.run("check --module");
    for gone in ["sys/kernel/rcache", "usr/src/rcache-1"] {
        fs::remove_dir_all(machine.path(gone)).unwrap();
    }
    let phrases = ["Linux 6.12 has no rcache module", "apt install rcache-dkms"];
    machine.refuses("check --module", &phrases);
}
