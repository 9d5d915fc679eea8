// SPDX-License-Identifier: GPL-2.0

//! `rcachectl simulate`

use std::fs::File;

use serde_json::{json, Value};

use crate::machine::Machine;

/// In each: a read of pages 0 and 1, a write to page 1, and an unaligned read of pages 1 and 2.
const SAMPLES: &[(&str, &str, &str)] = &[
    ("fio", "", "fio version 2 iolog\nf add\nf open\nf read 0 8192\nf write 4096 512\nf sync 0 0\nf read 7680 1024\nf close\n"),
    ("fio", "", "fio version 3 iolog\n0 f add\n1 f read 0 8192\n2 f write 4096 512\n3 f read 7680 1024\n"),
    ("msr", "", "1,hm,0,Read,0,8192,9\n#N/A,hm,0,Write,4096.0,512,9\n3,hm,0,Read,7680,1024,9\n"),
    ("msr", "", "\u{feff}Time;Host;Disk;Type;Offset;Size;Wait\r\n1;\"a;b\";0;read;0;8192;9\r\n;;;;;;\r\n2;\"a;b\";0;WRITE; 4096 ;512;9\r\n3;\"a;b\";0;Read;\"7680\";1024;9"),
    ("cloudphysics", "", "version,time,op,size,lbn\n1,1,28,8192,0\n1,2,2a,512,8\n1,2,35,0,0\n1,3,88,1024,15\n"),
    ("biotracer", "", "0\t\t16\t\t8192\t\t4\t\t.1\t\t.2\t\t.3\t\t.4\n8\t\t1\t\t512\t\t5\t\t.1\t\t.2\t\t.3\t\t.4\n15\t\t2\t\t1024\t\t0\t\t.1\t\t.2\t\t.3\t\t.4\n"),
    ("blkparse", "", "8,0 0 1 0.1 7 Q RA 0 + 16 [a b]\n8,0 0 2 0.1 7 D RA 0 + 16 [a b]\n8,0 0 3 0.1 7 Q FWS [a]\n8,0 0 4 0.2 7 Q FWFS 8 + 1 [a]\n8,0 0 0 0.2 0 m N hello\n8,0 0 5 0.3 7 Q R 15 + 2 [a]\nCPU0 (8,0):\n Reads Queued: 2\n"),
    ("blkparse", "", "Input file sda.blktrace.0 added\n8,0 0 1 0.1 7 D R 0 + 16 [a]\n8,0 0 2 0.1 7 C R 0 + 16 [0]\n8,0 0 2 0.1 7 D R 36 (12 00) [a]\n8,0 0 3 0.2 7 D W 8 + 1 [a]\n8,0 0 4 0.3 7 D R 15 + 2 [a]\n"),
    ("delimited", " --skip 1 --columns offset=LBA,length=3,op=kind --offset-unit 512 --reads 0 --writes 1", "A title\nkind\tlba\tbytes\n0\t0\t8192\n# a remark\n1\t0x8\t512\nkind\tlba\tbytes\n0\t15\t1024\n"),
];

fn counts(result: &Value) -> Value {
    json!(["pages_read", "read_hits", "pages_written", "write_hits"].map(|key| &result[key]))
}

/// A machine with `trace`, which reads these pages.
fn with_reads(pages: impl Iterator<Item = u64>) -> Machine {
    let machine = Machine::new();
    let lines = pages.map(|page| format!("{} 8 0 0\n", page * 8));
    machine.put("trace", lines.collect::<String>());
    machine
}

#[test]
fn every_format_is_recognised_and_read_alike() {
    let machine = Machine::new();
    for (format, options, text) in SAMPLES {
        machine.put("trace", text);
        let line = format!("simulate trace --pages 100{options}");
        assert!(
            machine
                .run(&line)
                .contains(&format!("({format}): 3 requests")),
            "{text}"
        );
        let result = machine.json(&format!("{line} --format {format}"));
        assert_eq!(counts(&result), json!([4, 1, 1, 1]), "{text}");
        assert_eq!(
            (&result["miss_ratio"], &result["read_hit_ratio"]),
            (&json!(0.6), &json!(0.25))
        );
    }
}

