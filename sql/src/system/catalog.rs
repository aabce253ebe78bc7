//! The system tables that describe databases, tables and their parts.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use tidemill_core::catalog::{Database, DatabaseOptions, MINUTES_PER_DAY, Retention, Rollup, Supertable};
use tidemill_core::scan::TableSelection;
use tidemill_core::schema::ColumnDef;
use tidemill_core::{DataType, VgroupId};

use super::{NULL, Row, RowStream, Scope, SystemTable, big, flag, int, long_text, ready, row, small, text, time, tiny};
use crate::listing;
use crate::names::{Supertables, Table};

/// Bounds a batch of `ins_columns`, where one table may give thousands of rows.
const ROWS_PER_BATCH: usize = 4096;

#[rustfmt::skip]
pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "ins_databases",
        columns: &[
            text("name"), time("create_time"), int("vgroups"), big("ntables"), tiny("replica"), text("strict"),
            text("duration"), text("keep"), int("buffer"), int("pagesize"), int("pages"), int("minrows"),
            int("maxrows"), tiny("comp"), text("precision"), text("status"), text("retentions"), flag("single_stable"),
            text("cachemodel"), int("cachesize"), tiny("wal_level"), int("wal_fsync_period"),
            int("wal_retention_period"), big("wal_retention_size"), small("stt_trigger"), small("table_prefix"),
            small("table_suffix"), int("tsdb_pagesize"), int("keep_time_offset"), int("ss_chunkpages"),
            text("ss_keeplocal"), tiny("ss_compact"), tiny("with_arbitrator"), text("encrypt_algorithm"),
            text("compact_interval"), text("compact_time_range"), text("compact_time_offset"),
        ],
        produce: databases,
    },
    SystemTable {
        name: "ins_stables",
        columns: &[
            text("stable_name"), text("db_name"), time("create_time"), int("columns"), int("tags"), time("last_update"),
            long_text("table_comment"), text("watermark"), text("max_delay"), text("rollup"), big("uid"),
            flag("isvirtual"), big("keep"),
        ],
        produce: |scope| per_supertable(&scope, supertable_rows),
    },
    SystemTable {
        name: "ins_tables",
        columns: &[
            text("table_name"), text("db_name"), time("create_time"), int("columns"), text("stable_name"), big("uid"),
            int("vgroup_id"), int("ttl"), long_text("table_comment"), text("type"),
        ],
        produce: tables,
    },
    SystemTable {
        name: "ins_columns",
        columns: &[
            text("table_name"), text("db_name"), text("table_type"), text("col_name"), text("col_type"),
            int("col_length"), int("col_precision"), int("col_scale"), int("col_nullable"), long_text("col_source"),
            small("col_id"),
        ],
        produce: columns,
    },
    SystemTable {
        name: "ins_tags",
        columns: &[
            text("table_name"), text("db_name"), text("stable_name"), text("tag_name"), text("tag_type"),
            long_text("tag_value"),
        ],
        produce: |scope| per_table(scope, tag_rows),
    },
    SystemTable {
        name: "ins_indexes",
        columns: &[
            long_text("index_name"), text("db_name"), text("table_name"), int("vgroup_id"), time("create_time"),
            text("column_name"), text("index_type"),
        ],
        produce: |scope| per_supertable(&scope, index_rows),
    },
    SystemTable {
        name: "ins_views",
        columns: &[
            text("view_name"), text("db_name"), text("effective_user"), time("create_time"), text("type"),
            long_text("query_sql"), text("parameters"), text("default_values"), text("target_table"),
            text("column_list"),
        ],
        produce: |scope| ready(scope.databases().iter().flat_map(|database| view_rows(&scope, database))),
    },
];

/// Minutes in the largest unit that holds them whole.
pub fn span_text(minutes: u32) -> String {
    match (minutes % MINUTES_PER_DAY, minutes % 60) {
        (0, _) => format!("{}d", minutes / MINUTES_PER_DAY),
        (_, 0) => format!("{}h", minutes / 60),
        _ => format!("{minutes}m"),
    }
}

pub fn keep_text(options: &DatabaseOptions) -> String {
    options.keep_minutes.map(span_text).join(",")
}

pub fn length_text(level: Retention) -> String {
    match level.length_seconds {
        0 => "-".to_owned(),
        seconds if seconds % 60 == 0 => span_text(seconds / 60),
        seconds => format!("{seconds}s"),
    }
}

pub fn retentions_text(options: &DatabaseOptions) -> Option<String> {
    let levels = options.retentions.iter().map(|&it| format!("{}:{}", length_text(it), span_text(it.keep_minutes)));
    levels.reduce(|finer, coarser| format!("{finer},{coarser}"))
}

