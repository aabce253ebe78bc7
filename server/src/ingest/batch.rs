//! The fast path: lines into columns, under one version of the catalogue.
//!
//! Invariant: a line that is declined leaves no trace, and each table has one slot however its series are spelled.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use ahash::AHashMap;
use tidemill_core::catalog::{Catalog, Database};
use tidemill_core::table::TableMeta;
use tidemill_core::write::{SectionSlot, TableSlot, Target, WriteBuilder};
use tidemill_core::{ColumnId, Physical, Result, SupertableId, TableId};
use tidemill_net::line::{Cursor, LINE_BYTES_MAX, SeriesKey, supertable_name};

use super::cache::{Fingerprint, FingerprintMap};
use super::measurement::Measurement;
use super::naming::Child;
use super::timestamps::TimeRule;
use super::{LineIngest, WriteOptions};

/// Frames for more vgroups than this share a batch's memory rather than add to it.
const FULL_FRAMES_MAX: usize = 4;

/// What a batch and a survey write to.
pub(super) struct Destination {
    pub ingest: Rc<LineIngest>,
    pub options: Rc<WriteOptions>,
    pub catalog: Arc<Catalog>,
    pub database: Arc<Database>,
    pub times: TimeRule,
    now_ms: i64,
}

impl Destination {
    pub fn new(ingest: &Rc<LineIngest>, options: &Rc<WriteOptions>, now_nanos: i64) -> Result<Self> {
        let catalog = ingest.cluster.catalog();
        let database = Arc::clone(catalog.database(&options.database)?);
        let times = TimeRule::new(&database.options, options.nanos_per_unit, now_nanos);
        let (ingest, options) = (Rc::clone(ingest), Rc::clone(options));
        Ok(Self { ingest, options, catalog, database, times, now_ms: now_nanos / 1_000_000 })
    }

    pub fn measurement(&self, supertable: &str) -> Option<Rc<Measurement>> {
        let supertable = self.database.supertables.get(supertable)?;
        Some(self.ingest.measurements.borrow_mut().get(&self.catalog, supertable, self.ingest.seed))
    }

    pub fn child<'a>(&self, series: SeriesKey<'a>) -> Result<Child<'a>> {
        Child::new(series, self.options.table_name_key.as_deref(), &self.database)
    }

    /// The table to create for a series. `None` if the series is malformed or does not fit the supertable.
    pub fn describe(&self, raw_series: &[u8], measurement: &Measurement) -> Option<TableMeta> {
        let child = self.child(SeriesKey::parse(raw_series).ok()?).ok()?;
        child.into_table(measurement, self.now_ms, self.options.ttl_days)
    }
}

/// Where a table's rows go.
#[derive(Debug, Clone, Copy)]
pub(super) struct Place {
    pub vgroup_position: u32,
    pub section: SectionSlot,
    pub slot: TableSlot,
}

/// One spelling of a series, with what each of its lines needs.
pub(super) struct Series {
    /// In the batch's `keys`.
    pub key: Range<usize>,
    pub measurement: Rc<Measurement>,
    pub place: Place,
    pub lines: u32,
    /// The series that last followed this one. Agents repeat their order, so most lines need no hashing.
    next: u32,
}

/// What is needed of a series only when the batch is stored.
pub(super) struct Origin {
    pub first_line: u64,
    pub cache_key: Fingerprint,
    pub table_name: Fingerprint,
    /// The series that added the table to the batch: this one, or another spelling.
    pub owner: u32,
    pub cached_id: Option<TableId>,
}

#[derive(Clone, Copy)]
struct Cell {
    column: ColumnId,
    physical: Physical,
    /// For a string, its length.
    word: u64,
}

/// The line being read, held back until all of it is known to be good.
#[derive(Default)]
struct Row {
    timestamp: i64,
    cells: Vec<Cell>,
    strings: Vec<u8>,
}

pub(super) struct Batch {
    pub destination: Destination,
    /// By vgroup position.
    pub builders: Vec<WriteBuilder>,
    pub series: Vec<Series>,
    pub origins: Vec<Origin>,
    pub keys: Vec<u8>,
    by_key: FingerprintMap<u32>,
    owner_by_table: FingerprintMap<u32>,
    sections: AHashMap<(u32, SupertableId), SectionSlot>,
    /// Of the options that decide which table a series means.
    naming: Fingerprint,
    previous: usize,
    row: Row,
    size_bytes: usize,
}

