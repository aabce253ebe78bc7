//! Makes up changes: few tables and few timestamps, so that late rows, overwrites and deletions keep meeting.

use tidemill_core::catalog::{CacheModel, CatalogChange, DatabaseOption, MINUTES_PER_DAY, SupertableSpec};
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::scan::TableSelection;
use tidemill_core::schema::{ColumnSpec, Role, Schema, SchemaChange};
use tidemill_core::table::{TableChange, TableKind, TableMeta};
use tidemill_core::testing::Rng;
use tidemill_core::write::{self, WriteBuilder};
use tidemill_core::{ColumnId, DataType, Physical, TimeRange, Value};
use tidemill_storage::Store;

use crate::driver::persist;
use crate::model::{Cells, Change, Known, Target};
use crate::observe::{View, columns_of};

pub const DATABASE: &str = "sim";
const MINUTE_MS: i64 = 60_000;
const TYPES: [DataType; 6] = [
    DataType::BigInt,
    DataType::Double,
    DataType::VarChar(64),
    DataType::Bool,
    DataType::UBigInt,
    DataType::Decimal { precision: 38, scale: 2 },
];

pub fn create_database(rng: &mut Rng) -> CatalogChange {
    let mut options = vec![
        DatabaseOption::DurationMinutes(MINUTES_PER_DAY / 2),
        DatabaseOption::KeepMinutes([2, 3, 4].map(|days| days * MINUTES_PER_DAY)),
        DatabaseOption::KeepLocalMinutes(MINUTES_PER_DAY),
        DatabaseOption::MinRows(10),
        DatabaseOption::MaxRows(200),
    ];
    options.extend(tunable_options(rng));
    CatalogChange::CreateDatabase { name: DATABASE.to_owned(), options, if_not_exists: false }
}

fn tunable_options(rng: &mut Rng) -> Vec<DatabaseOption> {
    let (level, period_ms) = [(2, 0), (2, 0), (2, 0), (2, 3000), (1, 0)][rng.usize(..5)];
    vec![
        DatabaseOption::WalLevel(level),
        DatabaseOption::WalFsyncPeriodMs(period_ms),
        DatabaseOption::Comp(rng.u32(0..=2)),
        DatabaseOption::SttTrigger(rng.u32(1..=4)),
        DatabaseOption::CacheModel(
            [CacheModel::None, CacheModel::LastRow, CacheModel::LastValue, CacheModel::Both][rng.usize(..4)],
        ),
    ]
}

fn column_specs(rng: &mut Rng) -> Vec<ColumnSpec> {
    let values: Vec<ColumnSpec> = (0..rng.usize(1..4)).map(|_| new_column(rng)).collect();
    [vec![ColumnSpec::new("ts", DataType::Timestamp), ColumnSpec::new("key", DataType::BigInt)], values].concat()
}

fn new_column(rng: &mut Rng) -> ColumnSpec {
    ColumnSpec::new(format!("c{}", rng.u32(..)), TYPES[rng.usize(..TYPES.len())])
}

fn schema_change(rng: &mut Rng, schema: &Schema) -> SchemaChange {
    match rng.choice(&schema.columns[2..]) {
        Some(column) if rng.bool() => SchemaChange::Drop(Role::Column, column.name.clone()),
        _ => SchemaChange::Add(Role::Column, new_column(rng)),
    }
}

pub fn catalog_change(rng: &mut Rng, view: &View) -> CatalogChange {
    let (database, name) = (DATABASE.to_owned(), format!("s{}", rng.u8(..2)));
    match (view.database.supertables.get(&name), rng.u8(..40)) {
        (None, _) => {
            let (columns, tags) = (column_specs(rng), vec![ColumnSpec::new("tag", DataType::Int)]);
            let spec = SupertableSpec { columns, tags, composite_key: name == "s1", name, ..SupertableSpec::default() };
            CatalogChange::CreateSupertable { database, spec, if_not_exists: false }
        }
        (_, 0) => CatalogChange::DropDatabase { name: database, if_exists: false },
        (_, 1..4) => CatalogChange::DropSupertable { database, name, if_exists: false },
        (_, 4..16) => CatalogChange::AlterDatabase { name: database, options: tunable_options(rng) },
        (Some(found), _) => {
            CatalogChange::AlterSupertable { change: schema_change(rng, &found.schema), database, name }
        }
    }
}

/// Mostly recent, on a grid of minutes.
fn time(rng: &mut Rng, view: &View) -> i64 {
    let minutes_ago = [30, 300, 4 * 1440][rng.usize(..3)];
    (view.now_ms / MINUTE_MS - rng.i64(0..minutes_ago)) * MINUTE_MS
}

pub fn range(rng: &mut Rng, view: &View) -> TimeRange {
    let ends = [time(rng, view), time(rng, view)];
    if rng.u8(..10) == 0 { TimeRange::ALL } else { TimeRange::spanning(&ends) }
}

fn value(rng: &mut Rng, physical: Physical) -> Value {
    match physical {
        Physical::Bool => Value::Bool(rng.bool()),
        Physical::Int => Value::Int(rng.i64(..) >> rng.u32(..64)),
        Physical::UInt => Value::UInt(rng.u64(..) >> rng.u32(..64)),
        Physical::Float => Value::Float(f64::from(rng.i32(-9999..9999)) / 100.0),
        Physical::Decimal => Value::Decimal(rng.i128(..) >> rng.u32(2..128)),
        Physical::Bytes => Value::Bytes(vec![rng.u8(..); rng.usize(..20)]),
    }
}

