// SPDX-License-Identifier: GPL-2.0

//! `rcachectl simulate`

use std::fs::File;

use serde_json::{json, Value};

use crate::machine::Machine;

/// Each sample is a format's name, extra options and a trace. Every trace has a read of pages 0 and
/// 1, a write to page 1, and an unaligned read of pages 1 and 2.
const SAMPLES: &[(&str, &str, &str)] = &[
    ("fio", "", "fio version 2 iolog\nf add\nf open\nf read 0 8192\nf write 4096 512\nf sync 0 0\nf read 7680 1024\nf close\n"),
    ("fio", "", "fio version 3 iolog\n0 f add\n1 f read 0 8192\n2 f write 4096 512\n3 f read 7680 1024\n"),
    ("msr", "", "1,hm,0,Read,0,8192,9\n#N/A,hm,0,Write,4096.0,512,9\n3,hm,0,Read,7680,1024,9\n"),
    ("msr", "", "\u{feff}Time;Host;Disk;Type;Offset;Size;Wait\r\n1;\"a;b\";0;read;0;8192;9\r\n;;;;;;\r\n2;\"a;b\";0;WRITE; 4096 ;512;9\r\n3;\"a;b\";0;Read;\"7680\";1024;9"),
    ("cloudphysics", "", "version,time,op,size,lbn\n1,1,28,8192,0\n1,2,2a,512,8\n1,2,35,0,0\n1,3,88,1024,15\n"),
    ("biotracer", "", "0\t\t16\t\t8192\t\t4\t\t.1\t\t.2\t\t.3\t\t.4\n8\t\t1\t\t512\t\t5\t\t.1\t\t.2\t\t.3\t\t.4\n15\t\t2\t\t1024\t\t0\t\t.1\t\t.2\t\t.3\t\t.4\n"),
    ("blkparse", "", "8,0 0 1 0.1 7 Q RA 0 + 16 [a b]\n8,0 0 2 0.1 7 D RA 0 + 16 [a b]\n8,0 0 3 0.1 7 Q FWS [a]\n8,0 0 4 0.2 7 Q FWFS 8 + 1 [a]\n8,0 0 0 0.2 0 m N hello\n8,0 0 5 0.3 7 Q R 15 + 2 [a]\nCPU0 (8,0):\n Reads Queued: 2\n"),
    ("blkparse", "", "Input file sda.blktrace.0 added\n8,0 0 1 0.1 7 D R 0 + 16 [a]\n8,0 0 2 0.1 7 C R 0 + 16 [0]\n8,0 0 2 0.1 7 D R 36 (12 00) [a]\n8,0 0 3 0.2 7 D W 8 + 1 [a]\n8,0 0 4 0.3 7 D R 15 + 2 [a]\n"),
    ("blkparse", "", "8,0 0 1 0.1 7 Q R 0 + 16 [a]\n8,0 0 2 0.2 7 Q W 8 + 1 [a]\n8,0 0 3 0.3 7 Q R 15 + 2 [a]\nWeb Content (7)\n Reads Queued: 2, 9KiB\n\ndd (8, ...)\n IO unplugs: 0\n"),
    ("perf", "", "a b 7 [000] 1.1: block:block_rq_insert: 8,0 R 8192 () 0 + 16 [a b]\na b 7 [000] 1.1: block:block_rq_issue: 8,0 RA 8192 () 0 + 16 0x2,0,4 [a b]\n\tffff8100 submit_bio+0x1 ([kernel])\na 7 [001] 1.2: sched:sched_switch: a:7 [120] S ==> b:0 [120]\na 7 [001] 1.2: block:block_rq_issue: 8,0 FF 0 () 18446744073709551615 + 0 [a]\na 7 [001] 1.2: block:block_rq_issue: 8,0 WSM 512 () 8 + 1 [a]\nblock:block_rq_issue: 8,0 R 1024 () 15 + 2 [a]\n"),
    ("ftrace", "", "# tracer: nop\n#\n a-7 [000] ..... 1.1: block_bio_queue: 8,0 R 0 + 16 [a]\n a-7 [000] ..... 1.1: block_rq_issue: 8,0 R 8192 () 0 + 16 be,0,4 [a]\n kworker/0:1-9 [000] d.h1. 1.2: block_bio_queue: 8,0 FWFS 8 + 1 [kworker/0:1]\n a-7 [000] ..... 1.3: block_plug: [a]\n a-7 [000] ..... 1.3: block_bio_queue: 8,0 RM 15 + 2 [a]\n"),
    ("ftrace", "", "cpus=2\n<idle>-0 [000] 1.1: block_rq_complete:    8,0 R () 0 + 16 [0]\n<idle>-0 [000] 1.2: block_rq_complete:    8,0 W () 8 + 1 [0]\n<idle>-0 [000] 1.3: block_rq_complete:    8,0 R () 15 + 2 [0]\n"),
    ("ftrace", "", "# tracer: blk\n a-7 [000] ..... 1.1:   8,0    Q   R 0 + 16 [a]\n a-7 [000] ..... 1.1:   8,0    D   R 0 + 16 [a]\n a-7 [000] ..... 1.2:   8,0    Q  WS 8 + 1 [a]\n a-7 [000] ..... 1.3:   8,0    Q   R 15 + 2 [a]\n"),
    ("perf", "", "a 7 [0] 1.1: block:block_rq_issue: [FAILED TO PARSE] dev=8388608 sector=0 nr_sector=16 rwbs=R\na 7 [0] 1.2: block:block_rq_issue: [FAILED TO PARSE] dev=8388608 sector=8 nr_sector=1 rwbs=WS\na 7 [0] 1.3: block:block_rq_issue: [FAILED TO PARSE] dev=8388608 sector=15 nr_sector=2 rwbs=R\na 7 [0] 1.4: block:block_unplug: [a] 1\n"),
    ("biosnoop", "", "TIME(s) COMM PID DISK T SECTOR BYTES QUE(ms) LAT(ms)\n0.1 a W 1 2 7 sda RA 0 8192 0.00 0.74\n0.2 ? 0 sda FF 0 0 0.00 0.10\n0.2   7 sda WS 8 512 0.00 0.10\n0.3 a 7 sda R 15 1024 0.00 0.20\n"),
    ("spc", "", "0,0,8192,R,0.000000\n0,8,512,w,0.026214,extra\n0,15,1024,r,0.117964\n"),
    ("alibaba", "", "3,R,0,8192,1577808000000100\n3,W,4096,512,1577808000000200\n3,R,7680,1024,1577808000000300\n"),
    ("tencent", "", "1538323200,0,16,0,1063\n1538323200,8,1,1,1063\n1538323201,15,2,0,1063\n"),
    ("tencent", "", "Timestamp,Offset,Size,IOType,VolumeID\n1,0,16,0,7\n1,8,1,1,7\n2,15,2,0,7\n"),
    ("disksim", " --format=disksim", "0.0 0 0 16 1\n0.2 0 8 1 0\n0.5 0 15 2 1\n"),
    ("delimited", " --skip 1 --columns offset=LBA,length=3,op=kind --offset-unit 512 --reads 0 --writes 1", "A title\nkind\tlba\tbytes\n0\t0\t8192\n# a remark\n1\t0x8\t512\nkind\tlba\tbytes\n0\t15\t1024\n"),
];

