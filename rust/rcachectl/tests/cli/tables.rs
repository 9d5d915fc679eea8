// SPDX-License-Identifier: GPL-2.0

//! Tests how `simulate` finds the columns of a table, and which tables it refuses as ambiguous.

use serde_json::{json, Value};

use crate::machine::Machine;

fn simulate(text: &str, options: &str) -> Value {
    let machine = Machine::new();
    machine.put("trace", text);
    machine.json(format!("simulate trace --pages 1000 {options}").trim_end())
}

/// Extracts the pages read, the read hits and the pages written from a result.
fn pages(result: &Value) -> Value {
    json!(["pages_read", "read_hits", "pages_written"].map(|key| &result[key]))
}

#[test]
fn a_header_decides_in_any_order_and_dress() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        let (offset, offset_unit) = random
            .choice([("Offset", 1), ("lba", 512), ("offset_kb", 1024)])
            .unwrap();
        let (length, length_unit) = random
            .choice([("SIZE", 1), ("nr_sectors", 512), ("Length(B)", 1)])
            .unwrap();
        let [read, write] = random
            .choice([
                ["R", "W"],
                ["Read", "Write"],
                ["RA", "WSM"],
                ["28", "2a"],
                ["40", "42"],
            ])
            .unwrap();
        let mut rows = vec![["time", "disk", "op", offset, length].map(String::from)];
        // Only the last read hits. The third request has the same offset as the first, but is on
        // another disk.
        for (disk, op, offset, length) in [
            ("0", read, 65536, 8192),
            ("0", write, 131072, 12288),
            ("1", read, 65536, 4096),
            ("0", read, 69632, 4096),
        ] {
            let [offset, length] =
                [offset / offset_unit, length / length_unit].map(|n: u64| n.to_string());
            rows.push(["17".into(), disk.into(), op.into(), offset, length]);
        }
        let mut order = [0, 1, 2, 3, 4];
        random.shuffle(&mut order);
        let delimiter = random.choice([",", ";", "\t", "|", "  "]).unwrap();
        let mut text = random
            .choice(["", "# ", "#", "#Fields: ", "# A remark\n% "])
            .unwrap()
            .to_owned();
        for row in rows {
            text += &(order.map(|column| row[column].as_str()).join(delimiter) + "\n");
        }
        let result = simulate(&text, "");
        assert_eq!(pages(&result), json!([4, 1, 3]), "{text}");
        assert_eq!(result["trace"]["warnings"], json!([]), "{text}");
    }
}

#[test]
fn a_header_also_rearranges_a_format_that_is_given() {
    let text = "time,host,disk,type,size,offset,latency\n0,h,0,Read,4096,1048576,9\n";
    assert_eq!(pages(&simulate(text, "--format msr")), json!([1, 0, 0]));
}

#[test]
fn a_remark_is_no_header() {
    let result = simulate("# offset and size follow\n0 8 0 0\n8 16 0 1\n", "");
    assert_eq!(pages(&result), json!([3, 0, 0]));
}

#[test]
fn numbers_may_have_separators() {
    for text in [
        "op;size;offset\nR;16.384;512.000\nR;4.096;516.096\n",
        "op,size,offset\nR,\"16,384\",\"512,000\"\nR,\"4,096\",\"516,096\"\n",
        "op\tsize\toffset\nR\t16\u{a0}384\t512 000\nR\t4'096\t516096\n",
        "op,bytes,sector\nR,16384.000,1000.000\nR,4096.000,1008.000\n",
    ] {
        assert_eq!(pages(&simulate(text, "")), json!([5, 1, 0]), "{text}");
    }
}

