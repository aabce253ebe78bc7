//! What FROM names: its columns, and how to read them once it is known which are needed.

use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use tidemill_core::catalog::{Database, Supertable};
use tidemill_core::scan::{ScanColumn, TableSelection};
use tidemill_core::schema::Schema;
use tidemill_core::{DataType, Field, Precision, Result, TimeRange, bail, error};

use super::join::JoinedRelations;
use super::{Context, Direction, Planned, Timeline};
use crate::access::{Reading, User};
use crate::expr::Expr;
use crate::names::{self, TABLE_NAME, TABLE_NAME_TYPE, TIME_NAMES, suggestion};
use crate::query::plan::{Location, Plan, Remote, Source, Tables};
use crate::query::scan::{Scan, ScanField, TIME_FIELD};
use crate::{ast, parser};

/// So that `ts >= now - 1d` reads a level that keeps one day, whoever's clock gave `now`.
const LEVEL_SLACK_NANOS: i64 = 60 * 1_000_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The timeline of its own table or subquery.
    Time,
    Data,
    Tag,
    TableName,
}

pub struct RelationColumn {
    /// The name or alias of its table.
    pub table: Option<Rc<str>>,
    pub name: String,
    pub data_type: DataType,
    pub role: Role,
    /// Whether `*` gives it.
    pub is_starred: bool,
    /// Whether it is the same in every row, as a child table's tags are.
    pub is_constant: bool,
}

pub struct Relation {
    pub columns: Vec<RelationColumn>,
    pub precision: Precision,
    pub timeline: Option<Timeline>,
    /// Conditions on its rows, which are applied as early as they can be.
    pub filters: Vec<Expr>,
    pub rows: Rows,
}

pub enum Rows {
    /// A table or supertable that FROM names itself.
    Table(Plan),
    Planned(Plan),
    Joined(Box<JoinedRelations>),
}

impl<'a> Context<'a> {
    pub(super) fn relation(self, source: Option<&'a ast::Source>) -> LocalBoxFuture<'a, Result<Relation>> {
        Box::pin(async move {
            match source {
                None => Ok(Relation::over(Source::Nothing, Vec::new(), self.binder.calendar.precision, None)),
                Some(ast::Source::Join(join)) => self.join(join).await,
                Some(ast::Source::Subquery { query, alias }) => {
                    Ok(Relation::of(self.subquery(query).await?, alias.as_deref()))
                }
                Some(ast::Source::Table { name, alias }) => {
                    let relation = self.table(name, alias.as_ref().unwrap_or(&name.name)).await;
                    relation.map_err(|error| self.binder.locate(name.span, error))
                }
            }
        })
    }

    async fn table(self, name: &ast::TableName, alias: &str) -> Result<Relation> {
        self.count_relation()?;
        let database = name.database.as_deref().or(self.database).map(str::to_owned);
        let named = self.session.relation(&ast::TableName { database, ..name.clone() }).await?;
        let (reading, reader) = (self.session.reading(&named, &name.name)?, self.session.user.clone());
        let now_nanos = self.session.cluster.now_nanos();
        Ok(match named {
            names::Relation::Super(database, supertable) => {
                let (selection, is_virtual) = (TableSelection::Children(supertable.id, None), supertable.is_virtual);
                let stored = Stored {
                    database,
                    supertable: Some(supertable.clone()),
                    name: &name.name,
                    selection,
                    is_virtual,
                    reader,
                    reading,
                };
                Relation::stored(stored, &supertable.schema, alias, now_nanos)
            }
            names::Relation::Table(table) => {
                let (selection, is_virtual) =
                    (TableSelection::Named(vec![name.name.clone()]), table.meta.sources().is_some());
                let stored = Stored {
                    database: table.database.clone(),
                    supertable: table.supertable.clone(),
                    name: &name.name,
                    selection,
                    is_virtual,
                    reader,
                    reading,
                };
                Relation::stored(stored, table.schema(), alias, now_nanos)
            }
            names::Relation::View(database, view) => {
                let (query, binder) = (parser::parse_query(&view.query)?, &self.binder.with_sql(&view.query));
                let session = &self.session.within_view(reading);
                let context = Context { session, binder, sql: &view.query, database: Some(&database.name), ..self };
                Relation::of(context.subquery(&query).await?, Some(alias))
            }
            names::Relation::System(table) => {
                Relation::over(Source::System(table, None, reader), table.fields(), Precision::Millis, Some(alias))
            }
        })
    }
}

struct Stored<'a> {
    database: Arc<Database>,
    supertable: Option<Arc<Supertable>>,
    name: &'a str,
    selection: TableSelection,
    is_virtual: bool,
    reader: User,
    reading: Reading,
}

