// SPDX-License-Identifier: GPL-2.0

//! Finds a table's columns from the names in its header.

use anyhow::Result;

use super::columns::Columns;
use super::names::{is_known, meaning, plain, Role};
use super::op::is_usual_word;
use super::sample::{op_in, Sample};
use crate::base::error::fail;
use crate::base::size::SECTOR;

/// Returns the index of each column whose name has `role`, with the unit if the name gives one.
fn having(header: &[String], role: Role) -> Vec<(usize, Option<u64>)> {
    let names = header.iter().enumerate();
    names
        .filter_map(|(column, name)| Some((column, meaning(name).filter(|it| it.0 == role)?.1)))
        .collect()
}

fn columns_of(header: &[String], role: Role) -> Vec<usize> {
    let columns = having(header, role).into_iter();
    columns.map(|(column, _)| column).collect()
}

pub fn disk_columns(header: &[String]) -> Vec<usize> {
    columns_of(header, Role::Disk)
}

/// Finds the column that holds the operation. Prefers a column whose values are mostly words such
/// as `Read`, because a name such as `type` is weaker evidence. If several columns have such
/// values, one with a matching name wins.
pub fn op_column(sample: &Sample) -> Option<usize> {
    let named = columns_of(&sample.header, Role::Op);
    let has_words = |column: &usize| {
        let words = sample.column(*column).filter(|it| is_usual_word(it));
        2 * words.count() > sample.rows.len()
    };
    let unnamed = (0..sample.width()).filter(|column| {
        let name = sample.header.get(*column);
        !name.is_some_and(|name| is_known(name))
    });
    let by_words = named.iter().copied().chain(unnamed).find(has_words);
    let not_type = |column: &&usize| plain(&sample.header[**column]) != "type";
    by_words.or(named.iter().find(not_type).or(named.first()).copied())
}

/// Whether the header names the offset, the length or the operation at a different index than
/// `columns` has.
pub fn contradicts(header: &[String], columns: &Columns) -> bool {
    let places = [
        (Role::Offset, Some(columns.offset.0)),
        (Role::Length, columns.length.map(|(column, _)| column)),
        (Role::Op, columns.op_column()),
    ];
    places.into_iter().any(|(role, place)| {
        let named = columns_of(header, role);
        !named.is_empty() && !place.is_some_and(|place| named.contains(&place))
    })
}

/// The columns that a header names, with the units that it gives.
pub struct Named {
    pub offset: (usize, Option<u64>),
    pub length: (usize, Option<u64>),
    op: Option<usize>,
    device: Vec<usize>,
}

impl Named {
    /// Finds the columns that the sample's header names. Returns `None` unless the header names
    /// both an offset and a length.
    pub fn find(sample: &Sample) -> Result<Option<Self>> {
        let header = &sample.header;
        let pick = |role, what: &str| -> Result<_> {
            let found = having(header, role);
            // Prefer a name that gives a unit. Columns with different units, such as `sectors` and
            // `bytes`, hold the same value, so either will do. Two columns with the same unit are
            // ambiguous.
            let with_unit = found.iter().find(|(_, unit)| unit.is_some());
            let best = with_unit.or(found.first()).copied();
            let mut rivals = found
                .iter()
                .filter(|it| Some(it.1) == best.map(|best| best.1));
            if let (Some((one, _)), Some((other, _))) = (rivals.next(), rivals.next()) {
                fail!("either \"{}\" or \"{}\" may be the {what}", header[*one], header[*other];
                    "give --columns");
            }
            Ok(best)
        };
        let (offset, length) = (pick(Role::Offset, "offset")?, pick(Role::Length, "length")?);
        Ok(offset.zip(length).map(|(offset, length)| {
            let mut device = disk_columns(header);
            // Use a file column as the device only if there is no disk column and the offsets are
            // not sectors. Otherwise the offsets are on a disk, and the file name only says what is
            // stored there.
            if device.is_empty() && offset.1 != Some(SECTOR) {
                device = columns_of(header, Role::File);
            }
            Self {
                offset,
                length,
                op: op_column(sample),
                device,
            }
        }))
    }

    /// Converts to [`Columns`], and assumes bytes wherever the header gives no unit.
    pub fn columns(&self, sample: &Sample) -> Columns {
        Columns {
            offset: (self.offset.0, self.offset.1.unwrap_or(1)),
            length: Some((self.length.0, self.length.1.unwrap_or(1))),
            op: self.op.map(|column| op_in(sample, column)),
            device: self.device.clone(),
        }
    }

    /// Takes the `usual` columns of a published format, and moves them to the indexes that the
    /// header names. A unit in the header replaces the format's unit.
    pub fn rearrange(self, usual: Columns) -> Columns {
        let length_unit = self.length.1.or(usual.length.map(|(_, unit)| unit));
        Columns {
            offset: (self.offset.0, self.offset.1.unwrap_or(usual.offset.1)),
            length: Some((self.length.0, length_unit.unwrap_or(1))),
            op: usual.op.map(|(column, op)| (self.op.unwrap_or(column), op)),
            device: match self.device.is_empty() {
                true => usual.device,
                false => self.device,
            },
        }
    }
}
