// SPDX-License-Identifier: GPL-2.0

//! The commands that only read.

use serde_json::json;

use crate::machine::Machine;

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

#[test]
fn list_has_a_row_for_each_cache() {
    let list = Machine::with_cache().run("list");
    let row = "rcache0 /dev/vda - writeback 256M 2M 1M 90.0% ok";
    assert_eq!(
        list.lines().skip(1).map(words).collect::<Vec<_>>(),
        [words(row)]
    );
    assert_eq!(Machine::new().json("list"), json!([]));
}

#[test]
fn a_cache_goes_by_its_name_its_node_or_its_disk() {
    let machine = Machine::with_cache();
    for name in [
        "rcache0",
        "/dev/rcache0",
        "/dev/vda",
        "/dev/disk/by-id/virtio-data",
    ] {
        assert_eq!(machine.json(&format!("status {name}"))["name"], "rcache0");
    }
    machine.refuses(
        "status /dev/vdb",
        &["no cache /dev/vdb", "the caches are rcache0"],
    );
}

#[test]
fn trouble_shows_in_status_and_metrics() {
    let machine = Machine::with_cache();
    machine.set("state", "mirror-lost");
    machine.set("tiers", "/dev/vdb failed 1024 256 7 3");
    assert!(machine
        .run("status")
        .contains("rcachectl mirror release rcache0"));
    assert_eq!(machine.json("tier list")[0]["used_bytes"], 1 << 20);
    let metrics = machine.run("metrics");
    for line in [
        "rcache_healthy{device=\"rcache0\"} 0",
        "rcache_dirty_bytes{device=\"rcache0\"} 1048576",
        "# TYPE rcache_read_hit_pages_total counter",
        "rcache_tier_member_errors_total{device=\"rcache0\",member=\"/dev/vdb\"} 3",
    ] {
        assert!(
            metrics.lines().any(|found| found == line),
            "{line} is not in {metrics}"
        );
    }
}

#[test]
fn advice_is_the_knee_of_the_curve_if_the_machine_can_hold_it() {
    let machine = Machine::with_cache();
    machine.refuses("advise", &["not seen enough requests"]);
    let recommended = |ratios: [f64; 4]| {
        let sizes = [128u64 << 20, 256 << 20, 1 << 30, 8 << 30];
        let lines = sizes
            .iter()
            .zip(ratios)
            .map(|(size, ratio)| format!("{size} {ratio}"));
        machine.set("hit_curve", &lines.collect::<Vec<_>>().join("\n"));
        machine.json("advise")["recommended_size"].as_u64().unwrap() >> 20
    };
    assert_eq!(recommended([0.95, 0.96, 0.96, 0.96]), 128);
    assert_eq!(recommended([0.1, 0.5, 0.5, 0.99]), 256);
    assert_eq!(recommended([0.1, 0.3, 0.9, 0.91]), 1024);
    assert!(machine
        .run("advise")
        .ends_with("rcachectl set rcache0 size=1G\n"));
}

#[test]
fn manual_pages_and_completions_cover_nested_commands() {
    let machine = Machine::new();
    machine.run("generate man pages");
    assert!(machine
        .text("pages/rcachectl-tier-add.8")
        .contains(r"key\-file"));
    assert!(machine
        .run("generate completions bash")
        .contains("--peer-is-down"));
}