fn counts(result: &Value) -> Value {
    json!(["pages_read", "read_hits", "pages_written", "write_hits"].map(|key| &result[key]))
}

/// A machine with a file called `trace`, which has one read for each of `pages`.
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
        let result = match options.contains("--format") {
            true => machine.json(&line),
            false => machine.json(&format!("{line} --format {format}")),
        };
        assert_eq!(counts(&result), json!([4, 1, 1, 1]), "{text}");
        assert_eq!(
            (&result["miss_ratio"], &result["read_hit_ratio"]),
            (&json!(0.6), &json!(0.25))
        );
    }
}

#[test]
fn any_encoding_and_line_end_will_do() {
    let machine = Machine::new();
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    for (_, options, text) in SAMPLES {
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        for bytes in [
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            text.replace('\n', "\r").into_bytes(),
            text.trim_end().into(),
        ] {
            machine.put("trace", bytes);
            let result = machine.json(&format!("simulate trace --pages 100{options}"));
            assert_eq!(counts(&result), json!([4, 1, 1, 1]), "{text}");
        }
        machine.put("trace", utf16(&text, u16::to_le_bytes));
        machine.refuses(
            &format!("simulate trace --pages 100{options}"),
            &["UTF-16 without a byte-order mark"],
        );
    }
}

