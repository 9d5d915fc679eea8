// SPDX-License-Identifier: GPL-2.0

//! The words and numbers of a line.

use anyhow::{anyhow, bail, Context, Result};

use crate::base::error::fail;

/// The parts of `line` between blanks.
pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    line.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

pub fn is_digits(word: &[u8]) -> bool {
    !word.is_empty() && word.iter().all(u8::is_ascii_digit)
}

/// Part of a line, fit for a message.
pub fn quote(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text.trim_ascii());
    let printable = text.chars().map(|c| if c.is_control() { ' ' } else { c });
    printable.take(80).collect()
}

/// What the zeros of `512.000` or `512,000` are. No other whole number can be read in two ways.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Zeros {
    Unknown,
    Thousands,
    Fraction,
}

impl Zeros {
    /// Goes by the numbers that can be read in one way only, if they agree.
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

/// The whole number `field` times `unit`. `what` names it in an error.
#[inline]
pub fn number(field: Option<&[u8]>, unit: u64, what: &str) -> Result<u64> {
    number_with(Zeros::Unknown, field, unit, what)
}

/// As [`number`], in a file whose way of writing numbers is known.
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

/// One with `0x`, with separators between its thousands, or with a fraction of zeros.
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

/// The digits of `1,048,576`, with any one separator. India has pairs, as in `10,48,576`.
fn ungroup(text: &str) -> Option<String> {
    // The last stands for the no-break space of a code page.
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

/// The digits of `4096.0` or `4.096,00` that come before the zeros.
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
