// SPDX-License-Identifier: GPL-2.0

//! Splits a line of a trace into words, and parses numbers.

use anyhow::{anyhow, bail, Context, Result};

use crate::base::error::fail;

/// Splits `line` at runs of white space.
pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    line.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

pub fn is_digits(word: &[u8]) -> bool {
    !word.is_empty() && word.iter().all(u8::is_ascii_digit)
}

/// Prepares text from a trace for an error message: replaces control characters, and keeps the
/// first 80 characters.
pub fn quote(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text.trim_ascii());
    let printable = text.chars().map(|c| if c.is_control() { ' ' } else { c });
    printable.take(80).collect()
}

/// Whether the three zeros in `512.000` or `512,000` are a group of thousands or a decimal
/// fraction. This is the only spelling of a whole number that is ambiguous.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Zeros {
    Unknown,
    Thousands,
    Fraction,
}

impl Zeros {
    /// Decides from those `numbers` that are unambiguous, such as `4.096` or `4096.000`. Returns
    /// `Unknown` if there are none, or if they disagree.
    pub fn detect<'a>(numbers: impl Iterator<Item = &'a str>) -> Self {
        let mut readings = numbers.filter_map(|text| match (ungroup(text), whole_part(text)) {
            (Some(_), None) => Some(Self::Thousands),
            (None, Some(_)) => Some(Self::Fraction),
            _ => None,
        });
        let first = readings.next();
        let agreed = first.filter(|first| readings.all(|other| other == *first));
        agreed.unwrap_or(Self::Unknown)
    }
}

/// Parses `field` as a whole number, and multiplies it by `unit`. `what` is the field's name, for
/// error messages.
#[inline]
pub fn number(field: Option<&[u8]>, unit: u64, what: &str) -> Result<u64> {
    number_with(Zeros::Unknown, field, unit, what)
}

/// Parses `field` as a whole number, and multiplies it by `unit`. `zeros` says how to read an
/// ambiguous number such as `512.000`.
#[inline]
pub fn number_with(zeros: Zeros, field: Option<&[u8]>, unit: u64, what: &str) -> Result<u64> {
    let plain = field
        .filter(|field| (1..19).contains(&field.len()))
        .and_then(|digits| {
            let append = |value: u64, digit: &u8| {
                digit
                    .is_ascii_digit()
                    .then(|| value.wrapping_mul(10).wrapping_add(u64::from(digit & 15)))
            };
            digits.iter().try_fold(0, append)?.checked_mul(unit)
        });
    plain.map_or_else(|| unusual_number(zeros, field, unit, what), Ok)
}

/// The slow path of [`number_with`]. Parses hexadecimal numbers with `0x`, numbers with thousands
/// separators, and numbers with a fraction of zeros.
#[cold]
fn unusual_number(zeros: Zeros, field: Option<&[u8]>, unit: u64, what: &str) -> Result<u64> {
    let field = field.filter(|field| !field.is_empty());
    let field = field.with_context(|| format!("the {what} is missing"))?;
    let text = String::from_utf8_lossy(field);
    let hexadecimal = text.strip_prefix("0x").or(text.strip_prefix("0X"));
    let (digits, radix) = match (hexadecimal, ungroup(&text), whole_part(&text), zeros) {
        (Some(digits), ..) => (digits.into(), 16),
        (_, Some(many), Some(few), Zeros::Unknown) => {
            fail!("the {what} \"{text}\" may be {few} or {many}";
                "write the numbers without separators and decimals")
        }
        (_, Some(digits), None, Zeros::Unknown) | (_, Some(digits), _, Zeros::Thousands) => {
            (digits, 10)
        }
        (_, _, Some(digits), _) => (digits, 10),
        _ => (text.to_string(), 10),
    };
    if digits.is_empty() || !digits.chars().all(|digit| digit.is_digit(radix)) {
        bail!("the {what} \"{}\" is not a whole number", quote(field));
    }
    let value = u64::from_str_radix(&digits, radix).ok();
    value
        .and_then(|value| value.checked_mul(unit))
        .ok_or_else(|| anyhow!("the {what} \"{}\" is too large", quote(field)))
}

/// Removes the thousands separators from a number such as `1,048,576`, or returns `None` if `text`
/// is not grouped. The Indian grouping, `10,48,576`, is accepted too.
fn ungroup(text: &str) -> Option<String> {
    // U+FFFD is in the list because a no-break space in a legacy code page is invalid UTF-8, and
    // decodes to that character.
    const SEPARATORS: &str = ",. '_\u{2019}\u{a0}\u{2009}\u{202f}\u{fffd}";
    let separator = text.chars().find(|c| SEPARATORS.contains(*c))?;
    let groups: Vec<_> = text.split(separator).collect();
    let [first, middle @ .., last] = &groups[..] else {
        return None;
    };
    let has_middle_of = |digits| middle.iter().all(|group| group.len() == digits);
    let is_grouped = groups.iter().all(|group| is_digits(group.as_bytes()))
        && (first.len() <= 3 && !first.starts_with('0'))
        && (has_middle_of(3) || has_middle_of(2))
        && last.len() == 3;
    is_grouped.then(|| groups.concat())
}

/// For a number whose fraction is all zeros, such as `4096.0` or `4.096,00`, returns the digits of
/// its integer part.
fn whole_part(text: &str) -> Option<String> {
    let at = text.rfind(['.', ','])?;
    let (whole, mark, fraction) = (&text[..at], &text[at..=at], &text[at + 1..]);
    if fraction.is_empty() || fraction.contains(|digit| digit != '0') || whole.contains(mark) {
        return None;
    }
    match is_digits(whole.as_bytes()) {
        true => Some(whole.into()),
        false => ungroup(whole),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(zeros: Zeros, text: &str) -> Option<u64> {
        number_with(zeros, Some(text.as_bytes()), 1, "size").ok()
    }

    #[test]
    fn any_number_survives_any_separator() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let value = random.u64(..) >> random.u32(..64);
            let digits = value.to_string();
            let groups = digits.as_bytes().rchunks(3).rev().map(quote);
            let separator = random.choice([",", ".", " ", "'", "\u{202f}"]).unwrap();
            let text = groups.collect::<Vec<_>>().join(separator);
            assert_eq!(read(Zeros::Thousands, &text), Some(value), "{text}");
            assert!([None, Some(value)].contains(&read(Zeros::Unknown, &text)));
            assert_eq!(read(Zeros::Unknown, &format!("{value}.00")), Some(value));
            assert_eq!(read(Zeros::Unknown, &format!("{value:#x}")), Some(value));
        }
    }

    #[test]
    fn three_zeros_are_read_as_their_neighbours_show() {
        let beside = |other| read(Zeros::detect(["512.000", other].into_iter()), "512.000");
        assert_eq!(beside("4.096"), Some(512_000));
        assert_eq!(beside("4096.000"), Some(512));
        assert_eq!(beside("8.000"), None);
    }

    #[test]
    fn a_fraction_or_a_rounded_number_is_refused() {
        for text in ["4.5", "0.512", "1234.567", "1,2,3", "1.28E+17", "0x", "+8"] {
            assert_eq!(read(Zeros::Thousands, text), None, "{text}");
        }
        assert_eq!(read(Zeros::Fraction, "4.096"), None);
    }
}
