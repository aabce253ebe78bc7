//! The second reading of a file: sends its rows in batches of columns.
//!
//! Invariant: every row is either stored or rejected with its reason, and of rows with one key the last one stands.

use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use tidemill_core::{Batch, ByteStrings, Code, Error};
use tidemill_net::driver::Client;
use tidemill_net::native::{Insert, TableRows};

use super::converter::Converter;
use super::rejects::Rejects;
use super::source::Source;
use crate::Result;
use crate::shape::{Place, Role};

const BATCH_BYTES: usize = 4 << 20;
/// A batch's text is kept for the rejects, and holds the ignored cells too.
const BATCH_TEXT_BYTES: usize = 4 * BATCH_BYTES;
/// An election or a flush that writers wait for is over well within these.
const TRIES: u32 = 60;
const RETRY_PERIOD: Duration = Duration::from_millis(500);
/// Refusals that one row causes, and that leave the whole insert undone.
const OF_ONE_ROW: [Code; 6] = [
    Code::TIMESTAMP_OUT_OF_RANGE,
    Code::BAD_IDENTIFIER,
    Code::BAD_INSERT_VALUE,
    Code::VALUE_TOO_LONG,
    Code::WRONG_SUPERTABLE,
    Code::TABLE_EXISTS,
];

pub struct Loader<'a> {
    pub client: &'a mut Client,
    pub place: &'a Place,
    pub converter: Converter,
    pub rejects: &'a mut Rejects,
}

#[derive(Default)]
struct Pending {
    rows: Batch,
    numbers: Vec<u64>,
    written: ByteStrings,
}

impl Loader<'_> {
    /// Returns how many rows were stored.
    pub fn load(&mut self, source: &dyn Source) -> Result<u64> {
        let empty = Batch::empty(self.converter.members.iter().map(|member| member.data_type));
        let fresh = || Pending { rows: empty.clone(), ..Pending::default() };
        let (mut pending, mut values, mut stored) = (fresh(), Vec::new(), 0);
        source.read("Loading", &mut |row| {
            if let Err(reason) = row.data.and_then(|data| self.converter.convert(data, &mut values)) {
                return self.rejects.add(row.number, &reason, row.written);
            }
            pending.rows.push_row(&values);
            pending.numbers.push(row.number);
            pending.written.push(row.written.as_bytes());
            if pending.rows.size_bytes() >= BATCH_BYTES || pending.written.size_bytes() >= BATCH_TEXT_BYTES {
                let full = std::mem::replace(&mut pending, fresh());
                stored += self.send(&full, 0..full.rows.rows)?;
            }
            Ok(())
        })?;
        Ok(stored + self.send(&pending, 0..pending.rows.rows)?)
    }

    /// Halves the rows until those that the server refuses stand alone.
    fn send(&mut self, pending: &Pending, rows: Range<usize>) -> Result<u64> {
        if rows.is_empty() {
            return Ok(0);
        }
        let batch = pending.rows.take(&self.last_of_each_key(&pending.rows, rows.clone()));
        let insert = Insert {
            database: Some(self.place.database.clone()),
            supertable: None,
            columns: self.converter.members.iter().map(|member| member.name.clone()).collect(),
            tables: vec![TableRows { name: self.place.table.clone(), tags: Vec::new(), rows: batch.rows as u32 }],
            rows: batch,
        };
        match persist(|| self.client.insert(insert.clone())) {
            Ok(_) => Ok(rows.len() as u64),
            Err(error) if !OF_ONE_ROW.contains(&error.code) => {
                let line = pending.numbers[rows.start];
                Err(format!("{error}\nThe rows before line {line} are stored, and importing again doubles none").into())
            }
            Err(error) if rows.len() == 1 => {
                let written = String::from_utf8_lossy(pending.written.get(rows.start));
                self.rejects.add(pending.numbers[rows.start], &error.message, &written).map(|()| 0)
            }
            Err(_) => {
                let middle = rows.start.midpoint(rows.end);
                Ok(self.send(pending, rows.start..middle)? + self.send(pending, middle..rows.end)?)
            }
        }
    }

    /// Within one insert a NULL would not replace an earlier row's value, so the earlier row is not sent.
    fn last_of_each_key(&self, batch: &Batch, rows: Range<usize>) -> Vec<u32> {
        let times = batch.columns[0].ints();
        if times[rows.clone()].is_sorted_by(|earlier, later| earlier < later) {
            return rows.map(|row| row as u32).collect();
        }
        let column_of = |role| self.converter.members.iter().position(|member| member.role == role);
        let (others, mut seen) = ([Role::SecondKey, Role::TableName].map(column_of), HashSet::new());
        let key = |row: usize| (times[row], others.map(|other| other.map(|column| batch.columns[column].value(row))));
        let mut last: Vec<_> = rows.rev().filter(|&row| seen.insert(key(row))).map(|row| row as u32).collect();
        last.reverse();
        last
    }
}

/// Repeats a write while the server is busy.
pub fn persist<T>(mut write: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
    for _ in 1..TRIES {
        match write() {
            Err(error) if error.is_retryable() => std::thread::sleep(RETRY_PERIOD),
            outcome => return outcome,
        }
    }
    write()
}