fn rows(rng: &mut Rng, view: &View, schema: &Schema) -> Vec<(i64, Cells)> {
    let count = match rng.u16(..600) {
        0 => 4500,
        1..20 => rng.i64(100..300),
        _ => rng.i64(1..12),
    };
    let (last, is_ordered, is_dense) = (time(rng, view), rng.u8(..3) > 0, rng.bool());
    let step = if count > 300 { 1000 } else { MINUTE_MS };
    let mut columns = columns_of(schema).split_off(1);
    columns.retain(|column| column.id == ColumnId::SECOND_KEY || rng.u8(..5) > 0);
    let row = |position: i64| {
        let mut cells = Cells::new();
        for column in &columns {
            match rng.u8(..if is_dense { 1 } else { 4 }) {
                _ if schema.composite_key && column.id == ColumnId::SECOND_KEY => {
                    cells.insert(column.id, Value::Int(rng.i64(-1..2)))
                }
                2 => cells.insert(column.id, Value::Null),
                3 => None,
                _ => cells.insert(column.id, value(rng, column.physical)),
            };
        }
        (if is_ordered { last - (count - position) * step } else { time(rng, view) }, cells)
    };
    (0..count).map(row).collect()
}

/// `created_ms` must be new to the world.
fn new_child(rng: &mut Rng, view: &View, created_ms: i64) -> Option<TableMeta> {
    let supertable = rng.choice(view.database.supertables.values())?;
    let tags = [(supertable.schema.tags[0].id, Value::Int(rng.i64(0..4)))].into_iter().collect();
    let kind = TableKind::Child { supertable: supertable.id, composite_key: supertable.schema.composite_key, tags };
    // A table with a TTL is written once, since it is not known when upkeep drops it.
    let (name, ttl_days) = match rng.u8(..30) {
        0 => (format!("brief{created_ms}"), 1),
        _ => (format!("t{}_{}", supertable.id, rng.u8(..4)), 0),
    };
    Some(TableMeta { name, created_ms, ttl_days, kind, extras: None })
}

/// The clock must have moved since the last call.
pub async fn change(rng: &mut Rng, view: &View, store: &Store) -> Change {
    let tables = persist(async || store.describe(&store.tables(&TableSelection::All).await?).await).await.unwrap();
    let mut known: Vec<Known> = tables.into_iter().map(|(id, meta)| Known { id, meta: (*meta).clone() }).collect();
    known.retain(|table| table.meta.ttl_days == 0 && view.schema(&table.meta).is_some());
    rng.shuffle(&mut known);
    known.truncate(rng.usize(1..4));
    match (rng.u8(..40), known.first().cloned()) {
        (0, _) => {
            let kind = TableKind::Normal(Schema::new(column_specs(rng), Vec::new(), rng.bool()).unwrap().into());
            Change::Create(TableMeta {
                name: format!("n{}", rng.u8(..2)),
                created_ms: view.now_ms,
                ttl_days: 0,
                kind,
                extras: None,
            })
        }
        (1, Some(table)) => Change::Drop(table),
        (2..5, Some(table)) => {
            let schema = view.schema(&table.meta).unwrap();
            let change = match schema.tags.first() {
                Some(tag) => TableChange::SetTags(vec![(tag.id, Value::Int(rng.i64(0..4)))]),
                None => TableChange::Schema(schema_change(rng, schema)),
            };
            Change::Alter(table, change)
        }
        (5..8, _) => Change::Delete(known, range(rng, view)),
        _ => {
            let described =
                new_child(rng, view, view.now_ms).filter(|new| known.iter().all(|table| table.meta.name != new.name));
            let targets = known.into_iter().map(Target::Known).chain(described.map(Target::Described));
            let with_rows = |target: Target| {
                let rows = rows(rng, view, view.schema(target.meta()).unwrap());
                (target, rows)
            };
            Change::Write(targets.map(with_rows).collect())
        }
    }
}

pub fn frame(change: &Change, view: &View) -> Frame<Mutation> {
    Frame::new(&match change {
        Change::Write(targets) => return write_frame(targets, view),
        Change::Create(meta) => Mutation::CreateTables(vec![(meta.clone(), true)]),
        Change::Alter(known, change) => Mutation::AlterTable(known.id, vec![change.clone()]),
        Change::Drop(known) => Mutation::DropTables(vec![known.id]),
        Change::Delete(tables, range) => Mutation::Delete(tables.iter().map(|known| known.id).collect(), *range),
    })
}

fn write_frame(targets: &[(Target, Vec<(i64, Cells)>)], view: &View) -> Frame<Mutation> {
    let mut builder = WriteBuilder::default();
    let shares_section = |left: &(Target, _), right: &(Target, _)| {
        left.0.meta().supertable().is_some_and(|id| right.0.meta().supertable() == Some(id))
    };
    for targets in targets.chunk_by(shares_section) {
        let section = builder.add_section();
        let section = builder.section(section);
        for (target, rows) in targets {
            let schema = view.schema(target.meta()).unwrap();
            let table = section.add_table(match target {
                Target::Known(known) => write::Target::Known(known.id),
                Target::Described(meta) => write::Target::Described(meta.clone()),
            });
            for (time, cells) in rows {
                section.start_row(table, *time);
                for (&id, value) in cells {
                    let column = section.column(id, schema.column_by_id(id).unwrap().data_type.physical());
                    section.set(column, value);
                }
            }
        }
    }
    builder.finish()
}
