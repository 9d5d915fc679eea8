// SPDX-License-Identifier: GPL-2.0

//! Tests the commands that change nothing, such as `list`, `status`, `metrics` and `advise`.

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
fn status_and_advice_name_the_causes_of_misses_and_what_helps() {
    let machine = Machine::with_cache();
    machine.set("hit_curve", "67108864 0.1\n268435456 0.1\n536870912 0.1");
    machine.set("sequential_cutoff", "4194304");
    machine.set(
        "miss_causes",
        "first_use 300\nsize 1\nsequential_cutoff 699",
    );
    for command in ["status", "advise"] {
        let text = machine.run(command);
        let setting =
            "70% a setting: sequential_cutoff kept long streams out; try sequential_cutoff=auto";
        assert!(
            text.contains(setting) && text.contains("30% first use"),
            "{text}"
        );
        assert!(!text.contains("too small"), "{text}");
    }
    // The curve is flat only because `sequential_cutoff` keeps data out, so `advise` must not
    // recommend a smaller cache.
    let advice = machine.json("advise");
    assert_eq!(advice["recommended_size"], 256 << 20);
    assert_eq!(advice["recommended_setting"], "sequential_cutoff=auto");

    let helps = || machine.json("status rcache0")["miss_causes"][0]["setting"].clone();
    machine.set("sequential_cutoff", "0");
    assert_eq!(helps(), json!(null));
    machine.set("hit_curve", "268435456 0.1\n536870912 0.9");
    machine.set("miss_causes", "size 10");
    assert_eq!(helps(), "size=512M");
    machine.set("miss_causes", "memory_pressure 10");
    assert_eq!(helps(), "size_floor=256M");
    machine.set("mode", "passthrough");
    assert_eq!(helps(), "mode=writethrough");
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
