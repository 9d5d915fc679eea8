//! A data pattern from which a sector's number and the write that stored it can be recovered.

pub const SIZE: usize = 512;

/// The sequence number of an operation that changes data, starting at 1. On any one sector, a later operation has a
/// higher version.
pub type Version = u32;

/// What a sector was found to hold.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Content {
    #[default]
    Zeroes,
    Written(Version),
    /// Valid data that belongs to another sector, whose number is given.
    Misplaced(u64),
    Garbage,
}

fn words(sector: u64, version: Version) -> impl Iterator<Item = u64> {
    let step =
        (sector.rotate_left(24) ^ u64::from(version)).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    (0..).map(move |index: u64| match index {
        0 => sector,
        1 => version.into(),
        _ => step.wrapping_mul(index),
    })
}

/// Fills `data` with the pattern of `version`, for consecutive sectors that begin at sector `start`.
pub fn fill(start: u64, version: Version, data: &mut [u8]) {
    for (bytes, sector) in data.chunks_exact_mut(SIZE).zip(start..) {
        for (bytes, word) in bytes.chunks_exact_mut(8).zip(words(sector, version)) {
            bytes.copy_from_slice(&word.to_le_bytes());
        }
    }
}

/// The little-endian 64-bit word number `index` of `bytes`.
pub fn word(bytes: &[u8], index: usize) -> u64 {
    u64::from_le_bytes(bytes[index * 8..][..8].try_into().expect("eight bytes"))
}

/// Classifies `bytes`, which were read from `sector`.
pub fn decode(sector: u64, bytes: &[u8]) -> Content {
    let (home, version) = (word(bytes, 0), word(bytes, 1) as Version);
    if bytes == [0; SIZE] {
        Content::Zeroes
    } else if !(0..SIZE / 8)
        .zip(words(home, version))
        .all(|(index, expected)| word(bytes, index) == expected)
    {
        Content::Garbage
    } else if home != sector {
        Content::Misplaced(home)
    } else {
        Content::Written(version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_is_told_from_data() {
        let mut data = [0; SIZE];
        assert_eq!(decode(9, &data), Content::Zeroes);
        fill(9, 4, &mut data);
        assert_eq!(decode(9, &data), Content::Written(4));
        assert_eq!(decode(8, &data), Content::Misplaced(9));
        for byte in 0..SIZE {
            let mut damaged = data;
            damaged[byte] ^= 0x80;
            assert_eq!(decode(9, &damaged), Content::Garbage, "byte {byte}");
        }
    }
}
