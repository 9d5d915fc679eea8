// SPDX-License-Identifier: GPL-2.0

//! The column names that are understood in a header.

use crate::base::size::{MIB, SECTOR};

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Offset,
    Length,
    Op,
    Disk,
    File,
    /// A column that the simulator does not use. Its name is still evidence that the line is a
    /// header.
    Other,
}

/// The known column names, in the form that [`plain`] returns. Each entry has a role, the unit in
/// bytes if the names imply one, and the names separated by spaces.
const NAMES: &[(Role, Option<u64>, &str)] = &[
    (
        Role::Offset,
        None,
        "offset off minoffset startoffset iooffset diskoffset fileoffset address addr position pos",
    ),
    (Role::Offset, Some(1), "byteoffset"),
    (
        Role::Offset,
        Some(SECTOR),
        "sector startsector firstsector sectoroffset sectornumber lba startlba slba lbn",
    ),
    (
        Role::Length,
        None,
        "size length len iosize iolength reqsize requestsize transfersize",
    ),
    (Role::Length, Some(1), "bytes nbytes numbytes bytecount"),
    (
        Role::Length,
        Some(SECTOR),
        "sectors nsectors nrsector nrsectors numsectors sectorcount",
    ),
    (
        Role::Op,
        None,
        "op opcode operation optype iotype rw rwbs readwrite direction reqtype requesttype type",
    ),
    (
        Role::Disk,
        None,
        "device dev deviceid devid devno devicenumber devicename disk diskid diskno disknum \
        disknumber drive volume vol volumeid volid lun asu nsid major minor host hostname",
    ),
    (Role::File, None, "file filename fileid path"),
    (
        Role::Other,
        None,
        "time timestamp ts seq pid process comm cpu latency lat response responsetime version",
    ),
];

/// Suffixes of a column name that give its unit in bytes, as in `Size (KB)` or `offset_in_sectors`.
const UNITS: [(&str, u64); 9] = [
    ("bytes", 1),
    ("byte", 1),
    ("b", 1),
    ("sectors", SECTOR),
    ("sector", SECTOR),
    ("kb", 1024),
    ("kib", 1024),
    ("mb", MIB),
    ("mib", MIB),
];

/// Normalises a column name: keeps only its letters and digits, in lower case.
pub fn plain(name: &str) -> String {
    let letters = name.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}

/// The role of the column called `name`, and the unit in bytes if the name implies one.
pub fn meaning(name: &str) -> Option<(Role, Option<u64>)> {
    let look_up = |name: &str| {
        let has = |names: &str| names.split(' ').any(|known| known == name);
        let found = NAMES.iter().find(|(.., names)| has(names));
        found.map(|(role, unit, _)| (*role, *unit))
    };
    let name = plain(name);
    look_up(&name).or_else(|| {
        UNITS.iter().find_map(|(ending, unit)| {
            let stem = name.strip_suffix(ending)?;
            let (role, _) = look_up(stem.strip_suffix("in").unwrap_or(stem))?;
            matches!(role, Role::Offset | Role::Length).then_some((role, Some(*unit)))
        })
    })
}

pub fn is_known(name: &str) -> bool {
    meaning(name).is_some()
}
