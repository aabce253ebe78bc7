//! What a CREATE STREAM means under the catalogue of the moment, and its query over part of the source.

use std::sync::Arc;

use tidemill_core::catalog::Database;
use tidemill_core::schema::Schema;
use tidemill_core::{Field, Precision, Result, TimeRange, bail, error};

use super::Watched;
use crate::ast::{
    CreateStream, Expr, ExprKind, FillMode, IntervalOffset, Literal, QueryBody, Select, Source, Span, TableName,
    Trigger, Window,
};
use crate::expr::{Binder, is_scalar_function};
use crate::names::Relation;
use crate::query::{self, Grid};
use crate::{Rows, Session};

pub const TABLE_NAME: &str = "tbname";
const TIME: &str = "_rowts";
/// Functions that give many rows for a window, or look beyond it.
const REFUSED_FUNCTIONS: [&str; 17] = [
    "top",
    "bottom",
    "sample",
    "tail",
    "unique",
    "histogram",
    "interp",
    "twa",
    "elapsed",
    "diff",
    "derivative",
    "csum",
    "mavg",
    "statecount",
    "stateduration",
    "lag",
    "lead",
];
const MAX_DELAY_MS_MIN: i64 = 5000;

/// The query gives the target's columns, then the partition's keys, then what [`Cut`] needs to tell if a window is open.
pub struct Plan {
    pub session: Session,
    pub statement: CreateStream,
    pub binder: Binder,
    pub database: Arc<Database>,
    pub watched: Watched,
    /// The supertable that is read in whole or in part, or else the normal table.
    pub family: String,
    pub windows: Windows,
    pub timing: Timing,
    pub columns: Vec<Field>,
    /// Each under its alias, or else its column's name.
    pub keys: Vec<Field>,
    /// The key that is `tbname`, where a supertable is read.
    pub table_key: Option<usize>,
    /// Whether a table, or without `table_key` the whole source, is a single partition.
    pub has_whole_lanes: bool,
    sql: String,
    select: Select,
}

pub enum Windows {
    None,
    Interval { grid: Grid, is_keyed_by_end: bool },
    Rows(Cut),
}

/// Windows that the rows decide.
#[derive(Clone, Copy)]
pub enum Cut {
    Session { gap_ticks: i64 },
    State,
    Event,
    Count { rows: u64, step: u64 },
}

pub struct Timing {
    /// Whether open windows are written at every change.
    pub is_at_once: bool,
    /// How often they are written otherwise.
    pub delay_ms: Option<i64>,
    /// Whether the wall clock closes windows, rather than the newest row.
    pub is_forced: bool,
    pub watermark_ticks: i64,
    pub ignores_expired: bool,
}

impl Plan {
    pub async fn new(session: Session, sql: &str, statement: CreateStream) -> Result<Self> {
        let (mut select, source) = checked_select(sql, &statement)?;
        let relation = session.relation(&source).await.map_err(|error| source.span.locate(sql, error))?;
        let (database, schema, watched, family) = match &relation {
            Relation::Super(database, supertable) if !supertable.is_virtual => {
                (database, &supertable.schema, Watched::Children(supertable.id), &supertable.name)
            }
            Relation::Table(table) if !table.is_virtual() => {
                let family = table.supertable.as_ref().map_or(&source.name, |supertable| &supertable.name);
                (&table.database, table.schema(), Watched::Table(source.name.clone()), family)
            }
            _ => bail!(INVALID_OPERATION, "`{}` stores no rows of its own; read a table that does", source.name),
        };
        let binder = Binder::new(&session, sql, database.options.precision);
        let is_super = matches!(watched, Watched::Children(_));
        let table_key = select.partition_by.iter().position(|key| is_super && column_name(key) == Some(TABLE_NAME));
        let is_of_table = |key| column_name(key).is_some_and(|name| name == TABLE_NAME || schema.tag(name).is_some());
        let has_whole_lanes = select.partition_by.is_empty()
            || ((table_key.is_some() || !is_super) && select.partition_by.iter().all(is_of_table));

        resolve_aliases(&mut select, &statement.aliases);
        let windows = Windows::bind(&mut select, schema, &binder)?;
        if let Windows::Rows(Cut::State | Cut::Event | Cut::Count { .. }) = windows
            && is_super
            && table_key.is_none()
        {
            bail!(INVALID_OPERATION, "state, event and count windows over a supertable need PARTITION BY tbname");
        }
        if schema.composite_key && !matches!(windows, Windows::Interval { .. }) {
            bail!(UNSUPPORTED, "a stream over a table with a composite key is not supported without INTERVAL");
        }
        let timing = Timing::bind(&statement, &windows, &binder)?;

        let mut columns = query::select(&session, sql, &select.clone().into()).await?.fields;
        if columns[0].name == TIME {
            columns[0].name.clone_from(&schema.columns[0].name);
        }
        let mut hidden = select.partition_by.clone();
        if let Windows::Rows(cut) = windows {
            hidden.push(Expr::column("_wend"));
            let count = Expr::call("count", vec![node(ExprKind::Star(None))], Span::default());
            hidden.extend(matches!(cut, Cut::Count { .. }).then_some(count));
        }
        select.items.extend(hidden.into_iter().map(Into::into));
        let fields = query::select(&session, sql, &select.clone().into()).await?.fields;
        let key = |(field, alias): (&Field, &Option<String>)| {
            Field::new(alias.as_ref().unwrap_or(&field.name), field.data_type)
        };
        let keys = fields[columns.len()..].iter().zip(&statement.aliases).map(key).collect();
        let (database, family, sql) = (database.clone(), family.clone(), sql.to_owned());
        Ok(Self {
            session,
            statement,
            binder,
            database,
            watched,
            family,
            windows,
            timing,
            columns,
            keys,
            table_key,
            has_whole_lanes,
            sql,
            select,
        })
    }

