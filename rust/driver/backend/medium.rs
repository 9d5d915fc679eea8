// SPDX-License-Identifier: GPL-2.0

//! Tells whether a tier device keeps its data in RAM, in compressed RAM or on flash.

use crate::sys::{file::read_file, text::Text};
use rcache_engine::platform::Medium;

/// The name prefixes of devices that count as RAM. NBD is among them because it is how another machine lends
/// its RAM without NVMe over Fabrics.
const MEMORY: [&str; 4] = ["ram", "pmem", "nullb", "nbd"];
/// The model that `rcachectl serve-memory` gives its exports.
const SERVED: &[u8] = b"rcache memory";

/// The medium of the whole disk `name`.
pub(crate) fn find((major, minor): (u32, u32), name: &str) -> Medium {
    let driver = name.trim_end_matches(|c: char| c.is_ascii_digit());
    let path = Text::<64>::of(format_args!("/sys/dev/block/{major}:{minor}/device/model"));
    let mut buffer = [0; SERVED.len()];
    match driver {
        "zram" => Medium::Compressed,
        _ if MEMORY.contains(&driver) => Medium::Memory,
        _ if read_file(path.as_c_str(), &mut buffer) == Some(SERVED) => Medium::Memory,
        _ => Medium::Flash,
    }
}
