//! A supertable's contents, kept beside the statements that give the server the same.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use tidemill_core::testing::Rng;

/// 2024-03-01T00:00:00Z.
pub const START: i64 = 1_709_251_200_000;
/// Each table has a row at most once a slot, in a millisecond of its own, so that no two tables share a time.
pub const SLOT_MS: i64 = 10_000;
pub const SLOTS: i64 = 1200;
pub const SITES: [&str; 3] = ["north", "northeast", "south"];
pub const WORDS: [&str; 4] = ["idle", "run", "running late", "stop"];
/// How many slots in a hundred each table fills.
const DENSITIES: [u8; 8] = [100, 100, 90, 80, 50, 10, 1, 0];
pub const TABLES: usize = DENSITIES.len();

pub const NAMES: [&str; 8] = ["ts", "flow", "heat", "note", "gear", "tbname", "site", "rack"];
pub const TIME: usize = 0;
pub const FLOW: usize = 1;
pub const HEAT: usize = 2;
pub const NOTE: usize = 3;
pub const GEAR: usize = 4;
pub const TABLE: usize = 5;
pub const SITE: usize = 6;
pub const RACK: usize = 7;

#[derive(Debug, Clone, Default, PartialEq)]
pub enum Cell {
    #[default]
    Null,
    Number(f64),
    Text(String),
}

pub type Row = Vec<Cell>;

impl Cell {
    pub fn number(&self) -> Option<f64> {
        if let Self::Number(value) = self { Some(*value) } else { None }
    }

    pub fn is_near(&self, other: &Self) -> bool {
        self.number().zip(other.number()).map_or(self == other, |(value, other)| (value - other).abs() < 1e-6)
    }
}

impl Eq for Cell {}

impl Ord for Cell {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Number(value), Self::Number(other)) => (value + 0.0).total_cmp(&(other + 0.0)),
            (Self::Text(text), Self::Text(other)) => text.cmp(other),
            _ => (*self != Self::Null).cmp(&(*other != Self::Null)),
        }
    }
}

impl PartialOrd for Cell {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl From<i64> for Cell {
    fn from(value: i64) -> Self {
        Self::Number(value as f64)
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<Option<f64>> for Cell {
    fn from(value: Option<f64>) -> Self {
        value.map_or(Self::Null, Self::Number)
    }
}

impl std::fmt::Display for Cell {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Null => write!(formatter, "NULL"),
            Self::Number(value) => write!(formatter, "{value}"),
            Self::Text(text) => write!(formatter, "'{text}'"),
        }
    }
}

/// A table's name and tags.
pub fn identity(table: usize) -> [Cell; 3] {
    let site = if table == 4 { Cell::Null } else { SITES[table % SITES.len()].into() };
    [Cell::Text(format!("p{table}")), site, (table as i64 / 2).into()]
}

/// A value that the column may hold in a slot. Flow drifts with time, so that summaries can rule blocks out.
pub fn random_value(column: usize, slot: i64, rng: &mut Rng) -> Cell {
    match column {
        FLOW => (slot / 10 + rng.i64(-20..20)).into(),
        HEAT => Cell::Number(f64::from(rng.i32(-200..200)) / 4.0),
        NOTE => WORDS[rng.usize(..WORDS.len())].into(),
        GEAR => (slot / 40 % 3 + i64::from(rng.u8(..20) == 0)).into(),
        _ => identity(rng.usize(..TABLES))[column - TABLE].clone(),
    }
}

pub struct Fleet {
    /// Each table's data columns, by time.
    tables: Vec<BTreeMap<i64, [Cell; 4]>>,
}

impl Fleet {
    pub fn new() -> Self {
        Self { tables: vec![BTreeMap::new(); TABLES] }
    }

    pub fn definitions(&self) -> Vec<String> {
        let supertable = "CREATE STABLE pumps (ts TIMESTAMP, flow INT, heat DOUBLE, note VARCHAR(16), gear TINYINT) \
                          TAGS (site VARCHAR(16), rack INT)";
        let child = |table| {
            let [_, site, rack] = identity(table);
            format!("CREATE TABLE p{table} USING pumps TAGS ({site}, {rack})")
        };
        [supertable.to_owned()].into_iter().chain((0..TABLES).map(child)).collect()
    }

    /// Every row, with all of [`NAMES`], in time order.
    pub fn rows(&self) -> Vec<Row> {
        let rows = self.tables.iter().enumerate().flat_map(|(table, rows)| {
            rows.iter().map(move |(&time, values)| [&[time.into()], values.as_slice(), &identity(table)].concat())
        });
        let mut rows: Vec<Row> = rows.collect();
        rows.sort();
        rows
    }

    pub fn fill(&mut self, rng: &mut Rng) -> Vec<String> {
        let write = |(table, density)| {
            let slots: Vec<i64> = (0..SLOTS).filter(|_| rng.u8(..100) < density).collect();
            self.write(table, &slots, &[FLOW, HEAT, NOTE, GEAR], rng)
        };
        DENSITIES.into_iter().enumerate().filter_map(write).collect()
    }

    /// Late rows, overwrites of some columns, and deletes. The first and last table are left as they are.
    pub fn disturb(&mut self, rng: &mut Rng) -> Vec<String> {
        let change = |_| {
            let (table, first) = (rng.usize(1..TABLES - 1), rng.i64(0..SLOTS));
            let slots = if rng.u8(..4) == 0 { SLOTS - 30..SLOTS } else { first..SLOTS.min(first + rng.i64(1..120)) };
            if rng.u8(..3) == 0 {
                let times = START + slots.start * SLOT_MS..START + slots.end * SLOT_MS;
                self.tables[table].retain(|time, _| !times.contains(time));
                return Some(format!("DELETE FROM p{table} WHERE ts >= {} AND ts < {}", times.start, times.end));
            }
            let mut slots: Vec<i64> = slots.filter(|_| rng.bool()).collect();
            rng.shuffle(&mut slots);
            self.write(table, &slots, [&[FLOW, HEAT, NOTE, GEAR][..], &[HEAT], &[NOTE, FLOW]][rng.usize(..3)], rng)
        };
        (0..16).filter_map(change).collect()
    }

    fn write(&mut self, table: usize, slots: &[i64], columns: &[usize], rng: &mut Rng) -> Option<String> {
        let names: Vec<&str> = columns.iter().map(|&column| NAMES[column]).collect();
        let mut sql = format!("INSERT INTO p{table} (ts, {}) VALUES", names.join(", "));
        for &slot in slots {
            let time = START + slot * SLOT_MS + table as i64 * 1250;
            sql += &format!(" ({time}");
            for &column in columns {
                // Heat is missing for long stretches, so that whole windows and blocks have none.
                let is_null = rng.u8(..10) == 0 || (column == HEAT && slot / 250 == 2);
                let value = if is_null { Cell::Null } else { random_value(column, slot, rng) };
                sql += &format!(", {value}");
                self.tables[table].entry(time).or_default()[column - FLOW] = value;
            }
            sql += ")";
        }
        (!slots.is_empty()).then_some(sql)
    }
}