    /// The key that goes by this alias, or is this column.
    pub fn key_named(&self, name: &str) -> Option<usize> {
        let by_alias = self.keys.iter().position(|key| key.name == name);
        by_alias.or_else(|| self.select.partition_by.iter().position(|key| column_name(key) == Some(name)))
    }

    /// The stream's query over a range of these tables, or of all.
    pub async fn run(&self, tables: Option<&[String]>, range: TimeRange) -> Result<Rows> {
        let mut select = self.select.clone();
        let mut terms = vec![time_within(range)];
        terms.extend(tables.filter(|_| self.table_key.is_some()).map(table_among));
        terms.extend(select.filter.take());
        select.filter = Some(all_of(terms));
        query::select(&self.session, &self.sql, &select.into()).await
    }

    /// Another query over the whole source.
    pub async fn survey(&self, items: Vec<Expr>, is_of_tables: bool) -> Result<Rows> {
        let (items, from) = (items.into_iter().map(Into::into).collect(), self.select.from.clone());
        let select = Select { tags: is_of_tables, items, from, ..Select::default() };
        query::select(&self.session, &self.sql, &select.into()).await
    }

    /// The times that the source still keeps. Results from before them are left as they are.
    pub fn live_range(&self) -> TimeRange {
        self.database.options.live_range(self.session.cluster.now_nanos())
    }
}

impl Windows {
    /// Also puts the key of the results first, if it is not.
    fn bind(select: &mut Select, schema: &Schema, binder: &Binder) -> Result<Self> {
        let first = &select.items[0].expr;
        let is_keyed_by_end = column_name(first) == Some("_wend");
        let windows = match &select.window {
            None => Self::None,
            Some(Window::Interval(interval)) if interval.offset == Some(IntervalOffset::Auto) => {
                bail!(UNSUPPORTED, "AUTO is not supported in a stream; give the offset")
            }
            Some(Window::Interval(interval)) => {
                Self::Interval { grid: query::grid_of(interval, binder)?, is_keyed_by_end }
            }
            Some(_) if is_keyed_by_end => {
                bail!(UNSUPPORTED, "_wend as a stream's key is not supported without INTERVAL; select _wstart first")
            }
            Some(Window::Session { gap, .. }) => Self::Rows(Cut::Session { gap_ticks: ticks(binder, gap, None)? }),
            Some(Window::State { .. }) => Self::Rows(Cut::State),
            Some(Window::Event { .. }) => Self::Rows(Cut::Event),
            &Some(Window::Count { rows, step, .. }) => Self::Rows(Cut::Count { rows, step: step.unwrap_or(rows) }),
        };
        let (key, has_key) = match (&windows, column_name(first)) {
            (Self::None, Some(name)) => (TIME, [&schema.columns[0].name, TIME, "_c0"].contains(&name)),
            (Self::None, None) => (TIME, matches!(first.kind, ExprKind::Star(_))),
            (_, name) => ("_wstart", is_keyed_by_end || name == Some("_wstart")),
        };
        if !has_key {
            select.items.insert(0, Expr::column(key).into());
        }
        Ok(windows)
    }
}

impl Timing {
    fn bind(statement: &CreateStream, windows: &Windows, binder: &Binder) -> Result<Self> {
        let (options, has_windows) = (&statement.options, !matches!(windows, Windows::None));
        let delay_ms = match &options.trigger {
            Some(Trigger::MaxDelay(delay)) => Some(ticks(binder, delay, Some(Precision::Millis))?),
            _ => None,
        };
        if delay_ms.is_some_and(|delay_ms| delay_ms < MAX_DELAY_MS_MIN) {
            bail!(OUT_OF_RANGE, "MAX_DELAY is at least 5s; TRIGGER AT_ONCE has no delay");
        }
        let is_forced = options.trigger == Some(Trigger::ForceWindowClose);
        let reworks = [options.ignores_expired, options.ignores_updates].contains(&Some(false));
        if is_forced && (reworks || options.fills_history == Some(true) || !matches!(windows, Windows::Interval { .. }))
        {
            bail!(
                INVALID_OPERATION,
                "FORCE_WINDOW_CLOSE needs INTERVAL, FILL_HISTORY 0, IGNORE EXPIRED 1 and IGNORE UPDATE 1"
            );
        }
        Ok(Self {
            is_at_once: !has_windows || options.trigger == Some(Trigger::AtOnce),
            delay_ms: delay_ms.filter(|_| has_windows),
            is_forced,
            watermark_ticks: options.watermark.as_ref().map_or(Ok(0), |length| ticks(binder, length, None))?,
            ignores_expired: has_windows && options.ignores_expired != Some(false),
        })
    }
}

