//! What a reader hands on: rows with distinct keys, in key order, whose columns are made when they are asked for.

use std::ops::Range;
use std::rc::Rc;

use tidemill_core::runtime::yield_if_needed;
use tidemill_core::scan::{BlockInfo, ScanColumn, Summary};
use tidemill_core::{ColumnId, Result, TimeRange, Value, Values};

use super::piece::{OpenPiece, Piece, TIMESTAMPS};
use crate::cells::{Cells, Rows, state};

/// Some of an open piece's rows.
pub struct Part {
    pub piece: Rc<OpenPiece>,
    pub rows: Range<usize>,
}

pub enum Block {
    Whole(Piece),
    Merged(Merged),
}

pub struct Merged {
    /// Oldest first. Their rows, laid end to end, are the merge's input.
    parts: Vec<Part>,
    times: Vec<i64>,
    /// The input's rows in key order, and those of one key from oldest to newest. `None` if that is how they lie.
    order: Option<Vec<u32>>,
    /// Where each key's rows end in `order`. `None` if no key repeats.
    key_ends: Option<Vec<u32>>,
}

impl Block {
    pub(super) async fn merged(mut parts: Vec<Part>, composite_key: bool) -> Result<Self> {
        parts.sort_unstable_by_key(|part| part.piece.piece.age());
        let mut times = Vec::with_capacity(parts.iter().map(|part| part.rows.len()).sum());
        parts.iter().for_each(|part| times.extend_from_slice(&part.piece.times[part.rows.clone()]));
        let mut merged = Merged { parts, times, order: None, key_ends: None };
        if !merged.times.is_sorted_by(|earlier, later| earlier < later) {
            let times = std::mem::take(&mut merged.times);
            match merged.second_keys(composite_key).await? {
                Some(seconds) => merged.arrange(times.into_iter().zip(seconds), |(time, _)| *time),
                None => merged.arrange(times.into_iter(), |time| *time),
            }
        }
        Ok(Self::Merged(merged))
    }

    pub fn info(&self) -> BlockInfo {
        match self {
            Self::Whole(piece) => BlockInfo { rows: piece.rows(), range: piece.range },
            Self::Merged(Merged { times, .. }) => {
                BlockInfo { rows: times.len(), range: TimeRange::new(times[0], times[times.len() - 1]) }
            }
        }
    }

    /// `None` unless the block is stored just so.
    pub fn summary(&self, column: ScanColumn) -> Result<Option<Summary>> {
        match self {
            Self::Whole(piece) => piece.summary(column),
            Self::Merged(_) => Ok(None),
        }
    }

    pub async fn cells(&self, column: ScanColumn) -> Result<Cells> {
        match self {
            Self::Whole(piece) => piece.cells(column).await,
            Self::Merged(merged) if column.id == ColumnId::TIMESTAMP => Ok(Values::Int(merged.times.clone()).into()),
            Self::Merged(merged) => Ok(merged.resolve(merged.input(column).await?)),
        }
    }

    /// Every column that has cells here and that `keep` accepts.
    pub async fn rows(&self, keep: impl Fn(ColumnId) -> bool) -> Result<Rows> {
        let columns = match self {
            Self::Whole(piece) => columns_of([piece])?,
            Self::Merged(merged) => merged.columns()?,
        };
        let mut rows = Rows { columns: Vec::with_capacity(columns.len()) };
        for column in columns.into_iter().filter(|column| keep(column.id)) {
            rows.columns.push((column.id, self.cells(column).await?));
            yield_if_needed().await;
        }
        Ok(rows)
    }
}

impl Merged {
    fn columns(&self) -> Result<Vec<ScanColumn>> {
        columns_of(self.parts.iter().map(|part| &part.piece.piece))
    }

    async fn input(&self, column: ScanColumn) -> Result<Cells> {
        let mut input = Cells::absent(column.physical, 0);
        for part in &self.parts {
            part.piece.append_to(&mut input, column, part.rows.clone()).await?;
        }
        Ok(input)
    }

    async fn second_keys(&self, composite_key: bool) -> Result<Option<Vec<Value>>> {
        let columns = if composite_key { self.columns()? } else { Vec::new() };
        let Some(&second) = columns.iter().find(|column| column.id == ColumnId::SECOND_KEY) else { return Ok(None) };
        let keys = self.input(second).await?.column;
        Ok(Some((0..keys.len()).map(|row| keys.value(row)).collect()))
    }

    /// Puts the input in order by its keys. The sort is stable, and quick on the sorted runs that the parts are.
    fn arrange<K: Ord>(&mut self, keys: impl Iterator<Item = K>, time_of: impl Fn(&K) -> i64) {
        let mut rows: Vec<(K, u32)> = keys.zip(0..).collect();
        rows.sort_by(|left, right| left.0.cmp(&right.0));
        let (mut key_ends, mut end) = (Vec::with_capacity(rows.len()), 0);
        self.times.reserve(rows.len());
        for same_key in rows.chunk_by(|left, right| left.0 == right.0) {
            self.times.push(time_of(&same_key[0].0));
            end += same_key.len() as u32;
            key_ends.push(end);
        }
        self.key_ends = (key_ends.len() < rows.len()).then_some(key_ends);
        self.order = Some(rows.into_iter().map(|(_, row)| row).collect());
    }

    /// Gives each key the newest of its cells that is not absent.
    fn resolve(&self, input: Cells) -> Cells {
        match (&self.order, &self.key_ends) {
            (None, _) => input,
            (Some(order), None) => input.take(order),
            (Some(order), Some(key_ends)) => {
                let mut start = 0;
                let winner = |&end: &u32| {
                    let rows = &order[std::mem::replace(&mut start, end as usize)..end as usize];
                    *rows.iter().rfind(|&&row| input.state(row as usize) != state::ABSENT).unwrap_or(&rows[0])
                };
                input.take(&key_ends.iter().map(winner).collect::<Vec<u32>>())
            }
        }
    }
}

/// In ascending order of id.
fn columns_of<'a>(pieces: impl IntoIterator<Item = &'a Piece>) -> Result<Vec<ScanColumn>> {
    let mut columns = vec![TIMESTAMPS];
    pieces.into_iter().try_for_each(|piece| piece.list_columns(&mut columns))?;
    columns.sort_by_key(|column| column.id);
    columns.dedup();
    Ok(columns)
}
