//! A database's options, their defaults and their ranges.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::{RETENTIONS_MAX, Retention};
use crate::{Error, Precision, Result, TimeRange, bail, error, limits};

pub const MINUTES_PER_DAY: u32 = 24 * 60;
const KEEP_MINUTES_MAX: u32 = 365_000 * MINUTES_PER_DAY;
/// The start of 2970, beyond which a timestamp is surely in the wrong precision.
const LATEST_SECOND: i64 = 31_556_995_200;

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub enum CacheModel {
    None,
    LastRow,
    LastValue,
    Both,
}

impl CacheModel {
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::None, Self::LastRow, Self::LastValue, Self::Both]
            .into_iter()
            .find(|model| model.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::LastRow => "last_row",
            Self::LastValue => "last_value",
            Self::Both => "both",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct DatabaseOptions {
    pub precision: Precision,
    /// The age at which data leaves each storage tier. It expires on leaving the last.
    pub keep_minutes: [u32; 3],
    pub duration_minutes: u32,
    pub buffer_mib: u32,
    pub comp: u32,
    pub min_rows: u32,
    pub max_rows: u32,
    pub cache_model: CacheModel,
    pub cache_size_mib: u32,
    pub wal_level: u32,
    pub wal_fsync_period_ms: u32,
    /// How much of each vnode's log is kept for its readers. 0 stands for the default.
    pub wal_retention_kib: u32,
    /// How many segments of like size start a merge.
    pub stt_trigger: u32,
    pub single_stable: bool,
    /// The age at which a file set goes to object storage, on a node that has any. `None` stands for a year.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_local_minutes: Option<u32>,
    /// Empty, or the raw rows' level and then the coarser ones. The first one's keep is also `keep_minutes`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub retentions: Vec<Retention>,
}

impl Default for DatabaseOptions {
    fn default() -> Self {
        Self {
            precision: Precision::Millis,
            keep_minutes: [3650 * MINUTES_PER_DAY; 3],
            duration_minutes: 10 * MINUTES_PER_DAY,
            buffer_mib: 256,
            comp: 2,
            min_rows: 100,
            max_rows: 4096,
            cache_model: CacheModel::None,
            cache_size_mib: 1,
            wal_level: 2,
            wal_fsync_period_ms: 0,
            wal_retention_kib: 0,
            stt_trigger: 8,
            single_stable: false,
            keep_local_minutes: None,
            retentions: Vec::new(),
        }
    }
}

/// One option of CREATE or ALTER DATABASE.
#[derive(Debug, Clone, Copy, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum DatabaseOption {
    Precision(Precision),
    KeepMinutes([u32; 3]),
    DurationMinutes(u32),
    Vgroups(u32),
    BufferMib(u32),
    Comp(u32),
    MinRows(u32),
    MaxRows(u32),
    CacheModel(CacheModel),
    CacheSizeMib(u32),
    WalLevel(u32),
    WalFsyncPeriodMs(u32),
    SttTrigger(u32),
    SingleStable(bool),
    Replicas(u32),
    WalRetentionKib(u32),
    Retentions([Option<Retention>; RETENTIONS_MAX]),
    KeepLocalMinutes(u32),
}

impl DatabaseOption {
    /// The longest KEEP: a thousand years.
    pub const NO_EXPIRY: Self = Self::KeepMinutes([KEEP_MINUTES_MAX; 3]);

    pub fn replicas(self) -> Option<u32> {
        if let Self::Replicas(count) = self { Some(count) } else { None }
    }

    /// The option's name, if stored data depends on it so that ALTER cannot change it.
    pub(super) fn name_if_fixed(self) -> Option<&'static str> {
        match self {
            Self::Precision(_) => Some("PRECISION"),
            Self::DurationMinutes(_) => Some("DURATION"),
            Self::Vgroups(_) => Some("VGROUPS"),
            Self::Retentions(_) => Some("RETENTIONS"),
            Self::SingleStable(_) => Some("SINGLE_STABLE"),
            _ => None,
        }
    }
}

impl DatabaseOptions {
    pub const KEEP_LOCAL_MINUTES: RangeInclusive<u32> = MINUTES_PER_DAY..=KEEP_MINUTES_MAX;

    /// The options of a new database. Where only KEEP is given, DURATION shrinks to fit it.
    pub(super) fn new(given: &[DatabaseOption]) -> Result<Self> {
        let mut defaults = Self::default();
        for option in given {
            if let DatabaseOption::KeepMinutes([keep, ..]) = option {
                defaults.duration_minutes = (keep / 3).clamp(60, Self::default().duration_minutes);
            }
        }
        let levels = given.iter().rev().find_map(|option| match option {
            DatabaseOption::Retentions(levels @ [Some(_), ..]) => Some(levels.iter().flatten().copied().collect()),
            _ => None,
        });
        if let Some(levels) = levels {
            let is_duration = |option: &&DatabaseOption| matches!(option, DatabaseOption::DurationMinutes(_));
            let duration = given.iter().rfind(is_duration);
            if let Some(&DatabaseOption::DurationMinutes(minutes)) = duration {
                defaults.duration_minutes = minutes;
            }
            defaults.retain(levels, duration.is_some())?;
        }
        defaults.with(given)
    }

