//! What a CREATE STREAM means under the catalogue of the moment.

use std::sync::Arc;

use tidemill_core::catalog::Database;
use tidemill_core::schema::Schema;
use tidemill_core::{Field, Precision, Result, TimeRange, bail, error};

use super::Watched;
use super::refusals::{OUTWARD_FUNCTIONS, checked_select};
use super::syntax::{call, column_name, integer, node};
use crate::Session;
use crate::ast::{
    CreateStream, Expr, ExprKind, FillMode, InterpRange, Interval, IntervalOffset, Select, Streamed, Trigger, Window,
};
use crate::expr::Binder;
use crate::names::{Relation, TABLE_NAME, TIME_NAMES};
use crate::query::{self, Grid};
use crate::time::Unit;

const MAX_DELAY_MS_MIN: i64 = 5000;

pub struct Plan {
    pub session: Session,
    pub sql: String,
    pub statement: CreateStream,
    pub binder: Binder,
    pub database: Arc<Database>,
    pub watched: Watched,
    /// The supertable that is read in whole or in part, or else the normal table.
    pub family: String,
    pub windows: Windows,
    pub timing: Timing,
    pub lanes: Lanes,
    /// It gives the target's columns, then the partition's keys. Where rows decide the windows, there follow `_wend`, a
    /// count window's rows, and whether HAVING holds.
    pub select: Select,
    pub columns: Vec<Field>,
    /// Each under its alias, or else its column's name.
    pub keys: Vec<Field>,
    /// Whether the rows of one table can lie in several partitions.
    pub splits_tables: bool,
}

pub enum Windows {
    None,
    Interval {
        grid: Grid,
        is_filled: bool,
        /// Whether results depend on the nearest windows that have rows.
        sees_neighbours: bool,
    },
    /// INTERP's instants are the ends of these windows, which may differ in length if they follow the wall clock.
    Instants {
        grid: Grid,
        is_even: bool,
    },
    Rows(Cut),
}

/// Windows that the rows decide.
pub enum Cut {
    Session,
    State { ticks_min: i64 },
    Event { ticks_min: i64, end: Box<Expr> },
    Count { rows: u64, step: u64 },
}

/// What can be recomputed on its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lanes {
    /// All partitions together.
    One,
    /// Those of one table, with the position of `tbname` among the keys.
    ByTable(usize),
    ByPartition,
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
            _ => bail!(BAD_STREAM, "`{}` stores no rows of its own; read a table that does", source.name),
        };
        let binder = Binder::new(&session, sql, database.options.precision);
        let aliases = resolve_aliases(&mut select, &statement.aliases, schema);
        let windows = Windows::bind(&mut select, &binder)?;
        let timing = Timing::bind(&statement, &windows, &binder)?;
        let splits_tables = select.partition_by.iter().any(|key| reads_rows(key, schema));
        let lanes = Lanes::choose(&select, &windows, matches!(watched, Watched::Children(_)), splits_tables)?;
        if schema.composite_key
            && matches!(
                windows,
                Windows::None | Windows::Rows(Cut::State { .. } | Cut::Event { .. } | Cut::Count { .. })
            )
        {
            bail!(UNSUPPORTED, "a stream over a composite key is not supported without INTERVAL or SESSION");
        }

        put_key_first(&mut select, &windows, schema);
        let columns = query::select(&session, sql, &select.clone().into()).await?.fields;
        select.items.extend(select.partition_by.iter().cloned().chain(windows.hidden_items()).map(Into::into));
        select.streamed = Some(Streamed::default());
        let fields = query::select(&session, sql, &select.clone().into()).await?.fields;
        let key = |(field, alias): (&Field, Option<String>)| {
            Field::new(alias.unwrap_or_else(|| field.name.clone()), field.data_type)
        };
        let keys = fields[columns.len()..].iter().zip(aliases).map(key).collect();
        let (database, family, sql) = (database.clone(), family.clone(), sql.to_owned());
        Ok(Self {
            session,
            sql,
            statement,
            binder,
            database,
            watched,
            family,
            windows,
            timing,
            lanes,
            select,
            columns,
            keys,
            splits_tables,
        })
    }

    /// The key that goes by this alias, or is this column.
    pub fn key_named(&self, name: &str) -> Option<usize> {
        let by_alias = self.keys.iter().position(|key| key.name == name);
        by_alias.or_else(|| self.select.partition_by.iter().position(|key| column_name(key) == Some(name)))
    }

    /// The times that the source still keeps. Results from before them are left as they are.
    pub fn live_range(&self) -> TimeRange {
        self.database.options.live_range(self.session.cluster.now_nanos())
    }
}

impl Windows {
    /// Takes TRUE_FOR out of the query, since a window that is too short still closes the one before it.
    fn bind(select: &mut Select, binder: &Binder) -> Result<Self> {
        let least = |true_for: &mut Option<Expr>| true_for.take().map_or(Ok(0), |length| ticks(binder, &length, None));
        let is_outward =
            |node: &Expr| matches!(&node.kind, ExprKind::Call(call) if OUTWARD_FUNCTIONS.contains(&call.name.as_str()));
        let mut results = select.items.iter().map(|item| &item.expr).chain(&select.having);
        let looks_outward = results.any(|expr| expr.any(&mut |node| is_outward(node)));
        let is_filled = select.fill.as_ref().is_some_and(|fill| fill.mode != FillMode::None);
        Ok(match (&mut select.window, &select.every) {
            (None, None) => Self::None,
            (None, Some(every)) => {
                select.range = Some(InterpRange { start: integer(0), end: None, radius: None });
                let grid = query::grid_of(&Interval { length: every.clone(), offset: None, sliding: None }, binder)?;
                Self::Instants { grid, is_even: binder.duration(every)?.unit < Unit::Days }
            }
            (Some(Window::Interval(interval)), _) if interval.offset == Some(IntervalOffset::Auto) => {
                bail!(UNSUPPORTED, "AUTO is not supported in a stream; give the offset")
            }
            (Some(Window::Interval(interval)), _) => {
                let grid = query::grid_of(interval, binder)?;
                Self::Interval { grid, is_filled, sees_neighbours: is_filled || looks_outward }
            }
            (Some(Window::Session { .. }), _) => Self::Rows(Cut::Session),
            (Some(Window::State { true_for, .. }), _) => Self::Rows(Cut::State { ticks_min: least(true_for)? }),
            (Some(Window::Event { end, true_for, .. }), _) => {
                Self::Rows(Cut::Event { ticks_min: least(true_for)?, end: end.clone().into() })
            }
            (Some(Window::Count { rows, step, .. }), _) => {
                Self::Rows(Cut::Count { rows: *rows, step: step.unwrap_or(*rows) })
            }
        })
    }

