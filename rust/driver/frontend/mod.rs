// SPDX-License-Identifier: GPL-2.0

//! The block device `/dev/rcacheN`, which passes its requests to the engine.

pub(crate) mod gendisk;
mod limits;
pub(crate) mod mq;
pub(crate) mod revalidate;
mod untagged;
