// SPDX-License-Identifier: GPL-2.0

//! What happens when the engine finds its own state inconsistent.
//!
//! That is a bug, and must be loud. The host platforms panic, so that a test fails at the cause. The
//! kernel must not, since the cache may hold dirty data: it warns once, and the operation gives up.
//!
//! Both macros expect the platform's type to be called `P`.

use crate::platform::Platform;

/// Out of line, so that a check costs its caller one branch.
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

/// The value of an `Option` that an invariant says is `Some`. If it is not, this reports that and
/// returns from the function, with `$fallback` if one is given.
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
