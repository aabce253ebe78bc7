//! The fast path: lines into columns, under one version of the catalogue.
//!
//! Invariant: a line that is declined leaves no trace, and each table has one slot however its series are spelled.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use ahash::AHashMap;
use tidemill_core::catalog::{Catalog, Database};
use tidemill_core::schema::ColumnDef;
use tidemill_core::simd::vectorised;
use tidemill_core::table::{TableKind, TableMeta};
use tidemill_core::write::{SectionSlot, TableSlot, Target, WriteBuilder};
use tidemill_core::{Result, SupertableId, TableId, Value};
use tidemill_net::line::{Cursor, LINE_BYTES_MAX, SeriesKey, supertable_name};
use tidemill_net::point;
use tidemill_sql::access::{Rights, User};

use super::cache::{Fingerprint, FingerprintMap};
use super::measurement::Measurement;
use super::naming::Child;
use super::row::{ROW_BYTES, Row};
use super::timestamps::TimeRule;
use super::{LineIngest, WriteOptions, samples};

/// Frames for more vgroups than this share a batch's memory rather than add to it.
const FULL_FRAMES_MAX: usize = 4;
/// A batch that was stored passes its size on to one other. Any further ones set aside room for at most this many series.
const EXPECTED_SERIES_MAX: usize = 2048;

/// How the bytes that stand for a series are to be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Spelling {
    /// A line's `measurement,tags`.
    Line,
    /// A packed [`point::Series`].
    Point,
    /// Prometheus's labels, packed.
    Labels,
}

/// What a batch and a survey write to.
pub(super) struct Destination {
    pub ingest: Rc<LineIngest>,
    pub options: Rc<WriteOptions>,
    pub rights: Rights,
    pub catalog: Arc<Catalog>,
    pub database: Arc<Database>,
    pub times: TimeRule,
    spelling: Spelling,
    now_nanos: i64,
}

impl Destination {
    pub fn new(
        ingest: &Rc<LineIngest>,
        user: &User,
        options: &Rc<WriteOptions>,
        spelling: Spelling,
        now_nanos: i64,
    ) -> Result<Self> {
        let (catalog, rights) = (ingest.cluster.catalog(), user.rights()?);
        let database = Arc::clone(rights.database(&options.database)?);
        rights.require_some_write(&database)?;
        let times = TimeRule::new(&database.options, options.nanos_per_unit, now_nanos);
        let (ingest, options) = (Rc::clone(ingest), Rc::clone(options));
        Ok(Self { ingest, options, rights, catalog, database, times, spelling, now_nanos })
    }

    pub fn measurement(&self, supertable: &str) -> Option<Rc<Measurement>> {
        let supertable = self.database.supertables.get(supertable)?;
        Some(self.ingest.measurements.borrow_mut().get(&self.catalog, supertable, self.ingest.seed))
    }

    /// As `measurement`, if rows can be written to it.
    pub fn writable(&self, supertable: &str) -> Option<Rc<Measurement>> {
        self.measurement(supertable).filter(|measurement| measurement.is_writable())
    }

    /// As [`TimeRule::ticks_at`], with the reason for a refusal.
    pub fn ticks_at(&self, nanos: Option<i128>) -> Result<i64> {
        self.times.ticks_at(nanos).map_err(|ticks| self.database.options.out_of_range(ticks, self.now_nanos))
    }

