//! What is written to one supertable: the schema, each table's name and tags, and the values that a row can take.
//!
//! Most columns have a small pool of values, and a row only picks from the pools. The pools are spelled once, so
//! those values are not formatted while the clock runs.

pub mod cpu;
pub mod domain;
pub mod iot;
pub mod meters;

use fastrand::Rng;
use tidemill_core::{ByteStrings, Column, Field, Precision, TimeRange, Value};

use self::domain::Domain;
use crate::Failure;
use crate::generator::Row;

const SPREAD: u64 = 0x9E37_79B9_7F4A_7C15;
/// The period of [`Pick::Angle`], in ticks.
pub const ANGLES: usize = 360;

#[derive(Default)]
pub struct Workload {
    pub supertable: String,
    /// Whether the tables are normal ones, so that there is no supertable.
    pub is_plain: bool,
    /// Without the timestamp.
    pub columns: Vec<Variable>,
    /// Declared after those, and never written.
    pub unwritten: Vec<Variable>,
    pub tags: Vec<Field>,
    pub tag_source: Tags,
    pub prefix: String,
    /// The names of tables that exist, in place of the prefix and a number.
    pub listed_names: Option<ByteStrings>,
    pub model: Model,
    pub gaps: Gaps,
    pub shuffles_fields: bool,
    pub shuffles_tags: bool,
    pub seed: u64,
    pub rows_per_table: u32,
    pub timeline: Timeline,
    pub precision: Precision,
    pub late_percent: u8,
    pub late_steps_max: u32,
}

pub struct Variable {
    pub field: Field,
    /// What follows its type in CREATE.
    pub options: String,
    pub source: Source,
}

pub enum Source {
    Pool(Column, Pick),
    /// Counts a table's rows from `first`, and starts again after `period` of them.
    Counter {
        first: i128,
        period: u64,
    },
    /// A truck's position, which has too many values for a pool.
    Degrees {
        slot: usize,
    },
}

#[derive(Clone, Copy)]
pub enum Pick {
    Random,
    /// By the level of a walk, without its lowest bits.
    Level {
        slot: usize,
        shift: u32,
    },
    /// One after another.
    Cycle,
    /// By the timestamp. The pool has equally many values for each of the [`ANGLES`].
    Angle,
}

#[derive(Default)]
pub enum Tags {
    #[default]
    Hosts,
    Trucks {
        prefix: String,
    },
    Drawn(Vec<Domain>),
}

/// How a table's rows follow from each other.
#[derive(Clone, Copy, Default)]
pub enum Model {
    #[default]
    Independent,
    Host,
    Truck(&'static [iot::Walk]),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Gaps {
    #[default]
    None,
    /// A row has one field for certain, and each of the others half of the time.
    Sparse,
    /// Some rows are lost, and some lack one field.
    Damaged,
}

/// The timestamps of each table's rows, in ticks.
pub enum Timeline {
    Even { start: i64, step: i64 },
    Listed(Vec<i64>),
}

impl Default for Timeline {
    fn default() -> Self {
        Self::Listed(Vec::new())
    }
}

impl Timeline {
    /// How many rows have a timestamp that line protocol can spell.
    pub fn rows_max(&self, precision: Precision) -> u32 {
        let last = i64::MAX / precision.nanos_per_tick();
        let rows = match *self {
            Self::Even { start, .. } if !(-last..=last).contains(&start) => 0,
            Self::Even { start, step } => last.abs_diff(start) / step.unsigned_abs(),
            Self::Listed(ref times) => times.iter().take_while(|time| (-last..=last).contains(time)).count() as u64,
        };
        rows.try_into().unwrap_or(u32::MAX)
    }
}

#[derive(Clone, Copy)]
pub enum Purpose {
    Tags,
    Values,
    Lateness,
}

impl Variable {
    pub fn pooled(field: Field, pick: Pick, values: impl IntoIterator<Item = Value>) -> Self {
        let mut pool = Column::new(field.data_type.physical());
        values.into_iter().for_each(|value| pool.push(&value));
        Self { field, options: String::new(), source: Source::Pool(pool, pick) }
    }
}

impl Workload {
    pub fn table_name(&self, table: u32) -> String {
        match &self.listed_names {
            Some(names) => String::from_utf8_lossy(names.get(table as usize)).into_owned(),
            None => format!("{}{table}", self.prefix),
        }
    }

    /// Random numbers that depend on nothing but the seed, the table and their purpose.
    pub fn rng(&self, table: u32, purpose: Purpose) -> Rng {
        Rng::with_seed(Rng::with_seed(self.seed).u64(..) ^ (u64::from(table) << 2 | purpose as u64)).fork()
    }