/// The one SELECT of a query that can be computed a range at a time, and the table that it reads.
fn checked_select(sql: &str, statement: &CreateStream) -> Result<(Select, TableName)> {
    let query = &statement.query;
    let refuse = |what: &str, remedy: &str| error!(UNSUPPORTED, "{what} is not supported in a stream; {remedy}");
    let QueryBody::Select(select) = &query.body else { return Err(refuse("UNION", "create one for each branch")) };
    let Some(Source::Table { name, .. }) = &select.from else {
        return Err(refuse("reading anything but one table or supertable", "a stream can read another's target"));
    };
    let later = "use it when you query the target";
    let clauses = [
        (!query.order_by.is_empty(), "ORDER BY", later),
        (query.limit.is_some() || query.slimit.is_some(), "LIMIT", later),
        (select.distinct || select.tags, "DISTINCT or TAGS", later),
        (select.range.is_some() || select.every.is_some(), "INTERP", later),
        (select.fill.as_ref().is_some_and(|fill| fill.mode != FillMode::None), "FILL", later),
        (!select.group_by.is_empty(), "GROUP BY", "use PARTITION BY and a window"),
    ];
    if let Some((_, what, remedy)) = clauses.into_iter().find(|clause| clause.0) {
        return Err(refuse(what, remedy));
    }
    let mut refusal = None;
    let items = select.items.iter().map(|item| &item.expr).chain(&select.having).map(|expr| (expr, false));
    for (expr, chooses_rows) in items.chain(select.filter.iter().chain(&select.partition_by).map(|expr| (expr, true))) {
        expr.any(&mut |node| {
            let error = match (&node.kind, column_name(node)) {
                (_, Some(name @ ("_qstart" | "_qend" | "_qduration"))) => refuse(name, "use _wstart and _wend"),
                (ExprKind::Call(call), _) => match (call.name.as_str(), call.name.to_uppercase()) {
                    (name, shown) if REFUSED_FUNCTIONS.contains(&name) => refuse(&shown, later),
                    ("now" | "today" | "rand", shown) if chooses_rows => {
                        refuse(&format!("choosing rows by {shown}"), "give a constant")
                    }
                    (name, shown) if select.window.is_none() && !is_scalar_function(name) => {
                        refuse(&format!("{shown} without a window"), "add one such as INTERVAL(1m)")
                    }
                    _ => return false,
                },
                _ => return false,
            };
            refusal = Some(node.span.locate(sql, error));
            true
        });
    }
    if let Some(key) = select.partition_by.iter().find(|key| matches!(key.kind, ExprKind::Literal(_))) {
        refusal = Some(key.span.locate(sql, refuse("a constant or a position in PARTITION BY", "name the column")));
    }
    refusal.map_or_else(|| Ok((Select::clone(select), name.clone())), Err)
}

/// Replaces each select item that is a key's alias with that key.
fn resolve_aliases(select: &mut Select, aliases: &[Option<String>]) {
    for item in &mut select.items {
        let name = column_name(&item.expr);
        if let Some(key) = aliases.iter().position(|alias| name.is_some() && alias.as_deref() == name) {
            item.expr = select.partition_by[key].clone();
        }
    }
}

fn ticks(binder: &Binder, length: &Expr, precision: Option<Precision>) -> Result<i64> {
    let ticks = binder.duration(length)?.ticks(precision.unwrap_or(binder.calendar.precision));
    let error = || binder.locate(length.span, error!(OUT_OF_RANGE, "a fixed length such as 10s is needed here"));
    ticks.filter(|&ticks| ticks >= 0).ok_or_else(error)
}

pub fn column_name(expr: &Expr) -> Option<&str> {
    if let ExprKind::Column(column) = &expr.kind { Some(&column.name) } else { None }
}

fn node(kind: ExprKind) -> Expr {
    Expr { kind, span: Span::default() }
}

pub fn time() -> Expr {
    Expr::column(TIME)
}

pub fn time_within(range: TimeRange) -> Expr {
    let [first, last] = [range.first, range.last].map(|time| node(ExprKind::Literal(Literal::Integer(time.into()))));
    node(ExprKind::Between(Box::new([time(), first, last])))
}

fn table_among(names: &[String]) -> Expr {
    let names = names.iter().map(|name| node(ExprKind::Literal(Literal::String(name.clone()))));
    node(ExprKind::In(Box::new(Expr::column(TABLE_NAME)), names.collect()))
}

fn all_of(mut terms: Vec<Expr>) -> Expr {
    if terms.len() == 1 { terms.remove(0) } else { node(ExprKind::And(terms)) }
}