#[test]
fn a_blank_field_moves_no_column() {
    for text in [
        "op\tlba\tbytes\nR\t0\t4096\nF\t\t\nW\t8\t\nW\t8\t8192\n",
        "op,lba,bytes,a,b,c\nR,0,4096,,,\nW,8,4096,1,2,3\nW,16,4096,1,2,3\n",
        "Title\t\t\t\t\nop\t\tlba\t\tbytes\nR\t\t0\t\t4096\nW\t\t8\t\t8192\n",
        "1,,0,Read,0,4096,\n2,,0,Write,4096,8192,\n",
        "note\tpid\top\tlba\tbytes\n\t\tR\t0\t4096\na\t\tW\t8\t8192\n",
    ] {
        assert_eq!(pages(&simulate(text, "")), json!([1, 0, 2]), "{text}");
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_the_way_out() {
    let machine = Machine::new();
    for (text, phrases) in [
        (
            "10 2048 8 0\n11 2056 8 1\n12 2064 8 0\n13 2072 8 1\n",
            ["ambiguous", "--format arc"],
        ),
        (
            "0.0 0 2048 8 1\n0.2 0 4096 16 0\n",
            ["ambiguous", "--format disksim"],
        ),
        (
            "17,R,0,4096,250\n18,W,4096,4096,90\n",
            ["ambiguous", "--format alibaba"],
        ),
        (
            "1538323200,0,4096,0,1\n1538323200,4096,8192,1,1\n",
            ["ambiguous", "--format tencent"],
        ),
        (
            "a,b,c,d,size,e,f\n0,h,0,Read,4096,8192,9\n",
            ["header says otherwise", "--columns"],
        ),
        (
            "op,offset,size\nR,2056,8\nR,2064,8\n",
            ["\"offset\" is unclear", "--offset-unit 512"],
        ),
        (
            "op,lba,size\nR,2056,8\nR,2064,8\n",
            ["\"size\" is unclear", "--length-unit 512"],
        ),
        (
            "offset,size,length\n0,512,4096\n",
            ["\"size\" or \"length\"", "--columns"],
        ),
        (
            "op,lba,bytes\n0,0,512\n1,8,512\n",
            ["line 2", "--reads and --writes"],
        ),
        ("op;lba;bytes\nR;0;512.000\n", ["line 2", "512 or 512000"]),
    ] {
        machine.put("trace", text);
        machine.refuses("simulate trace --pages 10", &phrases);
    }
}

#[test]
fn units_and_ops_need_no_columns() {
    let options = "--offset-unit 512 --length-unit 512 --reads 0 --writes 1";
    let result = simulate("op,offset,size\n1,2056,16\n0,2064,8\n", options);
    assert_eq!(pages(&result), json!([1, 1, 2]));
}

#[test]
fn what_is_skipped_or_implausible_gets_a_warning() {
    let stream = "a,b\n16,8\n24,8\n32,8\n";
    let by_number = "--columns offset=1,length=2";
    for (text, options, warning) in [
        (stream, by_number, "give --offset-unit 512"),
        (
            stream,
            &format!("{by_number} --offset-unit 512"),
            "give --length-unit 512",
        ),
        (
            "0,4096\n4096,4096\n",
            &format!("{by_number} --length-unit 512"),
            "leave out --length-unit",
        ),
        (
            "lba,bytes\n1,4096\n2,4096\n3,4096\n",
            "",
            "begin inside the one before",
        ),
        ("0,h,0,Read,4096,2097152,9\n", "", "may be swapped"),
        (
            "lba,bytes,disk\n0,512,a\n0,512,b\n",
            by_number,
            "line 3: another device",
        ),
        ("0,512,W\n", by_number, "add op=3"),
        ("lba,bytes\n0,512\n", "", "no column names an operation"),
        (
            "op,lba,bytes\nR,0,512\n,8,512\nW,,512\n",
            "",
            "line 3 and 1 more: skipped, as its offset",
        ),
        (
            "op,lbn,size\n28,0,512\n2a,0,512\n2f,0,512\n",
            "",
            "line 4: skipped, as its SCSI code",
        ),
        (
            "op,lba,bytes\nR,0,512\nR,0,512\nR,8,4,096\n",
            "",
            "line 4: it has more or fewer fields",
        ),
        (
            "Export of 2026\nop,lba,bytes\nR,0,512\n",
            "",
            "line 1: skipped as a title",
        ),
        (
            "a,b,c,d,e,f,g\n0,h,0,Read,0,512,9\n",
            "",
            "header is not understood",
        ),
    ] {
        let warnings = simulate(text, options)["trace"]["warnings"].to_string();
        assert!(warnings.contains(warning), "{text}: {warnings}");
    }
    let meant = simulate(
        stream,
        &format!("{by_number} --offset-unit 1 --length-unit 1"),
    );
    assert_eq!(meant["trace"]["warnings"], json!([]));
}
