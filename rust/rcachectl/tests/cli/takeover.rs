// SPDX-License-Identifier: GPL-2.0

//! Tests which `reservations` option `takeover` gives the module, to fence the old owner.

use crate::machine::Machine;

const TAKEOVER: &str = "takeover /dev/vda --size 1G --log /dev/vdb";

#[test]
fn only_the_operators_word_can_replace_a_reservation() {
    for (options, choice) in [
        ("", "require"),
        (" --reservations auto", "require"),
        (" --peer-is-down", "auto"),
        (" --peer-is-down --reservations require", "require"),
        (" --peer-is-down --reservations OFF", "off"),
    ] {
        let machine = Machine::new();
        // The mock stores the `create` line but makes no device, so the command fails with
        // "vanished".
        machine.refuses(&format!("{TAKEOVER}{options}"), &["vanished"]);
        let request = machine.text("sys/kernel/rcache/create");
        let end = format!("recover=1 reservations={choice}");
        assert!(request.ends_with(&end), "{options}: {request}");
    }
}

#[test]
fn an_unsafe_takeover_never_reaches_the_module() {
    let machine = Machine::new();
    for (options, complaint) in [
        ("--reservations off", "nothing fences the old owner"),
        ("--partner 192.0.2.2", "not an export of this machine"),
        ("--trust own", "--partner"),
    ] {
        machine.refuses(&format!("{TAKEOVER} {options}"), &[complaint]);
    }
    assert_eq!(machine.text("sys/kernel/rcache/create"), "");
}
