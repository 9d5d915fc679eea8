// SPDX-License-Identifier: GPL-2.0

//! The names of the trace formats, as `--format` takes them.

use std::fmt;

use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// The binary output of blktrace
    Blktrace,
    /// The default text output of blkparse
    Blkparse,
    /// Block events from perf script
    #[value(alias = "perf-script")]
    Perf,
    /// Block events from tracefs or trace-cmd report
    #[value(alias = "trace-cmd")]
    Ftrace,
    /// The output of BCC's biosnoop
    Biosnoop,
    /// An iolog of fio, version 2 or 3
    #[value(alias = "iolog")]
    Fio,
    /// Microsoft Research Cambridge: time,host,disk,Read or Write,offset,size,response
    Msr,
    /// The .lis files of the ARC paper: first sector, sectors, and two more numbers
    #[value(alias = "lis")]
    Arc,
    /// CloudPhysics: version,time,op,size,lbn
    Cloudphysics,
    /// BIOtracer: sector, sectors, bytes, flags and four times
    Biotracer,
    /// Storage Performance Council: unit,sector,bytes,R or W,time
    Spc,
    /// Alibaba's block traces: device,R or W,offset,bytes,time
    Alibaba,
    /// Tencent's block traces: time,sector,sectors,0 for a read or 1,volume
    Tencent,
    /// DiskSim: time, device, sector, sectors, 1 for a read or 0
    Disksim,
    /// The binary oracleGeneral of libCacheSim
    #[value(alias = "oraclegeneral")]
    OracleGeneral,
    /// Any other delimited text; needs a header or --columns
    #[value(alias = "csv")]
    Delimited,
}

impl Format {
    /// Whether the format's syntax fixes which fields are the offset and the length, and their
    /// units. Such a trace cannot be misread as a table can.
    pub fn is_self_describing(self) -> bool {
        use Format::*;
        matches!(self, Blktrace | Blkparse | Perf | Ftrace | Biosnoop | Fio)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
