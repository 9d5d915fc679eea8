// SPDX-License-Identifier: GPL-2.0

//! Errors that carry a hint about what to do next.

use std::fmt;

/// An error message, with an optional errno and an optional hint that tells the user what to do
/// next.
#[derive(Debug)]
pub struct Failure {
    cause: String,
    errno: Option<i32>,
    hint: Option<String>,
}

impl Failure {
    pub fn new(cause: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            errno: None,
            hint: None,
        }
    }

    /// An error that carries an errno, so that callers can test for the errno and attach a hint.
    pub fn os(cause: impl Into<String>, errno: Option<i32>) -> Self {
        Self {
            errno,
            ..Self::new(cause)
        }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self {
            hint: Some(hint.into()),
            ..self
        }
    }

    pub fn is(&self, errno: i32) -> bool {
        self.errno == Some(errno)
    }

    pub fn set_hint_on(&mut self, errno: i32, hint: impl Into<String>) {
        if self.is(errno) {
            self.hint = Some(hint.into());
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)?;
        match &self.hint {
            Some(hint) => write!(f, "\nhint: {hint}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Failure {}

/// Whether an error comes from a system call that failed with `errno`.
pub fn has_errno(error: &anyhow::Error, errno: i32) -> bool {
    error.downcast_ref().is_some_and(|f: &Failure| f.is(errno))
}

pub trait HintOn {
    /// Attaches `hint` to the error if its errno is `errno`, replacing any earlier hint.
    fn hint_on(self, errno: i32, hint: impl Into<String>) -> Self;
}

impl<T> HintOn for Result<T, Failure> {
    fn hint_on(mut self, errno: i32, hint: impl Into<String>) -> Self {
        if let Err(failure) = &mut self {
            failure.set_hint_on(errno, hint);
        }
        self
    }
}

/// Returns early with a [`Failure`]. The message comes before the `;` and the hint after it. Both
/// are format strings.
macro_rules! fail {
    ($cause:literal $(, $arg:expr)*; $($hint:tt)+) => {
        return Err($crate::base::error::Failure::new(format!($cause $(, $arg)*))
            .hint(format!($($hint)+))
            .into())
    };
}
pub(crate) use fail;

/// Prints a warning on standard error, for a problem that does not stop the command.
pub fn warn(trouble: impl fmt::Display) {
    eprintln!("rcachectl: warning: {trouble:#}");
}

/// Returns the second half of an "unknown X" message. It suggests the `known` word that is closest
/// to `word`, or lists all known words if none is close.
pub fn suggestion(word: &str, known: &[&str]) -> String {
    let closest = known
        .iter()
        .min_by_key(|name| strsim::damerau_levenshtein(word, name));
    match closest {
        Some(name) if strsim::normalized_damerau_levenshtein(word, name) >= 0.6 => {
            format!("did you mean \"{name}\"?")
        }
        _ => format!("use one of {}", known.join(", ")),
    }
}
