//! DESCRIBE and SHOW CREATE.
//!
//! Invariant: running what SHOW CREATE prints makes an equal object, whatever its names and strings hold.

use tidemill_core::catalog::Database;
use tidemill_core::schema::{ColumnDef, Role, Schema};
use tidemill_core::table::ColumnSource;
use tidemill_core::{Code, DataType, Error, Field, Result, Value, bail};

use super::TEXT;
use crate::Rows;
use crate::define::compression;
use crate::expr::text::{literal, quoted, quoted_name};
use crate::names::{Relation, Table};
use crate::system::{keep_text, retentions_text, row, span_text};

const FIELD_COLUMNS: [(&str, DataType); 4] =
    [("field", TEXT), ("type", TEXT), ("length", DataType::Int), ("note", TEXT)];

fn field_row(name: &str, data_type: DataType, note: &str) -> Vec<Value> {
    let type_name =
        if let DataType::Decimal { .. } = data_type { data_type.to_string() } else { data_type.name().to_owned() };
    row![name, type_name, data_type.width(), note]
}

/// Of a view or a system table.
pub(super) fn fields(fields: &[Field]) -> Rows {
    Rows::ready(
        &FIELD_COLUMNS,
        &fields.iter().map(|field| field_row(&field.name, field.data_type, "")).collect::<Vec<_>>(),
    )
}

/// A virtual table shows each column's source in place of its compression.
pub(super) fn columns(schema: &Schema, sources: Option<&[ColumnSource]>) -> Rows {
    let describe = |(role, column): (Role, &ColumnDef)| {
        let note = match role {
            Role::Tag => "TAG",
            Role::Column if is_second_key(schema, column) => "COMPOSITE KEY",
            Role::Column => "",
        };
        let mut row = field_row(&column.name, column.data_type, note);
        match sources {
            Some(sources) => row.push(source_path(sources, column).map_or(String::new(), |path| path.join(".")).into()),
            None => row.extend(compression::shown(&column.compression, column.data_type, role).map(Value::from)),
        }
        row
    };
    let all = schema
        .columns
        .iter()
        .map(|column| (Role::Column, column))
        .chain(schema.tags.iter().map(|tag| (Role::Tag, tag)));
    let extra: &[_] =
        if sources.is_some() { &[("ref", TEXT)] } else { &[("encode", TEXT), ("compress", TEXT), ("level", TEXT)] };
    Rows::ready(&[&FIELD_COLUMNS[..], extra].concat(), &all.map(describe).collect::<Vec<_>>())
}

fn is_second_key(schema: &Schema, column: &ColumnDef) -> bool {
    schema.composite_key && column.id == schema.columns[1].id
}

fn source_path<'a>(sources: &'a [ColumnSource], column: &ColumnDef) -> Option<[&'a str; 3]> {
    let source = sources.iter().find(|source| source.column == column.id)?;
    Some([&source.source_database, &source.source_table, &source.source_column])
}

fn statement(kind: &str, name: &str, sql: String) -> Rows {
    Rows::ready(&[(kind, TEXT), (&format!("Create {kind}"), TEXT)], &[row![name, sql]])
}

pub(super) fn create_database(database: &Database) -> Rows {
    let options = &database.options;
    let settings = [
        ("PRECISION", quoted(options.precision.name())),
        retentions_text(options).map_or_else(|| ("KEEP", keep_text(options)), |levels| ("RETENTIONS", levels)),
        ("DURATION", span_text(options.duration_minutes)),
        ("VGROUPS", database.vgroups.len().to_string()),
        ("REPLICA", database.replicas().to_string()),
        ("BUFFER", options.buffer_mib.to_string()),
        ("COMP", options.comp.to_string()),
        ("MINROWS", options.min_rows.to_string()),
        ("MAXROWS", options.max_rows.to_string()),
        ("STT_TRIGGER", options.stt_trigger.to_string()),
        ("CACHEMODEL", quoted(options.cache_model.name())),
        ("CACHESIZE", options.cache_size_mib.to_string()),
        ("WAL_LEVEL", options.wal_level.to_string()),
        ("WAL_FSYNC_PERIOD", options.wal_fsync_period_ms.to_string()),
        ("SINGLE_STABLE", u8::from(options.single_stable).to_string()),
    ];
    let mut settings = settings.map(|(name, value)| format!("{name} {value}")).join(" ");
    if options.wal_retention_kib != 0 {
        settings += &format!(" WAL_RETENTION_SIZE {}", options.wal_retention_kib);
    }
    if let Some(minutes) = options.keep_local_minutes {
        settings += &format!(" SS_KEEPLOCAL {}", span_text(minutes));
    }
    statement("Database", &database.name, format!("CREATE DATABASE {} {settings}", quoted_name(&database.name)))
}

