// SPDX-License-Identifier: GPL-2.0

//! Tests `simulate` on the binary trace formats, blktrace and oracleGeneral.

use serde_json::{json, Value};

use crate::machine::Machine;

// Values of blktrace's `action` field: category flags in the upper 16 bits, and the event in the
// lower 16.
const QUEUED_READ: u64 = 0x0011_0001;
const QUEUED_WRITE: u64 = 0x0012_0001;
const QUEUED_DISCARD: u64 = 0x2012_0001;
const ISSUED_READ: u64 = 0x0041_0007;
/// A timestamp notification (`BLK_TN_TIMESTAMP`). Its event number equals that of "queued", so only
/// its category tells it from a request.
const CLOCK: u64 = 0x0400_0001;

/// Encodes a blktrace record for a request of 4 KiB at `page`, followed by three bytes of payload.
fn record(version: u64, is_big_endian: bool, time: u64, action: u64, page: u64) -> Vec<u8> {
    let start = [
        (4, 0x6561_7400 | version),
        (4, 0),
        (8, time),
        (8, page * 8),
        (4, 4096),
    ];
    let middle = match version {
        7 => [(4, action), (4, 99)],
        _ => [(4, 99), (8, action)],
    };
    let end = [(4, 8 << 20), (4, time % 2), (2, 0), (2, 3)];
    let mut bytes = Vec::new();
    for (width, value) in start.into_iter().chain(middle).chain(end) {
        match is_big_endian {
            true => bytes.extend(&value.to_be_bytes()[8 - width..]),
            false => bytes.extend(&value.to_le_bytes()[..width]),
        }
    }
    bytes.resize(if version == 7 { 48 } else { 64 }, 0);
    [&bytes[..], b"abc"].concat()
}

fn counts(result: &Value) -> Value {
    json!(["pages_read", "read_hits", "pages_written"].map(|key| &result[key]))
}

#[test]
fn blktrace_is_read_in_both_versions_and_byte_orders() {
    let machine = Machine::new();
    for (version, is_big_endian) in [(7, false), (7, true), (8, false), (8, true)] {
        // The second read hits what was written, and the third misses what was discarded.
        let events = [
            (CLOCK, 0),
            (QUEUED_READ, 1),
            (ISSUED_READ, 1),
            (QUEUED_WRITE, 2),
            (QUEUED_READ, 2),
            (QUEUED_DISCARD, 1),
            (QUEUED_READ, 1),
        ];
        let records = (0..)
            .zip(events)
            .flat_map(|(time, (action, page))| record(version, is_big_endian, time, action, page));
        let bytes: Vec<_> = records.collect();
        machine.put("trace", &bytes);
        assert_eq!(
            counts(&machine.json("simulate trace --pages 10")),
            json!([3, 1, 1])
        );

        machine.put("trace", &bytes[..bytes.len() - 9]);
        let warnings = machine.warnings("simulate trace --pages 10");
        assert!(
            warnings.contains("record 7: skipped, as it is cut short"),
            "{warnings}"
        );
        machine.put("trace", [&bytes[..], b"something else"].concat());
        machine.refuses(
            "simulate trace --pages 10",
            &["record 8", "no record of blktrace"],
        );
    }
}

#[test]
fn the_cpus_of_blktrace_are_merged_by_time() {
    // CPU 0 and then CPU 1 read each page. A cache of one page hits only if the two CPUs' records
    // are merged by time.
    let cpu =
        |cpu| (0..50).flat_map(move |page| record(7, false, 2 * page + cpu, ISSUED_READ, page));
    let machine = Machine::new();
    machine.put("pipe", cpu(1).chain(cpu(0)).collect::<Vec<_>>());
    machine.put("sda.blktrace.0", "");
    machine.put("sda.blktrace.1", cpu(0).collect::<Vec<_>>());
    machine.put("sda.blktrace.10", cpu(1).collect::<Vec<_>>());
    machine.put("sdb.blktrace.0", cpu(0).collect::<Vec<_>>());
    for name in ["pipe", "sda.blktrace.0", "sda.blktrace.10"] {
        let result = machine.json(&format!("simulate {name} --pages 1"));
        assert_eq!(counts(&result), json!([100, 50, 0]), "{name}");
    }
}

fn oracle(requests: impl IntoIterator<Item = (u64, u32)>) -> Vec<u8> {
    let record = |(id, size): (u64, u32)| {
        [
            &7u32.to_le_bytes()[..],
            &id.to_le_bytes(),
            &size.to_le_bytes(),
            &(-1i64).to_le_bytes(),
        ]
        .concat()
    };
    requests.into_iter().flat_map(record).collect()
}

#[test]
fn the_streams_of_oracle_general_show_the_unit_of_its_ids() {
    let machine = Machine::new();
    for unit in [1, 512, 4096] {
        machine.put(
            "trace",
            oracle((0..20).map(|n| (n % 10 * 8192 / unit, 8192))),
        );
        let result = machine.json("simulate trace --pages 100");
        assert_eq!(counts(&result), json!([40, 20, 0]), "{unit}");
        assert_eq!(result["trace"]["warnings"], json!([]));
    }
}

#[test]
fn ids_without_streams_get_a_warning_and_hashes_a_refusal() {
    let machine = Machine::new();
    machine.put("trace", oracle([(7, 4096), (3, 4096), (7, 4096)]));
    assert!(machine
        .warnings("simulate trace --pages 10")
        .contains("is a guess, 4K"));
    let given = machine.json("simulate trace --pages 10 --offset-unit 512");
    assert_eq!(counts(&given), json!([6, 4, 0]));

    machine.put("trace", oracle([(0x9e37_79b9_7f4a_7c15, 300)]));
    machine.refuses("simulate trace --pages 10", &["hashes"]);
}