fn databases(scope: Scope) -> RowStream {
    let rows = async move {
        let mut rows = Vec::new();
        for name in super::DATABASES {
            let mut row = vec![NULL; TABLES[0].columns.len()];
            let tables = super::tables().filter(|table| table.database() == name).count();
            row.splice(..4, row![name, NULL, NULL, tables]);
            row.splice(14..16, row!["ms", "ready"]);
            rows.push(row);
        }
        for database in scope.databases() {
            let statuses =
                futures_util::future::join_all(database.vgroups.iter().map(|vgroup| scope.status(vgroup.id)));
            rows.push(database_row(&database, statuses.await.iter().map(|status| status.tables).sum()));
        }
        Ok(rows)
    };
    stream::once(rows).boxed_local()
}

/// The options that have no meaning here are NULL.
#[rustfmt::skip]
fn database_row(database: &Database, tables: u64) -> Row {
    let options = &database.options;
    row![
        &database.name, database.created_ms, database.vgroups.len(), tables, database.replicas(), "on",
        span_text(options.duration_minutes), keep_text(options), options.buffer_mib, NULL, NULL, options.min_rows,
        options.max_rows, options.comp, options.precision.name(), "ready", retentions_text(options), options.single_stable,
        options.cache_model.name(), options.cache_size_mib, options.wal_level, options.wal_fsync_period_ms,
        0, options.wal_retention_kib, options.stt_trigger, 0,
        0, NULL, 0, NULL,
        span_text(options.local_minutes()), NULL, 0, "none",
        NULL, NULL, NULL,
    ]
}

fn per_supertable(scope: &Scope, rows: fn(&Database, &Supertable) -> Vec<Row>) -> RowStream {
    let wanted = scope.table.as_ref().or(scope.supertable.as_ref());
    let mut supertables = Vec::new();
    for database in scope.databases() {
        let named =
            database.supertables.values().filter(|supertable| wanted.is_none_or(|name| *name == supertable.name));
        let seen = named.filter(|supertable| scope.rights.sees_supertable(&database, supertable));
        supertables.extend(seen.map(|supertable| (database.clone(), supertable.clone())));
    }
    batched(supertables.into_iter().flat_map(move |(database, supertable)| rows(&database, &supertable)))
}

fn per_table(scope: Scope, rows: fn(&Table) -> Vec<Row>) -> RowStream {
    let of_vgroup = move |scope: &Scope, database: Arc<Database>, vgroup: VgroupId| {
        let selection = match (&scope.table, &scope.supertable) {
            (Some(name), _) => {
                (database.vgroup_of(name) == vgroup).then(|| TableSelection::Named(vec![name.clone()]))?
            }
            (_, Some(name)) => TableSelection::Children(database.supertables.get(name)?.id, None),
            _ => TableSelection::All,
        };
        let (mut supertables, rights) = (Supertables::default(), scope.rights.clone());
        let batches = listing::tables(&*scope.cluster, vgroup, selection).map_ok(move |listed| {
            let seen = listed.into_iter().filter(|(_, table)| rights.sees_table(&database, table));
            let tables: Vec<_> = seen.filter_map(|found| supertables.table(&database, vgroup, found)).collect();
            batched(tables.into_iter().flat_map(move |table| rows(&table)))
        });
        Some(batches.try_flatten())
    };
    let vgroups = scope.vgroups().into_iter();
    stream::iter(vgroups.filter_map(move |(database, vgroup)| of_vgroup(&scope, database, vgroup)))
        .flatten()
        .boxed_local()
}

pub(super) fn batched(rows: impl Iterator<Item = Row> + 'static) -> RowStream {
    stream::iter(rows).chunks(ROWS_PER_BATCH).map(Ok).boxed_local()
}

fn system_tables(scope: &Scope) -> impl Iterator<Item = &'static SystemTable> {
    super::tables().filter(|table| scope.has_database(table.database()))
}

#[rustfmt::skip]
fn supertable_rows(database: &Database, supertable: &Supertable) -> Vec<Row> {
    let Supertable { name, schema, comment, .. } = supertable;
    vec![row![
        name, &database.name, supertable.created_ms, schema.columns.len(), schema.tags.len(), supertable.updated_ms,
        comment.as_ref(), NULL, NULL, supertable.rollup.map(Rollup::name), supertable.id.0, supertable.is_virtual, -1,
    ]]
}