impl Relation {
    fn over(source: Source, fields: Vec<Field>, precision: Precision, alias: Option<&str>) -> Self {
        Self::of(Planned { plan: source.into(), fields, precision, timeline: None }, alias)
    }

    pub fn of(Planned { plan, fields, precision, timeline }: Planned, alias: Option<&str>) -> Self {
        // Any timestamp will do for a timeline where the subquery gives no key.
        let timeline = timeline.or_else(|| {
            let column = fields.iter().position(|field| field.data_type == DataType::Timestamp)?;
            Some(Timeline { column, may_be_null: true, second_key: None, order: None })
        });
        let table: Option<Rc<str>> = alias.map(Rc::from);
        let column = |(position, Field { name, data_type })| {
            let role =
                if timeline.is_some_and(|timeline| timeline.column == position) { Role::Time } else { Role::Data };
            RelationColumn { table: table.clone(), name, data_type, role, is_starred: true, is_constant: false }
        };
        let columns = fields.into_iter().enumerate().map(column).collect();
        Self { columns, precision, timeline, filters: Vec::new(), rows: Rows::Planned(plan) }
    }

    fn stored(stored: Stored<'_>, schema: &Schema, alias: &str, now_nanos: i64) -> Self {
        let Stored { database, supertable, name, selection, is_virtual, reader, reading } = stored;
        let data = schema.columns.iter().enumerate().map(|(position, column)| {
            let field = ScanField::Stored(ScanColumn { id: column.id, physical: column.data_type.physical() });
            (
                field,
                column.name.as_str(),
                column.data_type,
                if position == TIME_FIELD { Role::Time } else { Role::Data },
            )
        });
        let tags = schema
            .tags
            .iter()
            .map(|tag| (ScanField::Tag(tag.id, tag.data_type.physical()), tag.name.as_str(), tag.data_type, Role::Tag));
        let fields = data.chain(tags).chain([(ScanField::TableName, TABLE_NAME, TABLE_NAME_TYPE, Role::TableName)]);

        let (is_super, table) = (matches!(selection, TableSelection::Children(..)), Some(Rc::from(alias)));
        let column = |(_, name, data_type, role): (_, &str, _, _)| {
            let is_stored = matches!(role, Role::Time | Role::Data);
            let (is_starred, is_constant) = (is_stored || (is_super && role == Role::Tag), !is_stored && !is_super);
            RelationColumn { table: table.clone(), name: name.to_owned(), data_type, role, is_starred, is_constant }
        };
        let (columns, precision) = (fields.clone().map(column).collect(), database.options.precision);
        let field_names = fields.clone().map(|(_, name, ..)| name.to_owned()).collect();
        let mut scan = Scan::new(selection, fields.map(|(field, _, data_type, _)| (field, data_type)));
        if let Reading::Children(condition) = reading {
            scan.restrict(condition.map_columns(&mut |tag| schema.columns.len() + tag));
        }
        let remote = Remote { scan, stages: Vec::new(), analyze: false };
        let (name, location, counts) = (name.to_owned(), Location::Scan, Rc::default());
        let levels = supertable.as_ref().and_then(|it| it.rollup).map_or(0, |_| database.options.retentions.len() - 1);
        let level_starts =
            (0..levels).map(|it| database.options.oldest_on_level(it, now_nanos - LEVEL_SLACK_NANOS)).collect();
        let mut tables = Tables {
            database,
            level_starts,
            name,
            supertable,
            field_names,
            is_virtual,
            reader,
            remote,
            location,
            counts,
        };
        tables.choose_level();
        let second_key = schema.composite_key.then_some(TIME_FIELD + 1);
        let timeline = Some(Timeline { column: TIME_FIELD, may_be_null: false, second_key, order: None });
        Self {
            columns,
            precision,
            timeline,
            filters: Vec::new(),
            rows: Rows::Table(Source::Tables(Box::new(tables)).into()),
        }
    }