impl Batch {
    pub fn new(destination: Destination) -> Self {
        // A name that a tag gives must be free of supertables and views, so it holds for one catalogue only.
        let naming = match &destination.options.table_name_key {
            Some(key) => Fingerprint::new(key.as_bytes(), destination.ingest.seed ^ destination.catalog.version),
            None => Fingerprint::default(),
        };
        Self {
            naming,
            builders: destination.database.vgroups.iter().map(|_| WriteBuilder::default()).collect(),
            destination,
            series: Vec::new(),
            origins: Vec::new(),
            keys: Vec::new(),
            by_key: FingerprintMap::default(),
            owner_by_table: FingerprintMap::default(),
            sections: AHashMap::new(),
            previous: 0,
            row: Row::default(),
            size_bytes: 0,
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn is_full(&self) -> bool {
        self.size_bytes >= WriteBuilder::FULL_BYTES * self.builders.len().min(FULL_FRAMES_MAX)
    }

    /// Takes lines from the front of `text`, counting them in `line`, until about `budget` bytes are read. Gives
    /// `false` if it stopped at a line that it declines.
    pub fn take_lines(&mut self, text: &mut &[u8], line: &mut u64, budget: usize) -> bool {
        let stop = text.len().saturating_sub(budget);
        loop {
            let mut cursor = Cursor::new(text);
            *line += cursor.skip_filler();
            *text = cursor.rest();
            if text.len() <= stop {
                return true;
            }
            let Some(len) = self.take_line(text, *line) else { return false };
            // Only a string can hold a line end.
            *line += if self.row.strings.is_empty() { 1 } else { count_line_ends(&text[..len]) };
            *text = &text[len..];
        }
    }

    #[inline(always)]
    fn take_line(&mut self, text: &[u8], line: u64) -> Option<usize> {
        let mut cursor = Cursor::new(text);
        let expected = self.series.get(self.previous).map_or(0, |previous| previous.next as usize);
        let (index, len) = match self.series.get(expected) {
            Some(series) if cursor.skip_series(&self.keys[series.key.clone()]) => {
                (expected, self.row.read(text, cursor, &series.measurement, &self.destination.times)?)
            }
            _ => self.read_unexpected(text, line)?,
        };
        self.previous = index;
        let series = &mut self.series[index];
        series.lines += 1;
        let Place { vgroup_position, section, slot } = series.place;
        let section = self.builders[vgroup_position as usize].section(section);
        section.start_row(slot, self.row.timestamp);
        let mut strings = self.row.strings.as_slice();
        for &Cell { column, physical, word } in &self.row.cells {
            let column = section.column(column, physical);
            if physical.is_word() {
                section.set_word(column, word);
            } else {
                section.set_bytes(column, strings.split_off(..word as usize).expect("a string was read for the cell"));
            }
        }
        self.size_bytes += 12 + 8 * self.row.cells.len() + self.row.strings.len();
        Some(len)
    }

    /// Reads a line whose series is not the expected one. Gives the series' index and the line's length.
    #[inline(never)]
    fn read_unexpected(&mut self, text: &[u8], line: u64) -> Option<(usize, usize)> {
        let mut cursor = Cursor::new(text);
        let raw = cursor.series().ok()?;
        let fingerprint = Fingerprint::new(raw, self.destination.ingest.seed);
        let known = self.by_key.get(&fingerprint).copied();
        let measurement = match known {
            Some(index) => Rc::clone(&self.series[index as usize].measurement),
            None => self.measurement_of(raw)?,
        };
        let len = self.row.read(text, cursor, &measurement, &self.destination.times)?;
        let index = match known {
            Some(index) => index,
            None => self.add_series(raw, fingerprint, measurement, line)?,
        };
        self.series[self.previous].next = index;
        Some((index as usize, len))
    }

    fn measurement_of(&self, raw_series: &[u8]) -> Option<Rc<Measurement>> {
        let name = supertable_name(raw_series).ok()?;
        match self.series.get(self.previous) {
            Some(previous) if previous.measurement.supertable.name == name => Some(Rc::clone(&previous.measurement)),
            _ => self.destination.measurement(&name).filter(|found| {
                let supertable = &found.supertable;
                !supertable.is_virtual && !supertable.schema.composite_key
            }),
        }
    }

    fn add_series(&mut self, raw: &[u8], key: Fingerprint, measurement: Rc<Measurement>, line: u64) -> Option<u32> {
        let (index, destination) = (self.series.len() as u32, &self.destination);
        let cache_key = key.within(measurement.fingerprint).within(self.naming);
        let cached = destination.ingest.series.borrow().get(cache_key);
        let (table_name, vgroup_position, target) = match cached {
            Some(known) => (known.name, known.vgroup_position, Target::Known(known.id)),
            None => {
                let table = destination.describe(raw, &measurement)?;
                let name = Fingerprint::new(table.name.as_bytes(), destination.ingest.seed);
                let position = destination.database.vgroup_position(&table.name) as u32;
                self.size_bytes += size_of::<TableMeta>() + raw.len();
                (name.within(measurement.fingerprint), position, Target::Described(table))
            }
        };
        let owner = *self.owner_by_table.entry(table_name).or_insert(index);
        let place = self.series.get(owner as usize).map(|owner| owner.place).unwrap_or_else(|| {
            let builder = &mut self.builders[vgroup_position as usize];
            let section = self.sections.entry((vgroup_position, measurement.supertable.id));
            let section = *section.or_insert_with(|| builder.add_section());
            Place { vgroup_position, section, slot: builder.section(section).add_table(target) }
        });
        let start = self.keys.len();
        self.keys.extend_from_slice(raw);
        self.by_key.insert(key, index);
        self.series.push(Series { key: start..self.keys.len(), measurement, place, lines: 0, next: index + 1 });
        let cached_id = cached.map(|known| known.id);
        self.origins.push(Origin { first_line: line, cache_key, table_name, owner, cached_id });
        self.size_bytes += size_of::<(Series, Origin, [(Fingerprint, u32); 2])>() + raw.len();
        Some(index)
    }
}

impl Row {
    /// Reads the fields and timestamp of the line that starts `text`, and gives its length.
    #[inline(always)]
    fn read(&mut self, text: &[u8], mut cursor: Cursor, measurement: &Measurement, times: &TimeRule) -> Option<usize> {
        self.cells.clear();
        self.strings.clear();
        let mut field = measurement.line_start();
        loop {
            field = measurement.read_key(field, &mut cursor)?;
            let value = cursor.value(&mut self.strings).ok()?;
            if Some(value.kind) != field.kind || (value.kind.is_string() && value.word > field.length.into()) {
                return None;
            }
            self.cells.push(Cell { column: field.column, physical: field.physical, word: value.word });
            if !cursor.another_field() {
                break;
            }
        }
        self.timestamp = times.ticks(cursor.end().ok()?)?;
        Some(text.len() - cursor.rest().len()).filter(|&len| len <= LINE_BYTES_MAX)
    }
}

pub(super) fn count_line_ends(text: &[u8]) -> u64 {
    memchr::memchr_iter(b'\n', text).count() as u64
}
