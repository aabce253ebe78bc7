//! INSERT ... SELECT. It writes as it reads, so a failure may leave the earlier rows written.

use futures_util::TryStreamExt;
use tidemill_core::{Batch, Column, DataType, Precision, Result, Values};

use super::ValueReader;
use super::columns::{RowSource, check_width};
use super::insert::names;
use super::writer::{self, Writer};
use crate::ast::{InsertTarget, Query};
use crate::{Outcome, Session, query};

/// How much of a query's result is gathered for one write, and so for one sync of each log.
const GATHERED_BYTES: usize = 4 << 20;

impl Session {
    pub(crate) async fn insert_query(&self, sql: &str, target: &InsertTarget, query: &Query) -> Result<Outcome> {
        let mut result = query::select(self, sql, query).await?;
        let types: Vec<_> = result.fields.iter().map(|field| field.data_type).collect();
        let (mut rows, mut warnings, mut has_ended) = (0, Vec::new(), false);
        let precision = self.user_database(target.table.database.as_deref())?.options.precision;
        // The first write is empty, so that a wrong target is refused before the query does any work.
        let mut gathered = Batch::empty(types.iter().copied());
        loop {
            let now_nanos = self.cluster.now_nanos();
            let build = async |writer: &mut Writer| {
                let (targets, mut reader) = (std::slice::from_ref(target), ValueReader::new(self, sql, now_nanos));
                let destination = self.destinations(sql, targets, writer, &mut reader, &mut warnings).await?.remove(0);
                let layout = destination
                    .1
                    .layout(names(target))
                    .and_then(|layout| check_width(types.len(), &layout).map(|()| layout));
                let layout = layout.map_err(|error| target.table.span.locate(sql, error))?;
                RowSource::new(&gathered, &destination.0, self)
                    .write(gathered.rows, &types, &destination, &layout, writer)
                    .await
            };
            rows += writer::write(&self.user, now_nanos, build).await?;
            if has_ended {
                return Ok(Outcome::Affected { rows, warnings });
            }
            gathered = Batch::empty(types.iter().copied());
            while !has_ended && gathered.size_bytes() < GATHERED_BYTES {
                match result.batches.try_next().await? {
                    Some(batch) => gathered.extend_from(&batch, 0..batch.rows),
                    None => has_ended = true,
                }
            }
            let timestamps = gathered.columns.iter_mut().zip(&types).filter(|(_, own)| **own == DataType::Timestamp);
            timestamps.for_each(|(column, _)| convert_ticks(column, result.precision, precision));
        }
    }
}

/// A time that the finer precision cannot hold saturates, and is then refused as a key.
fn convert_ticks(column: &mut Column, from: Precision, to: Precision) {
    let (from, to) = (from.nanos_per_tick(), to.nanos_per_tick());
    if let (Values::Int(ticks), true) = (&mut column.values, from != to) {
        for tick in ticks {
            *tick = if from > to { tick.saturating_mul(from / to) } else { tick.div_euclid(to / from) };
        }
    }
}
