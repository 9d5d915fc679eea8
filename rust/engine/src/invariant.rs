// SPDX-License-Identifier: GPL-2.0

//! What happens when the engine finds its own state inconsistent.
//!
//! An inconsistency is a bug, and must be noticed. The user-space platforms panic, so that a test fails where the
//! problem arose. The kernel module must not panic, since the cache may hold dirty data: it logs a warning once, and
//! the current operation is abandoned.
//!
//! Both macros expect the platform's type to be called `P`.

use crate::platform::Platform;

/// Reports a broken invariant to the platform. It is not inlined, so that a check costs its caller only a branch.
#[cold]
#[inline(never)]
pub(crate) fn report<P: Platform>(what: &'static str) {
    P::broken_invariant(what);
}

/// Reports a broken invariant, with its place in the source.
macro_rules! broken {
    ($what:expr) => {
        $crate::invariant::report::<P>(concat!(module_path!(), ":", line!(), ": ", $what))
    };
}
pub(crate) use broken;

/// Unwraps an `Option` that an invariant guarantees to be `Some`. On `None`, reports the broken invariant and returns
/// from the enclosing function, with `$fallback` if given.
macro_rules! must {
    ($option:expr $(, $fallback:expr)?) => {
        match $option {
            Some(value) => value,
            None => {
                $crate::invariant::broken!(concat!("nothing in `", stringify!($option), "`"));
                return $($fallback)?;
            }
        }
    };
}
pub(crate) use must;