    pub fn child<'a>(&self, series: point::Series<'a>) -> Result<Child<'a>> {
        Child::new(series, self.options.table_name_key.as_deref(), &self.database)
    }

    /// The table to create for a series. `None` if the series is malformed or does not fit the supertable.
    pub fn describe(&self, raw_series: &[u8], measurement: &Measurement) -> Option<TableMeta> {
        let shapes = (self.spelling == Spelling::Line && self.options.table_name_key.is_none())
            .then_some(&measurement.tag_shapes);
        let tagged = |series| {
            let child = self.child(series).ok()?;
            let tags = child.packed_tags(measurement)?;
            shapes.inspect(|shapes| shapes.note_miss(&child, measurement));
            Some((child.name, tags))
        };
        let (name, tags) = match self.spelling {
            Spelling::Line => {
                let shaped = shapes.and_then(|shapes| shapes.describe(raw_series));
                shaped.or_else(|| tagged(SeriesKey::parse(raw_series).ok()?.into()))?
            }
            Spelling::Point => tagged(point::Series::unpack(raw_series)?)?,
            Spelling::Labels => samples::child(raw_series, measurement).ok()?,
        };
        let kind = TableKind::Child { supertable: measurement.supertable.id, composite_key: false, tags };
        let (created_ms, ttl_days) = (self.now_nanos / 1_000_000, self.options.ttl_days);
        Some(TableMeta { name, created_ms, ttl_days, kind, extras: None })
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

/// A line's series. A new one joins the batch only once its line is known to be good.
enum Found<'a> {
    Known(usize),
    New { raw: &'a [u8], key: Fingerprint, measurement: Rc<Measurement> },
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
            Some(key) => {
                Fingerprint::new(key.as_bytes(), destination.ingest.seed ^ destination.catalog.definitions_version())
            }
            None => Fingerprint::default(),
        };
        // A split changes the positions of vgroups.
        let seed = destination.ingest.seed ^ u64::from(destination.database.layout().0);
        let naming = naming.within(Fingerprint::new(&[destination.spelling as u8], seed));
        // Growing these step by step would cost as much as filling them, and one batch is much like the last.
        let (expected, key_bytes) = destination.ingest.expected.get();
        destination.ingest.expected.set((expected.min(EXPECTED_SERIES_MAX), key_bytes.min(128 * EXPECTED_SERIES_MAX)));
        Self {
            naming,
            builders: destination.database.vgroups.iter().map(|_| WriteBuilder::default()).collect(),
            destination,
            series: Vec::with_capacity(expected),
            origins: Vec::with_capacity(expected),
            keys: Vec::with_capacity(key_bytes + key_bytes / 16),
            by_key: FingerprintMap::with_capacity_and_hasher(expected, Default::default()),
            owner_by_table: FingerprintMap::with_capacity_and_hasher(expected, Default::default()),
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
        vectorised(
            #[inline(always)]
            || {
                let (mut rest, mut number, stop) = (*text, *line, text.len().saturating_sub(budget));
                let took_all = loop {
                    let mut cursor = Cursor::new(rest);
                    number += cursor.skip_filler();
                    rest = cursor.rest();
                    if rest.len() <= stop {
                        break true;
                    }
                    let Some(len) = self.take_line(rest, number) else { break false };
                    number += if self.row.has_strings() { count_line_ends(&rest[..len]) } else { 1 };
                    rest = &rest[len..];
                };
                (*text, *line) = (rest, number);
                took_all
            },
        )
    }

    /// Gives the line's length.
    #[inline(always)]
    fn take_line(&mut self, text: &[u8], line: u64) -> Option<usize> {
        let mut cursor = Cursor::new(text);
        let expected = self.series.get(self.previous).map_or(0, |previous| previous.next as usize);
        let found = match self.series.get(expected) {
            Some(series) if cursor.skip_series(&self.keys[series.key.clone()]) => Found::Known(expected),
            _ => {
                let found;
                (found, cursor) = self.find_series(text)?;
                found
            }
        };
        let measurement = match &found {
            Found::Known(index) => &self.series[*index].measurement,
            Found::New { measurement, .. } => measurement,
        };
        let len = text.len() - self.row.read(cursor, measurement, &self.destination.times)?.rest().len();
        if len > LINE_BYTES_MAX {
            return None;
        }
        let index = match found {
            Found::Known(index) => index,
            Found::New { raw, key, measurement } => self.add_series(raw, key, measurement, line)? as usize,
        };
        self.series[std::mem::replace(&mut self.previous, index)].next = index as u32;
        let series = &mut self.series[index];
        series.lines += 1;
        let Place { vgroup_position, section, slot } = series.place;
        let section = self.builders[vgroup_position as usize].section(section);
        self.size_bytes += self.row.append_to(section, slot, &series.measurement);
        Some(len)
    }

    /// Reads a series that is not the expected one.
    #[inline(never)]
    fn find_series<'a>(&self, text: &'a [u8]) -> Option<(Found<'a>, Cursor<'a>)> {
        let mut cursor = Cursor::new(text);
        let raw = cursor.series().ok()?;
        let key = Fingerprint::of_series(raw, self.destination.ingest.seed);
        let found = match self.by_key.get(&key) {
            Some(&index) => Found::Known(index as usize),
            None => Found::New { raw, key, measurement: self.measurement_of(raw)? },
        };
        Some((found, cursor))
    }

    fn measurement_of(&self, raw_series: &[u8]) -> Option<Rc<Measurement>> {
        if let Some(previous) = self.series.get(self.previous)
            && let Some([b',', ..]) = raw_series.strip_prefix(previous.measurement.supertable.name.as_bytes())
            && !previous.measurement.supertable.name.contains(['\\', ','])
        {
            return Some(Rc::clone(&previous.measurement));
        }
        self.destination.writable(&supertable_name(raw_series).ok()?)
    }

    /// Finds or adds a series, for which a value must follow. `None` if it does not fit the supertable.
    pub fn series_of(&mut self, raw: &[u8], measurement: &Rc<Measurement>, line: u64) -> Option<usize> {
        let key = Fingerprint::new(raw, self.destination.ingest.seed);
        let known = self.by_key.get(&key).copied();
        known.or_else(|| self.add_series(raw, key, Rc::clone(measurement), line)).map(|index| index as usize)
    }

    /// Adds a row of one cell, which must fit its column.
    pub fn push_value(&mut self, series: usize, timestamp: i64, column: &ColumnDef, value: &Value) {
        let Series { place, lines, .. } = &mut self.series[series];
        *lines += 1;
        let section = self.builders[place.vgroup_position as usize].section(place.section);
        let column = section.column(column.id, column.data_type.physical());
        section.start_row(place.slot, timestamp);
        section.set(column, value);
        self.size_bytes += ROW_BYTES + size_of::<u64>() + value.as_bytes().map_or(0, <[u8]>::len);
    }

    #[inline(never)]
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

pub(super) fn count_line_ends(text: &[u8]) -> u64 {
    memchr::memchr_iter(b'\n', text).count() as u64
}