#[test]
fn joined_compressed_files_are_read_whole_and_damaged_ones_refused() {
    let machine = Machine::new();
    for bytes in [
        &include_bytes!("../fixtures/twice.lis.gz")[..],
        include_bytes!("../fixtures/twice.lis.xz"),
        include_bytes!("../fixtures/twice.lis.zst"),
    ] {
        machine.put("trace", bytes);
        let mut command = machine.command("simulate - --pages 10 --json");
        let output = command
            .stdin(File::open(machine.path("trace")).unwrap())
            .output()
            .unwrap();
        let result = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(counts(&result), json!([6, 4, 0, 0]));

        machine.put("trace", &bytes[..bytes.len() - 6]);
        machine.refuses("simulate trace --pages 10", &["trace", "damaged"]);
    }
}

#[test]
fn a_bad_row_is_named_with_its_cause() {
    let machine = Machine::new();
    for (text, phrases) in [
        (
            "0 8 0 0\n\n8 x 0 1\n",
            ["line 3", "length \"x\" is not a whole number"],
        ),
        ("0 8 0 0\n-8 8 0 1\n", ["line 2", "offset \"-8\""]),
        ("0 8 0 0\n8\n", ["line 2", "length is missing"]),
        (
            "0 8 0 0\n99999999999999999 8 0 0\n",
            ["line 2", "too large"],
        ),
        (
            "0 8 0 0\n0 99999999999 0 0\n",
            ["line 2", "more than a request can have"],
        ),
        (
            "1,h,0,Read,0,512,9\n1,h,0,Peek,0,512,9\n",
            ["line 2", "\"Peek\""],
        ),
        ("fio version 2 iolog\nf red 0 512\n", ["line 2", "\"red\""]),
        (
            "8,0 0 1 0.1 7 Q R 0 + 8 [a]\noops\n",
            ["line 2", "\"oops\""],
        ),
        ("fio version 2 iolog\n", ["trace", "no requests"]),
        ("a,b\n1,2\n", ["format of \"a,b\"", "--columns"]),
        ("0\0 \08\0 \0", ["UTF-16", "iconv"]),
    ] {
        machine.put("trace", text);
        machine.refuses("simulate trace --pages 10", &phrases);
    }
}

#[test]
fn the_devices_of_a_trace_do_not_share_pages() {
    let machine = Machine::new();
    machine.put(
        "trace",
        "1,h,0,Read,0,512,9\n1,h,1,Read,0,512,9\n1,h,0,Read,0,512,9\n",
    );
    assert_eq!(machine.json("simulate trace --pages 10")["read_hits"], 1);
}

#[test]
fn a_cache_holds_exactly_its_pages() {
    for pages in [1, 3, 1000] {
        let misses = |looped: u64| {
            let machine = with_reads((0..looped).chain(0..looped));
            machine.json(&format!("simulate trace --policy lru --pages {pages}"))["miss_ratio"]
                .clone()
        };
        assert_eq!((misses(pages), misses(pages + 1)), (json!(0.5), json!(1.0)));
    }
}

#[test]
fn size_simulates_the_modules_defaults_and_pages_does_not() {
    let machine = with_reads(0..2048);
    let (module, alone) = (
        machine.json("simulate trace --size 16M"),
        machine.json("simulate trace --pages 4096"),
    );
    assert!(
        module["prefetch_used"].as_u64() > Some(1000) && module["bypassed"].as_u64() > Some(800)
    );
    assert_eq!(
        (&alone["prefetched"], &alone["bypassed"]),
        (&json!(0), &json!(0))
    );
    assert_eq!(
        machine.json("simulate trace --size 16M --set sequential_cutoff=0")["bypassed"],
        0
    );
    machine.refuses(
        "simulate trace --size 16M --set markov_chunk=12K",
        &["markov_chunk", "power of two"],
    );
}

#[test]
fn a_sweep_gives_what_single_runs_do_and_a_plot() {
    let machine = with_reads((0..3000).map(|n| n * n % 397));
    let sweep = machine.json("simulate trace --pages 150,50 --policy lru,s3fifo --svg plot.svg");
    let singles =
        [(50, "lru"), (50, "s3fifo"), (150, "lru"), (150, "s3fifo")].map(|(pages, policy)| {
            machine.json(&format!("simulate trace --pages {pages} --policy {policy}"))
        });
    assert_eq!(sweep, json!(singles));
    let plot = machine.text("plot.svg");
    assert!(plot.matches("<circle").count() == 4 && plot.contains("s3fifo, prefetch off"));
}