    fn hidden_items(&self) -> Vec<Expr> {
        match self {
            Self::Rows(Cut::Count { .. }) => vec![Expr::column("_wend"), call("count", [node(ExprKind::Star(None))])],
            Self::Rows(_) => vec![Expr::column("_wend")],
            _ => Vec::new(),
        }
    }
}

impl Cut {
    pub fn end_condition(&self) -> Option<&Expr> {
        if let Self::Event { end, .. } = self { Some(end) } else { None }
    }
}

impl Lanes {
    fn choose(select: &Select, windows: &Windows, is_super: bool, splits_tables: bool) -> Result<Self> {
        let table_key = select.partition_by.iter().position(|key| is_super && column_name(key) == Some(TABLE_NAME));
        let is_one_partition = select.partition_by.is_empty() || !(is_super || splits_tables);
        Ok(match (windows, table_key) {
            (Windows::Rows(Cut::State { .. } | Cut::Event { .. } | Cut::Count { .. }), None) if is_super => {
                bail!(BAD_STREAM, "state, event and count windows over a supertable need PARTITION BY tbname")
            }
            // How far a change reaches differs from one partition to the next.
            (Windows::Rows(_) | Windows::Interval { sees_neighbours: true, .. }, _)
                if !is_one_partition && (splits_tables || table_key.is_none()) =>
            {
                Self::ByPartition
            }
            (_, Some(key)) => Self::ByTable(key),
            (_, None) => Self::One,
        })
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
        let is_continuous = matches!(options.trigger, Some(Trigger::ContinuousWindowClose(_)));
        Ok(Self {
            is_at_once: !has_windows || options.trigger == Some(Trigger::AtOnce),
            delay_ms: delay_ms.filter(|_| has_windows),
            is_forced: options.trigger == Some(Trigger::ForceWindowClose),
            watermark_ticks: options.watermark.as_ref().map_or(Ok(0), |length| ticks(binder, length, None))?,
            ignores_expired: has_windows && options.ignores_expired.unwrap_or(!is_continuous),
        })
    }
}

/// Lets select items and partition keys name each other, and returns each key's alias.
fn resolve_aliases(select: &mut Select, aliases: &[Option<String>], schema: &Schema) -> Vec<Option<String>> {
    let mut aliases = aliases.to_vec();
    for item in &mut select.items {
        let name = column_name(&item.expr);
        if let Some(key) = aliases.iter().position(|alias| name.is_some() && alias.as_deref() == name) {
            item.expr = select.partition_by[key].clone();
        }
    }
    for (key, alias) in select.partition_by.iter_mut().zip(&mut aliases) {
        let is_column = |name| schema.columns.iter().chain(&schema.tags).any(|column| column.name == name);
        let name = column_name(key).filter(|&name| !is_column(name));
        if let Some(item) = select.items.iter().find(|item| name.is_some() && item.alias.as_deref() == name) {
            alias.get_or_insert_with(|| item.name.clone());
            *key = item.expr.clone();
        }
    }
    aliases
}

fn reads_rows(key: &Expr, schema: &Schema) -> bool {
    key.any(&mut |node| column_name(node).is_some_and(|name| name != TABLE_NAME && schema.tag(name).is_none()))
}

/// Makes the first item the time by which results are stored, unless it is.
fn put_key_first(select: &mut Select, windows: &Windows, schema: &Schema) {
    let (first, own_name) = (&mut select.items[0], &schema.columns[0].name);
    let key = match windows {
        Windows::None if matches!(first.expr.kind, ExprKind::Star(_)) => return,
        Windows::None if column_name(&first.expr).is_some_and(|name| TIME_NAMES.contains(&name)) => {
            return first.name.clone_from(first.alias.as_ref().unwrap_or(own_name));
        }
        Windows::None => own_name.as_str(),
        Windows::Instants { .. } => "_irowts",
        Windows::Interval { .. } | Windows::Rows(_) => "_wstart",
    };
    if column_name(&first.expr) != Some(key) {
        // An item of that name is the same one, selected further on.
        let moved = select.items.iter().position(|item| item.name == key && column_name(&item.expr) == Some(key));
        let item = moved.map_or_else(|| Expr::column(key).into(), |position| select.items.remove(position));
        select.items.insert(0, item);
    }
}

fn ticks(binder: &Binder, length: &Expr, precision: Option<Precision>) -> Result<i64> {
    let ticks = binder.duration(length)?.ticks(precision.unwrap_or(binder.calendar.precision));
    let error = || binder.locate(length.span, error!(OUT_OF_RANGE, "a fixed length such as 10s is needed here"));
    ticks.filter(|&ticks| ticks >= 0).ok_or_else(error)
}
