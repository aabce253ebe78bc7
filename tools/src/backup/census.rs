//! Sums up a database's tables and rows, so that a restored one can be compared with its backup.
//!
//! Invariant: a census depends on names and values, and not on ids, vgroups, blocks or the order of the pieces.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use tidemill_core::catalog::Database;
use tidemill_core::schema::{ColumnDef, Schema};
use tidemill_core::table::{ColumnSource, TableKind, TableMeta};
use tidemill_core::{Column, ColumnId, SupertableId, TableId, Values};
use tidemill_server::backup::{rows, tables};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Result;

const MS_PER_DAY: i64 = 86_400_000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    pub count: u64,
    hashes: u64,
}

impl Tally {
    fn add(&mut self, hash: u64) {
        (self.count, self.hashes) = (self.count + 1, self.hashes.wrapping_add(hash));
    }
}

/// A level of RETENTIONS, and a file set.
pub type Period = (u32, i64);

#[derive(Default)]
pub struct Census {
    pub tables: Tally,
    pub rows: BTreeMap<Period, Tally>,
    /// The tables whose TTL has run out.
    pub outlived_tables: u64,
}

impl Census {
    pub fn absorb(&mut self, other: Self) {
        let absorb = |sum: &mut Tally, more: Tally| {
            *sum = Tally { count: sum.count + more.count, hashes: sum.hashes.wrapping_add(more.hashes) };
        };
        absorb(&mut self.tables, other.tables);
        other.rows.into_iter().for_each(|(period, tally)| absorb(self.rows.entry(period).or_default(), tally));
        self.outlived_tables += other.outlived_tables;
    }
}

/// The hash of each column's name, by its id.
type Names = Rc<HashMap<ColumnId, u64>>;

fn names_of(schema: &Schema) -> Names {
    Rc::new(schema.columns.iter().map(|column| (column.id, xxh3_64(column.name.as_bytes()))).collect())
}

/// Takes one vgroup's pieces, its tables first. What belongs to a dropped table or column does not count.
pub struct Counter<'a> {
    pub census: Census,
    database: &'a Database,
    /// The database's name once it is restored.
    name: &'a str,
    now_ms: i64,
    supertables: HashMap<SupertableId, (&'a Schema, u64, Names)>,
    /// With the hash of its name.
    tables: HashMap<TableId, (u64, Names)>,
}

impl<'a> Counter<'a> {
    pub fn new(database: &'a Database, name: &'a str, now_nanos: i64) -> Self {
        let supertables = database.supertables.values();
        let supertables =
            supertables.map(|it| (it.id, (&it.schema, hash_of_schema(&it.name, &it.schema), names_of(&it.schema))));
        let (census, tables, now_ms) = (Census::default(), HashMap::new(), now_nanos / 1_000_000);
        Self { census, database, name, now_ms, supertables: supertables.collect(), tables }
    }

    pub fn add_tables(&mut self, piece: &[u8]) -> Result<()> {
        for (id, table) in tables::read(piece)? {
            let (schema, shape, names) = match &table.kind {
                TableKind::Normal(schema) => (&**schema, hash_of_schema("", schema), names_of(schema)),
                TableKind::Child { supertable, .. } => match self.supertables.get(supertable) {
                    Some(known) => known.clone(),
                    None => continue,
                },
            };
            self.census.tables.add(xxh3_64_with_seed(self.describe(&table, schema).as_bytes(), shape));
            let lifetime_ms = i64::from(table.ttl_days) * MS_PER_DAY;
            let is_outlived = lifetime_ms > 0 && table.created_ms.saturating_add(lifetime_ms) <= self.now_ms;
            self.census.outlived_tables += u64::from(is_outlived);
            self.tables.insert(id, (xxh3_64(table.name.as_bytes()), names));
        }
        Ok(())
    }

    /// Without its TTL, which is restored last.
    fn describe(&self, table: &TableMeta, schema: &Schema) -> String {
        let tags: Vec<_> = schema.tags.iter().map(|tag| table.tag(tag.id)).collect();
        let source = |ColumnSource { column, source_database, source_table, source_column }: &ColumnSource| {
            let database = if *source_database == self.database.name { self.name } else { source_database };
            Some(format!("{:?}", (&schema.column_by_id(*column)?.name, database, source_table, source_column)))
        };
        let sources = table.sources().map(|sources| Vec::from_iter(sources.iter().filter_map(source)));
        format!("{:?}", (&table.name, table.created_ms, table.comment(), tags, sources))
    }

    pub fn add_rows(&mut self, period: Period, piece: &[u8]) -> Result<()> {
        for block in rows::blocks(piece) {
            let block = block?;
            let Some((table, names)) = self.tables.get(&block.table) else { continue };
            let mut hashes = vec![*table; block.columns[0].1.len()];
            for (name, column) in block.columns.iter().filter_map(|(id, column)| Some((*names.get(id)?, column))) {
                for (row, hash) in hashes.iter_mut().enumerate().filter(|(row, _)| column.is_valid(*row)) {
                    *hash = hash_of_cell(column, row, *hash ^ name);
                }
            }
            let tally = self.census.rows.entry(period).or_default();
            hashes.into_iter().for_each(|hash| tally.add(hash));
        }
        Ok(())
    }
}

fn hash_of_schema(name: &str, schema: &Schema) -> u64 {
    let describe = |columns: &[ColumnDef]| {
        Vec::from_iter(columns.iter().map(|it| format!("{:?}", (&it.name, it.data_type, &it.compression))))
    };
    xxh3_64(format!("{:?}", (name, describe(&schema.columns), describe(&schema.tags), schema.composite_key)).as_bytes())
}

fn hash_of_cell(column: &Column, row: usize, seed: u64) -> u64 {
    let hash = |bytes: &[u8]| xxh3_64_with_seed(bytes, seed);
    match &column.values {
        Values::Bool(values) => hash(&[values[row].into()]),
        Values::Int(values) => hash(&values[row].to_le_bytes()),
        Values::UInt(values) => hash(&values[row].to_le_bytes()),
        Values::Float(values) => hash(&values[row].to_le_bytes()),
        Values::Decimal(values) => hash(&values[row].to_le_bytes()),
        Values::Bytes(values) => hash(values.get(row)),
    }
}
