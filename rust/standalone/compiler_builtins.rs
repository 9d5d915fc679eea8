// SPDX-License-Identifier: GPL-2.0

//! rustc requires a crate called `compiler_builtins`. This one is empty: the kernel provides `memcpy` and its
//! relatives, and code that needs other built-ins, such as floating point, fails to link.

#![allow(internal_features)]
#![feature(compiler_builtins)]
#![compiler_builtins]
#![no_std]
