//! A condition that gives each of a stream's lanes a range of time of its own, so that one scan serves them all.
//!
//! Invariant: the hash of a key is part of the names of a stream's tables, and so is the same in every release.

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::{Column, TimeRange, Values};
use xxhash_rust::xxh3::xxh3_64;

use super::operand::Operands;

/// By the hash of each lane's keys, ascending. Any other lane has no rows.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct LaneRanges(Vec<(u64, TimeRange)>);

impl FromIterator<(u64, TimeRange)> for LaneRanges {
    fn from_iter<I: IntoIterator<Item = (u64, TimeRange)>>(lanes: I) -> Self {
        let mut lanes = Vec::from_iter(lanes);
        lanes.sort_unstable_by_key(|&(hash, _)| hash);
        Self(lanes)
    }
}

impl LaneRanges {
    /// The range of each row's lane.
    pub fn of_rows(&self, keys: &[&Column], rows: usize) -> Vec<TimeRange> {
        let range = |hash| {
            let position = self.0.binary_search_by_key(&hash, |&(known, _)| known);
            position.map_or(TimeRange::EMPTY, |position| self.0[position].1)
        };
        hash_keys(keys, rows).into_iter().map(range).collect()
    }

    /// The operands are the time and then the keys.
    pub(super) fn admit(&self, operands: Operands) -> Column {
        let expand = |column: &Column| Column::repeated(column.physical(), &column.value(0), operands.rows);
        let constants: Vec<_> = operands.all.iter().map(|it| it.is_constant.then(|| expand(&it.column))).collect();
        let columns: Vec<&Column> =
            operands.all.iter().zip(&constants).map(|(it, constant)| constant.as_ref().unwrap_or(&it.column)).collect();
        let ranges = self.of_rows(&columns[1..], operands.rows);
        Values::Bool(ranges.iter().zip(columns[0].ints()).map(|(range, &time)| range.contains(time)).collect()).into()
    }
}

/// Equal for the rows that PARTITION BY puts together.
pub fn hash_keys(keys: &[&Column], rows: usize) -> Vec<u64> {
    let mut bytes = Vec::new();
    let hash = |row| {
        bytes.clear();
        for key in keys {
            bytes.push(u8::from(key.is_valid(row)));
            match &key.values {
                _ if !key.is_valid(row) => {}
                Values::Bool(values) => bytes.push(u8::from(values[row])),
                Values::Int(values) => bytes.extend(values[row].to_le_bytes()),
                Values::UInt(values) => bytes.extend(values[row].to_le_bytes()),
                // Adding 0 makes the two zeros one.
                Values::Float(values) => bytes.extend((values[row] + 0.0).to_le_bytes()),
                Values::Decimal(values) => bytes.extend(values[row].to_le_bytes()),
                Values::Bytes(values) => {
                    bytes.extend((values.get(row).len() as u32).to_le_bytes());
                    bytes.extend_from_slice(values.get(row));
                }
            }
        }
        xxh3_64(&bytes)
    };
    (0..rows).map(hash).collect()
}

/// Of a key that is one text.
pub fn hash_text(text: &str) -> u64 {
    hash_keys(&[&Values::Bytes([text].into_iter().collect()).into()], 1)[0]
}