#[test]
fn a_last_line_that_is_cut_anywhere_is_never_misread() {
    let machine = Machine::new();
    // Each row reads 16 pages. If a truncated length were accepted, the row would read fewer.
    for (start, row) in [
        ("", "8,0 0 1 0.1 7 Q R 2048 + 128 [a]"),
        (
            "",
            "a 7 [0] 1.1: block:block_rq_issue: 8,0 R 65536 () 2048 + 128 [a]",
        ),
        (
            "TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)\n",
            "0.1 a 7 sda R 2048 65536 0.7",
        ),
        ("", "1,h,0,Read,0,65536,9"),
    ] {
        for cut in 1..row.len() {
            machine.put("trace", format!("{start}{row}\n{row}\n{}", &row[..cut]));
            let result = machine.json("simulate trace --pages 100");
            let has_warned = result["trace"]["warnings"] != json!([]);
            match result["pages_read"].as_u64() {
                Some(48) => {}
                // No warning is required here: a line that is cut before its event's name looks
                // like the line of any other tracepoint.
                Some(32) => assert!(
                    has_warned || !row[..cut].contains("issue:"),
                    "{cut} of {row}"
                ),
                pages => panic!("{pages:?} pages at {cut} of {row}"),
            }
        }
    }
    machine.put("trace", "8,0 0 1 0.1 7 Q R 0 + 8 [a]\n8,0 0 2 0.1 7 Q R 20");
    let warnings = machine.warnings("simulate trace --pages 100");
    assert!(
        warnings.contains("line 2: skipped, as it is cut short"),
        "{warnings}"
    );
}

#[test]
fn what_a_tracer_has_lost_or_left_unnamed_is_told() {
    let machine = Machine::new();
    for (text, warning) in [
        (
            "CPU:1 [LOST 9 EVENTS]\na-7 [0] 1.1: block_bio_queue: 8,0 R 0 + 8 [a]\n",
            "line 1: the tracer has lost",
        ),
        (
            "DISK T SECTOR BYTES LAT\nPossibly lost 9 samples\nsda R 0 10485761234.56\n",
            "line 2: the tracer has lost",
        ),
        (
            "8,0 0 1 0.1 7 Q R 0 + 8 [a]\n8,0 0 2 0.1 7 Q NS 0 + 8 [a]\n",
            "line 2: skipped, as it is no read",
        ),
    ] {
        machine.put("trace", text);
        let warnings = machine.warnings("simulate trace --pages 100");
        assert!(warnings.contains(warning), "{text}: {warnings}");
    }
}

#[test]
fn what_was_understood_is_printed() {
    let machine = Machine::new();
    machine.put(
        "trace",
        "1,h,0,Read,1048576,4096,9\n1,h,0,Write,2080768,16384,9\n1,h,1,Read,0,4096,9\n1,h,1,Read,0,8192,9\n",
    );
    let report = machine.run("simulate trace --size 1%");
    let expected = "trace (msr): 4 requests to 2 devices, which share the cache\n\
        Read as columns offset=5 in bytes, length=6 in bytes, op=4, device=2, device=3\n\
        75.0% reads; sizes from 4K to 16K, 8K on average; a span of 1M\n";
    assert!(report.starts_with(expected), "{report}");
    let trace = &machine.json("simulate trace --pages 10")["trace"];
    let numbers = ["reads", "writes", "mean", "span"].map(|key| &trace[key]);
    assert_eq!(json!(numbers), json!([3, 1, 8192, (1 << 20) + 8192]));
}

#[test]
fn thousands_of_volumes_stay_apart() {
    let machine = Machine::new();
    let rows = (0..12_000).map(|n| format!("1538323200,0,8,0,{}\n", n % 6000));
    machine.put("trace", rows.collect::<String>());
    let result = machine.json("simulate trace --pages 7000");
    assert_eq!(counts(&result), json!([12_000, 6000, 0, 0]));
}

#[test]
fn joined_compressed_files_are_read_whole_and_damaged_ones_refused() {
    let machine = Machine::new();
    for bytes in [
        &include_bytes!("../fixtures/twice.lis.gz")[..],
        include_bytes!("../fixtures/twice.lis.bz2"),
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
        ("PERFILE2\0\0", ["recording of perf", "perf script"]),
        ("\0\0\0\0", ["neither text", "bzip2"]),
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
    // The simulator treats its disk as slow, so read-ahead continues to the end of the stream.
    assert!(module["prefetch_used"].as_u64() > Some(2000) && module["bypassed"] == 0);
    assert_eq!(
        (&alone["prefetched"], &alone["bypassed"]),
        (&json!(0), &json!(0))
    );
    let cut_off = machine.json("simulate trace --size 16M --set sequential_cutoff=4M");
    assert!(cut_off["bypassed"].as_u64() > Some(700));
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
