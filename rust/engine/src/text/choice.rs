// SPDX-License-Identifier: GPL-2.0

//! Enums whose values have names.

use crate::error::{Kind, Result};
use core::fmt;

/// One of a fixed set of names.
pub trait Choice: Copy + PartialEq + 'static {
    /// Every value.
    const CHOICES: &'static [Self];
    /// Their names, in the same order.
    const NAMES: &'static [&'static str];
    /// The cause of the error for any other text.
    const EXPECTED: &'static str;

    /// Its name.
    fn name(self) -> &'static str;

    /// The value with this name, in any letter case.
    fn parse(text: &str) -> Result<Self> {
        let named = |choice: &&Self| choice.name().eq_ignore_ascii_case(text.trim());
        let found = Self::CHOICES.iter().find(named);
        found.copied().ok_or(Kind::Invalid.because(Self::EXPECTED))
    }

    /// Writes all the names, with this one in brackets.
    fn show(self, out: &mut dyn fmt::Write) -> fmt::Result {
        for (index, choice) in Self::CHOICES.iter().enumerate() {
            let space = if index == 0 { "" } else { " " };
            match *choice == self {
                true => write!(out, "{space}[{}]", choice.name())?,
                false => write!(out, "{space}{}", choice.name())?,
            }
        }
        writeln!(out)
    }
}

/// Declares an enum that is a [`Choice`].
macro_rules! choice {
    ($(#[$meta:meta])* $vis:vis enum $name:ident { $($(#[$doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $vis enum $name {
            $($(#[$doc])* $variant,)*
        }

        impl $name {
            /// Every value.
            $vis const ALL: &'static [Self] = &[$(Self::$variant),*];
        }

        impl $crate::text::Choice for $name {
            const CHOICES: &'static [Self] = Self::ALL;
            const NAMES: &'static [&'static str] = &[$($text),*];
            const EXPECTED: &'static str = concat!("expected one of:", $(" ", $text),*);

            fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}
pub(crate) use choice;