    pub fn tag_values(&self, table: u32) -> Vec<Value> {
        let rng = &mut self.rng(table, Purpose::Tags);
        match &self.tag_source {
            Tags::Hosts => cpu::tag_values(self.table_name(table), rng),
            Tags::Trucks { prefix } => iot::tag_values(format!("{prefix}{table}"), rng),
            Tags::Drawn(domains) => {
                domains.iter().zip(&self.tags).map(|(domain, tag)| domain.draw(tag.data_type, table, rng)).collect()
            }
        }
    }

    /// Leaves all but the first columns unwritten.
    pub fn write_only(&mut self, columns: usize) {
        self.unwritten = self.columns.split_off(columns.min(self.columns.len()));
    }

    /// Counts the same instants in ticks that are no longer.
    pub fn refine(&mut self, precision: Precision) -> Result<(), Failure> {
        let factor = self.precision.nanos_per_tick() / precision.nanos_per_tick();
        match &mut self.timeline {
            _ if factor == 0 => return Err(format!("the database counts only in {}", precision.name()).into()),
            Timeline::Even { start, step } => (*start, *step) = (*start * factor, step.saturating_mul(factor)),
            Timeline::Listed(times) => times.iter_mut().for_each(|time| *time *= factor),
        }
        self.precision = precision;
        Ok(())
    }

    #[inline]
    pub fn timestamp(&self, step: u32) -> i64 {
        match &self.timeline {
            Timeline::Even { start, step: ticks } => start.wrapping_add(ticks.wrapping_mul(step.into())),
            Timeline::Listed(times) => times[step as usize],
        }
    }

    pub fn span(&self) -> TimeRange {
        match (&self.timeline, self.rows_per_table) {
            (_, 0) => TimeRange::new(0, -1),
            (Timeline::Listed(times), _) => TimeRange::spanning(times),
            (Timeline::Even { start, .. }, rows) => TimeRange::new(*start, self.timestamp(rows - 1)),
        }
    }

    /// The position of a row's value in a column's pool.
    #[inline]
    pub fn pick(&self, row: &Row, column: usize, pick: Pick, pool_size: usize) -> usize {
        let below = |size: usize| {
            let mixed = mix(row.random_bits().wrapping_add(SPREAD.wrapping_mul(column as u64)));
            (((mixed >> 32) * size as u64) >> 32) as usize
        };
        match pick {
            Pick::Level { slot, shift } => usize::from(row.draw[slot] >> shift),
            Pick::Random => below(pool_size),
            Pick::Cycle => row.step as usize % pool_size,
            Pick::Angle => {
                let (angle, each) = (self.timestamp(row.step).rem_euclid(ANGLES as i64), pool_size / ANGLES);
                angle as usize * each + below(each)
            }
        }
    }

    pub fn value(&self, row: &Row, column: usize) -> Value {
        let Variable { field, source, .. } = &self.columns[column];
        match *source {
            Source::Pool(ref pool, pick) => pool.value(self.pick(row, column, pick, pool.len())),
            Source::Counter { first, period } => {
                domain::whole(first + i128::from(u64::from(row.step) % period), field.data_type)
            }
            Source::Degrees { slot } => Value::Float(iot::degrees(&row.draw[slot..])),
        }
    }

    /// Random bits that belong to one row.
    pub fn noise(&self, row: &Row) -> u64 {
        mix(mix(mix(u64::from(row.table) << 32 | u64::from(row.step)) ^ self.seed)).rotate_left(32)
    }

    pub fn is_lost(&self, row: &Row) -> bool {
        self.gaps == Gaps::Damaged && self.noise(row) % 100 < iot::LOST_PERCENT
    }

    /// Whether the row leaves out a column.
    #[inline]
    pub fn lacks(&self, row: &Row, column: usize) -> bool {
        let is_chosen = |noise: u64| (noise >> 40) as usize % self.columns.len() == column;
        match self.gaps {
            Gaps::None => false,
            Gaps::Sparse => self.noise(row) >> (column % 32) & 1 == 0 && !is_chosen(self.noise(row)),
            Gaps::Damaged => self.noise(row) / 100 % 100 < iot::NULL_FIELD_PERCENT && is_chosen(self.noise(row)),
        }
    }
}

#[inline]
fn mix(bits: u64) -> u64 {
    (bits ^ bits >> 29).wrapping_mul(SPREAD)
}

pub fn one_of<T: Copy>(choices: &[T], rng: &mut Rng) -> T {
    choices[rng.usize(..choices.len())]
}

/// A draw from the standard normal distribution.
fn normal(rng: &mut Rng) -> f64 {
    (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos()
}
