//! Turns the definition of a TSMA or an SMA index into the buckets that vnodes keep for it.

use std::sync::Arc;

use jiff::Timestamp;
use tidemill_core::catalog::{Aggregated, Buckets, CatalogChange, Database, Tsma, TsmaChange};
use tidemill_core::schema::{Role, Schema};
use tidemill_core::{ColumnId, Physical, Precision, Result, bail};

use super::warn;
use crate::Session;
use crate::ast::{CreateTsma, Name, TsmaKind};
use crate::time::SECONDS_PER_DAY;

const FUNCTIONS: [&str; 9] = ["count", "sum", "avg", "min", "max", "spread", "first", "last", "stddev"];
/// Those that need more than a column's summary.
const DETAILED: [&str; 3] = ["first", "last", "stddev"];

impl Session {
    pub(super) async fn tsma_change(
        &self,
        sql: &str,
        create: CreateTsma,
        warnings: &mut Vec<String>,
    ) -> Result<CatalogChange> {
        let database = self.shared_database(&create.name, &create.source)?;
        let base =
            (create.kind == TsmaKind::Recursive).then(|| database.require_tsma(&create.source.name)).transpose()?;
        let table = base.map_or(&create.source.name, |base| &base.table);
        let (of, schema) = self.aggregated(&database, table, create.kind).await?;
        let mut calls = base.map_or_else(Vec::new, |base| base.calls.clone());
        for (function, column) in &create.calls {
            let call = read_call(&schema, function, column.as_ref(), warnings);
            let call = call.map_err(|error| function.span.locate(sql, error))?;
            if !calls.contains(&call) {
                calls.push(call);
            }
        }
        let columns_under = |functions: &[&str]| -> Vec<ColumnId> {
            let is_named = |name: &str| calls.iter().any(|call| functions.contains(&&*call.0) && call.1 == name);
            schema.columns[1..].iter().filter(|column| is_named(&column.name)).map(|column| column.id).collect()
        };
        let (columns, detailed) = (columns_under(&FUNCTIONS), columns_under(&DETAILED));
        let (length, offset) = self.bucket_edges(&create, database.options.precision)?;
        if let Some(base) = base.filter(|base| length % base.buckets.length != 0) {
            bail!(BAD_PARAMETER, "INTERVAL must be a multiple of {}, which is that of `{}`", base.interval, base.name);
        }
        for word in &create.ignored {
            warn(warnings, format!("{word} has no effect: an SMA index never lags, and late rows always count"));
        }
        let tsma = Box::new(Tsma {
            name: create.name.name,
            table: table.clone(),
            created_ms: 0,
            is_index: create.kind == TsmaKind::Index,
            base: base.map(|base| base.name.clone()),
            interval: create.length.to_string(),
            calls,
            buckets: Buckets { of, length, offset, columns, detailed },
        });
        let change = TsmaChange::Create { tsma, if_not_exists: create.if_not_exists };
        Ok(CatalogChange::Tsma { database: database.name.clone(), change })
    }

    async fn aggregated(&self, database: &Arc<Database>, name: &str, kind: TsmaKind) -> Result<(Aggregated, Schema)> {
        let is_single = kind != TsmaKind::Index && !database.supertables.contains_key(name);
        let (of, schema, is_virtual) = if is_single {
            let Some(table) = self.find_table(database, name).await? else {
                return Err(self.no_such_table(database, name).await);
            };
            if let Some(supertable) = &table.supertable {
                bail!(INVALID_OPERATION, "`{name}` is a child table; name its supertable, `{}`", supertable.name);
            }
            (Aggregated::Table(name.to_owned()), table.schema().clone(), table.is_virtual())
        } else {
            let supertable = database.supertable(name)?;
            (Aggregated::Children(supertable.id), supertable.schema.clone(), supertable.is_virtual)
        };
        if is_virtual {
            bail!(INVALID_OPERATION, "`{name}` is virtual and stores no rows; name the table that does");
        }
        Ok((of, schema))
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
        // Windows that slide have an edge at every multiple of this.
        let step = create.step.map_or(length, |step| step.ticks(precision).unwrap_or(day));
        let (whole_days, length) = (length % day == 0, greatest_common_divisor(length, step));
        if step <= 0 || length < least {
            bail!(BAD_PARAMETER, "INTERVAL and SLIDING must be multiples of one length of at least {text}");
        }
        let now = Timestamp::from_nanosecond(self.cluster.now_nanos().into()).unwrap_or_default();
        let east = if whole_days { i64::from(self.zone.to_offset(now).seconds()) * second } else { 0 };
        Ok((length, (offset - east).rem_euclid(length)))
    }
}

fn greatest_common_divisor(left: i64, right: i64) -> i64 {
    if right == 0 { left } else { greatest_common_divisor(right, left % right) }
}

fn read_call(
    schema: &Schema,
    function: &Name,
    column: Option<&Name>,
    warnings: &mut Vec<String>,
) -> Result<(String, String)> {
    let (function, shown) = (function.text.as_str(), function.text.to_uppercase());
    if !FUNCTIONS.contains(&function) {
        bail!(BAD_PARAMETER, "{shown} cannot be pre-aggregated; give one of {}", FUNCTIONS.join(", ").to_uppercase());
    }
    let column = match column {
        Some(name) => schema.find(Role::Column, &name.text)?,
        None if function == "count" => &schema.columns[0],
        None => bail!(BAD_PARAMETER, "{shown}(*) cannot be pre-aggregated; name each column"),
    };
    let serves = match function {
        "count" => true,
        "first" | "last" => !schema.composite_key,
        _ if column.id == ColumnId::TIMESTAMP => false,
        _ => matches!(column.data_type.physical(), Physical::Int | Physical::UInt | Physical::Float),
    };
    if !serves {
        warn(warnings, format!("{shown}({}) has no effect: queries compute it from the rows", column.name));
    }
    Ok((function.to_owned(), column.name.clone()))
}