    pub fn column(&self, position: usize) -> Expr {
        Expr::column(position, self.columns[position].data_type)
    }

    pub fn is_join(&self) -> bool {
        matches!(self.rows, Rows::Joined(_))
    }

    pub fn time(&self) -> Option<Expr> {
        self.timeline.map(|timeline| self.column(timeline.column))
    }

    /// The times that the filters admit.
    pub fn time_range(&self) -> TimeRange {
        let Some(Timeline { column, .. }) = self.timeline else { return TimeRange::ALL };
        self.filters.iter().fold(TimeRange::ALL, |range, filter| range.intersection(filter.time_range(column).0))
    }

    /// The columns of the table with that name or alias, or all of them.
    pub fn columns_of(&self, table: Option<&str>) -> Result<impl Iterator<Item = (usize, &RelationColumn)> + Clone> {
        let columns = self.columns.iter().enumerate();
        let columns = columns.filter(move |(_, column)| table.is_none() || column.table.as_deref() == table);
        if let Some(table) = table.filter(|_| columns.clone().next().is_none()) {
            let hint = suggestion(table, self.columns.iter().filter_map(|column| column.table.as_deref()));
            bail!(NO_SUCH_COLUMN, "FROM has no table or alias `{table}`{hint}");
        }
        Ok(columns)
    }

    pub fn find(&self, wanted: &ast::ColumnRef) -> Result<Option<Expr>> {
        let (table, name) = (wanted.table.as_deref(), wanted.name.as_str());
        let mut columns = self.columns_of(table)?;
        let mut named = columns.clone().filter(|(_, column)| column.name == name);
        match (named.next(), named.next()) {
            (Some((position, _)), None) => Ok(Some(self.column(position))),
            (Some(_), Some(_)) => {
                Err(error!(AMBIGUOUS_COLUMN, "more than one column is named `{name}`; name its table, or use aliases"))
            }
            _ if !TIME_NAMES.contains(&name) => Ok(None),
            _ if table.is_none() => Ok(self.time()),
            _ => Ok(columns.find(|(_, column)| column.role == Role::Time).map(|(position, _)| self.column(position))),
        }
    }

    /// Whether a column has one value wherever these keys do: a tag does under its table's name.
    pub fn is_fixed_by(&self, keys: &[Expr], position: usize) -> bool {
        let column = &self.columns[position];
        let names_its_table = |key: &RelationColumn| key.role == Role::TableName && key.table == column.table;
        let mut key_columns = keys.iter().filter_map(Expr::as_column).map(|key| &self.columns[key]);
        column.is_constant || (column.role == Role::Tag && key_columns.any(names_its_table))
    }

    /// A plan that computes the expressions for each row that passes the filters, and the order in time of its rows.
    pub fn plan(self, exprs: Vec<Expr>) -> Result<(Plan, Option<Direction>)> {
        match self.rows {
            Rows::Joined(joined) => joined.plan(self.filters, exprs),
            Rows::Table(mut plan) | Rows::Planned(mut plan) => {
                plan.filter(self.filters);
                let order = self.timeline.and_then(|timeline| {
                    let is_key_order = |scan: &mut Scan| scan.is_of_one_table() && scan.gives_time_in(timeline.column);
                    timeline.order.or(plan.bare_scan().is_some_and(is_key_order).then_some(Direction::Ascending))
                });
                plan.project(exprs);
                Ok((plan, order))
            }
        }
    }
}
