// SPDX-License-Identifier: GPL-2.0

//! Parsers for the values that are written to sysfs attributes.

use crate::error::{Kind, Result};
use crate::units::{Extent, Nanos, MILLISECOND, SECTOR_SIZE};
use core::ops::RangeInclusive;

const TOO_LARGE: crate::error::Error = Kind::Range.because("the number is too large");

/// Splits the leading decimal number off `text`.
fn digits(text: &str) -> Result<(u64, &str)> {
    let text = text.trim();
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit());
    match text.strip_suffix(rest).unwrap_or_default() {
        "" => Err(Kind::Invalid.because("expected a number without a sign")),
        number => Ok((number.parse().map_err(|_| TOO_LARGE)?, rest.trim_start())),
    }
}

/// Parses a decimal number within `range`. `expected` is the error message for a number outside the range.
pub fn number(text: &str, range: RangeInclusive<u64>, expected: &'static str) -> Result<u64> {
    match digits(text)? {
        (number, "") => within(number, range, expected),
        _ => Err(Kind::Invalid.because("expected a whole number")),
    }
}

/// A number of bytes, such as `4096`, `256M`, `1g` or `2GiB`.
pub fn size(text: &str) -> Result<u64> {
    let (number, unit) = digits(text)?;
    let is = |text: &[u8], wanted: &[&[u8]]| {
        wanted
            .iter()
            .any(|wanted| wanted.eq_ignore_ascii_case(text))
    };
    let power = match unit.as_bytes() {
        unit if is(unit, &[b"", b"b"]) => Some(0),
        [prefix, rest @ ..] if is(rest, &[b"", b"b", b"ib"]) => b"kmgt"
            .iter()
            .position(|known| known.eq_ignore_ascii_case(prefix))
            .map(|index| index + 1),
        _ => None,
    };
    let power =
        power.ok_or(Kind::Invalid.because("expected a whole number of bytes, K, M, G or T"))?;
    number.checked_mul(1 << (10 * power)).ok_or(TOO_LARGE)
}

/// Returns `number` if it is within `range`, and otherwise an error with the message `expected`.
pub fn within(number: u64, range: RangeInclusive<u64>, expected: &'static str) -> Result<u64> {
    match range.contains(&number) {
        true => Ok(number),
        false => Err(Kind::Range.because(expected)),
    }
}

/// Returns `number` if it is a power of two within `range`. `expected` is the error message for a number outside the
/// range.
pub fn power_of_two(
    number: u64,
    range: RangeInclusive<u64>,
    expected: &'static str,
) -> Result<u64> {
    match within(number, range, expected)?.is_power_of_two() {
        true => Ok(number),
        false => Err(Kind::Invalid.because("expected a power of two")),
    }
}

/// Parses a timeout of 1 to 600,000 ms, and returns it in nanoseconds.
pub(super) fn timeout(text: &str) -> Result<Nanos> {
    Ok(number(text, 1..=600_000, "a time-out is from 1 to 600000 ms")? * MILLISECOND)
}

/// The path of a device.
pub(super) fn path(text: &str) -> Result<&str> {
    match text {
        "" => Err(Kind::Invalid.because("expected a device's path")),
        path => Ok(path),
    }
}

/// Accepts only `1`, the value that is written to an attribute to trigger its action.
pub fn trigger(text: &str) -> Result {
    match text.trim() {
        "1" => Ok(()),
        _ => Err(Kind::Invalid.because("write 1")),
    }
}

/// Parses lines of `OFFSET LENGTH`, in bytes, into extents rounded out to whole sectors. `sectors` is the size of the
/// disk, within which each range must lie.
pub fn ranges(text: &str, sectors: u64) -> impl Iterator<Item = Result<Extent>> + '_ {
    text.trim().split('\n').map(move |line| {
        let mut words = line.split_whitespace();
        let (Some(offset), Some(length), None) = (words.next(), words.next(), words.next()) else {
            return Err(Kind::Invalid.because("expected OFFSET LENGTH"));
        };
        range(offset, length, sectors)
    })
}

/// Parses one byte offset and length into an extent rounded out to whole sectors, on a disk of `sectors` sectors.
pub(super) fn range(offset: &str, length: &str, sectors: u64) -> Result<Extent> {
    let (offset, length) = (size(offset)?, size(length)?);
    let end = offset
        .checked_add(length)
        .ok_or(TOO_LARGE)?
        .div_ceil(SECTOR_SIZE as u64);
    match length {
        0 => Err(Kind::Invalid.because("the range is empty")),
        _ if end > sectors => Err(Kind::Range.because("the range ends beyond the device")),
        _ => Ok(Extent::between(offset / SECTOR_SIZE as u64, end)),
    }
}