fn table_type(table: &Table) -> &'static str {
    match (table.is_virtual(), table.supertable.is_some()) {
        (false, true) => "CHILD_TABLE",
        (false, false) => "NORMAL_TABLE",
        (true, true) => "VIRTUAL_CHILD_TABLE",
        (true, false) => "VIRTUAL_NORMAL_TABLE",
    }
}

fn tables(scope: Scope) -> RowStream {
    let system = system_tables(&scope).map(|table| {
        row![table.name, table.database(), NULL, table.columns.len(), NULL, NULL, NULL, NULL, NULL, "SYSTEM_TABLE"]
    });
    ready(system).chain(per_table(scope, table_rows)).boxed_local()
}

#[rustfmt::skip]
fn table_rows(table: &Table) -> Vec<Row> {
    let Table { database, meta, supertable, .. } = table;
    let uid = u64::from(table.vgroup.0) << 32 | u64::from(table.id.0);
    vec![row![
        &meta.name, &database.name, meta.created_ms, table.schema().columns.len(),
        supertable.as_ref().map(|supertable| &supertable.name), uid, table.vgroup.0, meta.ttl_days, meta.comment(),
        table_type(table),
    ]]
}

fn columns(scope: Scope) -> RowStream {
    let of_system = |table: &'static SystemTable| {
        let owner = [table.name, table.database(), "SYSTEM_TABLE"];
        (0..).zip(table.columns).map(move |(id, &(name, data_type))| column_row(owner, name, data_type, true, None, id))
    };
    let of_supertable = |database: &Database, supertable: &Supertable| {
        let schema = &supertable.schema;
        column_rows([&supertable.name, &database.name, "SUPER_TABLE"], &schema.columns, schema.key_len(), |_| None)
    };
    let of_table = |table: &Table| {
        let source_of = |column: &ColumnDef| {
            let source = table.meta.sources()?.iter().find(|source| source.column == column.id)?;
            Some(format!("{}.{}.{}", source.source_database, source.source_table, source.source_column))
        };
        let owner = [&table.meta.name, &table.database.name, table_type(table)];
        column_rows(owner, &table.schema().columns, table.schema().key_len(), source_of)
    };
    let system = ready(system_tables(&scope).flat_map(of_system));
    system.chain(per_supertable(&scope, of_supertable)).chain(per_table(scope, of_table)).boxed_local()
}

/// `owner` is the table's name, database and type.
fn column_rows(
    owner: [&str; 3],
    columns: &[ColumnDef],
    keys: usize,
    source_of: impl Fn(&ColumnDef) -> Option<String>,
) -> Vec<Row> {
    let describe = |(position, column): (usize, &ColumnDef)| {
        column_row(owner, &column.name, column.data_type, position >= keys, source_of(column), column.id.0)
    };
    columns.iter().enumerate().map(describe).collect()
}

#[rustfmt::skip]
fn column_row(owner: [&str; 3], name: &str, data_type: DataType, is_nullable: bool, source: Option<String>, id: u32) -> Row {
    let (precision, scale) = match data_type {
        DataType::Decimal { precision, scale } => (Some(u32::from(precision)), Some(u32::from(scale))),
        _ => (None, None),
    };
    row![
        owner[0], owner[1], owner[2], name, data_type.to_string(), data_type.width(), precision, scale,
        i32::from(is_nullable), source, i16::try_from(id + 1).ok().map(i32::from),
    ]
}

fn tag_rows(table: &Table) -> Vec<Row> {
    let Some(supertable) = &table.supertable else { return Vec::new() };
    let describe = |tag: &ColumnDef| {
        let value = crate::expr::text::plain(&table.meta.tag(tag.id), tag.data_type);
        row![&table.meta.name, &table.database.name, &supertable.name, &tag.name, tag.data_type.to_string(), value]
    };
    supertable.schema.tags.iter().map(describe).collect()
}

fn index_rows(database: &Database, supertable: &Supertable) -> Vec<Row> {
    let rows = supertable.indexes.iter().map(|index| {
        let tag = supertable.schema.tags.iter().find(|tag| tag.id == index.tag).map(|tag| &tag.name);
        row![&index.name, &database.name, &supertable.name, NULL, index.created_ms, tag, "tag_index"]
    });
    rows.chain(super::tsmas::sma_index_rows(database, supertable)).collect()
}

fn view_rows(Scope { rights, .. }: &Scope, database: &Database) -> impl Iterator<Item = Row> {
    database.views.iter().filter(|(name, _)| rights.sees_view(database, name)).map(|(name, view)| {
        let author = rights.view_author_name(database, name);
        row![name, &database.name, author, view.created_ms, "NORMAL", &view.query, NULL, NULL, NULL, NULL]
    })
}
