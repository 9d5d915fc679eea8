// SPDX-License-Identifier: GPL-2.0

//! Which columns of a table hold the offset, the length, the operation and the device.

use std::fmt;

use super::op::Op;
use crate::base::size::human;

/// Column indexes count from 0. `offset` and `length` are pairs of an index and the column's unit
/// in bytes.
pub struct Columns {
    pub offset: (usize, u64),
    /// If there is no length column, each request is one offset unit long.
    pub length: Option<(usize, u64)>,
    /// If there is no operation column, every request is a read.
    pub op: Option<(usize, Op)>,
    /// The columns whose values together identify the device, such as a host name and a disk
    /// number.
    pub device: Vec<usize>,
}

impl Columns {
    pub fn op_column(&self) -> Option<usize> {
        self.op.as_ref().map(|(column, _)| *column)
    }
}

/// Prints the columns in the syntax of `--columns`, which counts from 1, and adds their units.
impl fmt::Display for Columns {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counted = |(column, unit): (usize, u64)| match unit {
            1 => format!("{} in bytes", column + 1),
            _ => format!("{} in units of {}", column + 1, human(unit)),
        };
        write!(f, "columns offset={}", counted(self.offset))?;
        if let Some(length) = self.length {
            write!(f, ", length={}", counted(length))?;
        }
        match &self.op {
            Some((column, op)) => write!(f, ", op={}{op}", column + 1)?,
            None => write!(f, ", all reads")?,
        }
        let mut devices = self.device.iter();
        devices.try_for_each(|column| write!(f, ", device={}", column + 1))
    }
}
