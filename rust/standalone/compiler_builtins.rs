// SPDX-License-Identifier: GPL-2.0

//! rustc insists on a crate of this name. It is empty: the kernel has `memcpy` and its relatives, and
//! code that needs more, such as floating point, fails to link.

#![allow(internal_features)]
#![feature(compiler_builtins)]
#![compiler_builtins]
#![no_std]