pub(super) fn create_view(database: &Database, name: &str) -> Result<Rows> {
    let view = database.views.get(name).ok_or_else(|| {
        Error::unknown(Code::NO_SUCH_TABLE, "view", name, database.views.keys().map(String::as_str), "SHOW VIEWS")
    })?;
    Ok(statement("View", name, format!("CREATE VIEW {} AS {}", quoted_name(name), view.query)))
}

pub(super) fn create_table(name: &str, relation: &Relation) -> Result<Rows> {
    let sql = match relation {
        Relation::Super(_, supertable) => {
            let schema = &supertable.schema;
            let (columns, tags) = (definitions(schema, &schema.columns, &[]), definitions(schema, &schema.tags, &[]));
            let (comment, is_virtual) =
                (comment(supertable.comment.as_deref()), if supertable.is_virtual { " VIRTUAL 1" } else { "" });
            let rollup = supertable.rollup.map_or(String::new(), |it| format!(" ROLLUP({})", it.name()));
            format!("CREATE STABLE {} ({columns}) TAGS ({tags}){comment}{is_virtual}{rollup}", quoted_name(name))
        }
        Relation::Table(table) => {
            let word = if table.is_virtual() { "VTABLE" } else { "TABLE" };
            let ttl = if table.meta.ttl_days > 0 { format!(" TTL {}", table.meta.ttl_days) } else { String::new() };
            format!("CREATE {word} {} {}{}{ttl}", quoted_name(name), table_body(table), comment(table.meta.comment()))
        }
        Relation::View(database, _) => return create_view(database, name),
        Relation::System(_) => bail!(INVALID_OPERATION, "`{name}` is a system table; DESCRIBE lists its columns"),
    };
    Ok(statement("Table", name, sql))
}

fn comment(text: Option<&str>) -> String {
    text.map_or(String::new(), |text| format!(" COMMENT {}", quoted(text)))
}

fn table_body(table: &Table) -> String {
    let (schema, sources) = (table.schema(), table.meta.sources().unwrap_or_default());
    let Some(supertable) = &table.supertable else {
        return format!("({})", definitions(schema, &schema.columns, sources));
    };
    let sourced = list(
        schema.columns.iter().filter_map(|column| Some(quoted_name(&column.name) + &from_clause(sources, column)?)),
    );
    let names = list(schema.tags.iter().map(|tag| quoted_name(&tag.name)));
    let values = list(schema.tags.iter().map(|tag| literal(&table.meta.tag(tag.id), tag.data_type)));
    let sourced = if sourced.is_empty() { sourced } else { format!("({sourced}) ") };
    format!("{sourced}USING {} ({names}) TAGS ({values})", quoted_name(&supertable.name))
}

pub(crate) fn definitions(schema: &Schema, columns: &[ColumnDef], sources: &[ColumnSource]) -> String {
    list(columns.iter().map(|column| {
        let mut sql = format!("{} {}", quoted_name(&column.name), column.data_type);
        if is_second_key(schema, column) {
            sql += " COMPOSITE KEY";
        }
        let declared = &column.compression;
        for (option, value) in
            [("ENCODE", &declared.encode), ("COMPRESS", &declared.compress), ("LEVEL", &declared.level)]
        {
            sql.extend(value.as_ref().map(|value| format!(" {option} {}", quoted(value))));
        }
        sql + &from_clause(sources, column).unwrap_or_default()
    }))
}

fn from_clause(sources: &[ColumnSource], column: &ColumnDef) -> Option<String> {
    Some(format!(" FROM {}", source_path(sources, column)?.map(quoted_name).join(".")))
}

pub(crate) fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
