// SPDX-License-Identifier: GPL-2.0

//! Which column of a table says what.

use std::fmt;

use super::op::Op;
use crate::base::size::human;

/// Columns are counted from 0. The numbers beside them are units in bytes.
pub struct Columns {
    pub offset: (usize, u64),
    /// Without one, a request is one unit of the offset long.
    pub length: Option<(usize, u64)>,
    /// Without one, a request reads.
    pub op: Option<(usize, Op)>,
    /// Together they name the device.
    pub device: Vec<usize>,
}

impl Columns {
    pub fn op_column(&self) -> Option<usize> {
        self.op.as_ref().map(|(column, _)| *column)
    }
}

/// In the words of `--columns`, with the units.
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
