//! Turns the definition of a TSMA or an SMA index into the buckets that vnodes keep for it.

use std::sync::Arc;

use jiff::Timestamp;
use tidemill_core::catalog::{Buckets, CatalogChange, Database, Supertable, Tsma, TsmaChange};
use tidemill_core::schema::Role;
use tidemill_core::{ColumnId, Physical, Precision, Result, bail};

use super::warn;
use crate::Session;
use crate::ast::{CreateTsma, Name, TsmaKind};

const SECONDS_PER_DAY: i64 = 86_400;
/// Those that a bucket answers, besides COUNT.
const FROM_TOTALS: [&str; 5] = ["min", "max", "sum", "avg", "spread"];
/// Those that TDengine's TSMAs have as well.
const FROM_ROWS: [&str; 3] = ["first", "last", "stddev"];

impl Session {
    pub(crate) fn database_of_tsma(&self, create: &CreateTsma) -> Result<Arc<Database>> {
        let (named, source) = (create.name.database.as_deref(), create.source.database.as_deref());
        if named.zip(source).is_some_and(|(named, source)| named != source) {
            bail!(INVALID_OPERATION, "`{}` must be in the database of `{}`", create.name.name, create.source.name);
        }
        self.user_database(source.or(named))
    }

    pub(super) async fn tsma_change(
        &self,
        sql: &str,
        create: CreateTsma,
        warnings: &mut Vec<String>,
    ) -> Result<CatalogChange> {
        let (database, source) = (self.database_of_tsma(&create)?, &create.source.name);
        let (supertable, base) = match create.kind {
            TsmaKind::Recursive => database.require_tsma(source).map(|(owner, base)| (owner, Some(base)))?,
            _ if !database.supertables.contains_key(source) && self.find_table(&database, source).await?.is_some() => {
                bail!(UNSUPPORTED, "pre-aggregation of a single table is not supported; name a supertable")
            }
            _ => (&**database.supertable(source)?, None),
        };
        if supertable.is_virtual {
            bail!(INVALID_OPERATION, "`{source}` is virtual and stores no rows; name the supertable that does");
        }
        let mut calls = base.map_or_else(Vec::new, |base| base.calls.clone());
        for (function, column) in &create.calls {
            let call = read_call(supertable, function, column, warnings).map_err(|it| function.span.locate(sql, it))?;
            if !calls.contains(&call) {
                calls.push(call);
            }
        }
        let mut columns: Vec<ColumnId> =
            calls.iter().map(|(_, id)| *id).filter(|&id| id != ColumnId::TIMESTAMP).collect();
        columns.sort_unstable();
        columns.dedup();
        let (length, offset) = self.bucket_edges(&create, database.options.precision)?;
        if let Some(base) = base.filter(|base| length % base.buckets.length != 0) {
            bail!(BAD_PARAMETER, "INTERVAL must be a multiple of {}, which is that of `{}`", base.interval, base.name);
        }
        for word in &create.ignored {
            warn(warnings, format!("{word} has no effect: an SMA index never lags, and late rows always count"));
        }
        let tsma = Box::new(Tsma {
            name: create.name.name,
            created_ms: 0,
            is_index: create.kind == TsmaKind::Index,
            base: base.map(|base| base.name.clone()),
            interval: create.length.to_string(),
            calls,
            buckets: Buckets { supertable: supertable.id, length, offset, columns },
        });
        let change = TsmaChange::Create { tsma, if_not_exists: create.if_not_exists };
        Ok(CatalogChange::Tsma { database: database.name.clone(), change })
    }

    /// The length and the offset. Months are kept by the day, and days start at the session's midnight, as windows do.
    fn bucket_edges(&self, create: &CreateTsma, precision: Precision) -> Result<(i64, i64)> {
        let second = precision.ticks_per_second();
        let day = SECONDS_PER_DAY * second;
        let (least, text) = if create.kind == TsmaKind::Index { (second, "1s") } else { (60 * second, "1m") };
        let length = match (create.length.ticks(precision), create.length.months()) {
            (Some(ticks), _) if (least..=366 * day).contains(&ticks) => ticks,
            (_, Some(1..=12)) => day,
            _ => bail!(BAD_PARAMETER, "INTERVAL is {}; give {text} to 1y", create.length),
        };
        let offset = create.offset.map_or(Some(0), |offset| offset.ticks(precision));
        let Some(offset) = offset.filter(|offset| (0..length).contains(offset)) else {
            bail!(BAD_PARAMETER, "INTERVAL's offset must be less than its length, and than a day if that is in months")
        };
        let now = Timestamp::from_nanosecond(self.cluster.now_nanos().into()).unwrap_or_default();
        let east = if length % day == 0 { i64::from(self.zone.to_offset(now).seconds()) * second } else { 0 };
        Ok((length, (offset - east).rem_euclid(length)))
    }
}

fn read_call(
    supertable: &Supertable,
    function: &Name,
    column: &Name,
    warnings: &mut Vec<String>,
) -> Result<(String, ColumnId)> {
    let (function, column) = (function.text.as_str(), supertable.schema.find(Role::Column, &column.text)?);
    let (shown, needs_totals) = (function.to_uppercase(), FROM_TOTALS.contains(&function));
    if !needs_totals && !FROM_ROWS.contains(&function) && function != "count" {
        bail!(BAD_PARAMETER, "{shown} cannot be pre-aggregated; give COUNT, SUM, AVG, MIN, MAX or SPREAD");
    }
    let has_totals = column.id != ColumnId::TIMESTAMP
        && matches!(column.data_type.physical(), Physical::Int | Physical::UInt | Physical::Float);
    if function != "count" && !(needs_totals && has_totals) {
        warn(warnings, format!("{shown}({}) has no effect: queries compute it from the rows", column.name));
    }
    Ok((function.to_owned(), column.id))
}