    pub(super) fn with(mut self, given: &[DatabaseOption]) -> Result<Self> {
        for &option in given {
            match option {
                DatabaseOption::Precision(precision) => self.precision = precision,
                DatabaseOption::KeepMinutes(_) if !self.retentions.is_empty() => {
                    bail!(BAD_DATABASE_OPTION, "RETENTIONS says how long this database's rows are kept; leave KEEP out")
                }
                DatabaseOption::KeepMinutes(keep) => self.keep_minutes = keep,
                DatabaseOption::DurationMinutes(minutes) => {
                    self.duration_minutes = within("DURATION in minutes", minutes, 60..=3650 * MINUTES_PER_DAY)?;
                }
                DatabaseOption::Vgroups(count) => drop(within("VGROUPS", count, 1..=limits::VGROUPS_MAX)?),
                DatabaseOption::BufferMib(size) => self.buffer_mib = within("BUFFER", size, 3..=16_384)?,
                DatabaseOption::Comp(stages) => self.comp = within("COMP", stages, 0..=2)?,
                DatabaseOption::MinRows(rows) => self.min_rows = within("MINROWS", rows, 10..=1_000_000)?,
                DatabaseOption::MaxRows(rows) => self.max_rows = within("MAXROWS", rows, 200..=10_000_000)?,
                DatabaseOption::CacheModel(model) => self.cache_model = model,
                DatabaseOption::CacheSizeMib(size) => self.cache_size_mib = within("CACHESIZE", size, 1..=65_536)?,
                DatabaseOption::WalLevel(level) => self.wal_level = within("WAL_LEVEL", level, 1..=2)?,
                DatabaseOption::WalFsyncPeriodMs(period) => {
                    self.wal_fsync_period_ms = within("WAL_FSYNC_PERIOD", period, 0..=180_000)?;
                }
                DatabaseOption::WalRetentionKib(size) => self.wal_retention_kib = size,
                DatabaseOption::SttTrigger(count) => self.stt_trigger = within("STT_TRIGGER", count, 1..=16)?,
                DatabaseOption::SingleStable(single) => self.single_stable = single,
                DatabaseOption::KeepLocalMinutes(minutes) => {
                    self.keep_local_minutes =
                        Some(within("SS_KEEPLOCAL in minutes", minutes, Self::KEEP_LOCAL_MINUTES)?);
                }
                // This one is a matter of placement.
                DatabaseOption::Replicas(_) => {}
                // Only a new database takes it, before all others.
                DatabaseOption::Retentions(_) => {}
            }
        }
        for keep in self.keep_minutes {
            within("KEEP in minutes", keep, MINUTES_PER_DAY..=KEEP_MINUTES_MAX)?;
        }
        if !self.keep_minutes.is_sorted() {
            bail!(BAD_DATABASE_OPTION, "the KEEP values must rise from the first tier to the last");
        }
        for level in &self.retentions {
            within("a keep of RETENTIONS in minutes", level.keep_minutes, MINUTES_PER_DAY..=KEEP_MINUTES_MAX)?;
        }
        if self.retentions.is_empty() && self.keep_minutes[0] < 3 * self.duration_minutes {
            bail!(BAD_DATABASE_OPTION, "KEEP must be at least three times DURATION ({}m)", self.duration_minutes);
        }
        if self.min_rows > self.max_rows {
            bail!(BAD_DATABASE_OPTION, "MINROWS ({}) must not exceed MAXROWS ({})", self.min_rows, self.max_rows);
        }
        Ok(self)
    }

    pub fn wal_retention_bytes(&self) -> u64 {
        if self.wal_retention_kib == 0 { 1 << 30 } else { u64::from(self.wal_retention_kib) << 10 }
    }

    /// The oldest timestamp that belongs on `tier` or a faster one.
    pub fn oldest_on_tier(&self, tier: usize, now_nanos: i64) -> i64 {
        self.minutes_before(self.keep_minutes[tier], now_nanos)
    }

    pub fn local_minutes(&self) -> u32 {
        self.keep_local_minutes.unwrap_or(365 * MINUTES_PER_DAY)
    }

    /// The oldest timestamp that belongs on a disk rather than in object storage.
    pub fn oldest_local(&self, now_nanos: i64) -> i64 {
        self.minutes_before(self.local_minutes(), now_nanos)
    }

    fn minutes_before(&self, minutes: u32, now_nanos: i64) -> i64 {
        let age = i128::from(minutes) * 60 * i128::from(self.precision.ticks_per_second());
        i64::try_from(i128::from(self.precision.ticks_from_nanos(now_nanos)) - age).unwrap_or(i64::MIN)
    }

    /// The timestamps that may be written, and that queries see.
    pub fn live_range(&self, now_nanos: i64) -> TimeRange {
        TimeRange::new(
            self.oldest_on_tier(2, now_nanos),
            LATEST_SECOND.saturating_mul(self.precision.ticks_per_second()),
        )
    }

    /// The refusal of a timestamp outside [`DatabaseOptions::live_range`].
    pub fn out_of_range(&self, timestamp: i128, now_nanos: i64) -> Error {
        let (unit, now) = (self.precision.name(), self.precision.ticks_from_nanos(now_nanos));
        let (cause, remedy) = if timestamp < i128::from(now) {
            (format!("is older than KEEP ({} days)", self.keep_minutes[2] / MINUTES_PER_DAY), ", or raise KEEP")
        } else {
            ("is too far in the future".to_owned(), "")
        };
        error!(
            TIMESTAMP_OUT_OF_RANGE,
            "timestamp {timestamp} {cause}; check its precision (the database counts in {unit}, and now is {now}){remedy}"
        )
    }
}

fn within(name: &str, value: u32, range: RangeInclusive<u32>) -> Result<u32> {
    if !range.contains(&value) {
        bail!(BAD_DATABASE_OPTION, "{name} is {value}; give {} to {}", range.start(), range.end());
    }
    Ok(value)
}
