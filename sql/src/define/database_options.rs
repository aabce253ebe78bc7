//! The options of CREATE and ALTER DATABASE. The catalogue checks the ranges of those that take effect.

use std::ops::RangeInclusive;

use tidemill_core::catalog::{
    CacheModel, Database, DatabaseOption, DatabaseOptions, MINUTES_PER_DAY, RETENTIONS_MAX, Retention,
};
use tidemill_core::{Precision, Result, bail, error};

use super::warn;
use crate::NodeInfo;
use crate::ast::{Literal, Setting};
use crate::names::suggestion;

type Reader = fn(&Setting) -> Result<DatabaseOption>;

const EFFECTIVE: [(&str, Reader); 20] = [
    ("PRECISION", |setting| setting.choice(Precision::from_name, "'ms', 'us' or 'ns'").map(DatabaseOption::Precision)),
    ("KEEP", keep),
    ("RETENTIONS", retentions),
    ("SS_KEEPLOCAL", keep_local),
    ("S3_KEEPLOCAL", keep_local),
    ("DURATION", |setting| minutes(setting, setting.only()?).map(DatabaseOption::DurationMinutes)),
    ("VGROUPS", |setting| setting.count().map(DatabaseOption::Vgroups)),
    ("REPLICA", |setting| setting.count().map(DatabaseOption::Replicas)),
    ("REPLICAS", |setting| setting.count().map(DatabaseOption::Replicas)),
    ("BUFFER", |setting| setting.count().map(DatabaseOption::BufferMib)),
    ("COMP", |setting| setting.count().map(DatabaseOption::Comp)),
    ("MINROWS", |setting| setting.count().map(DatabaseOption::MinRows)),
    ("MAXROWS", |setting| setting.count().map(DatabaseOption::MaxRows)),
    ("CACHEMODEL", |setting| {
        setting
            .choice(CacheModel::from_name, "'none', 'last_row', 'last_value' or 'both'")
            .map(DatabaseOption::CacheModel)
    }),
    ("CACHESIZE", |setting| setting.count().map(DatabaseOption::CacheSizeMib)),
    ("WAL_LEVEL", |setting| setting.count().map(DatabaseOption::WalLevel)),
    ("WAL_FSYNC_PERIOD", |setting| setting.count().map(DatabaseOption::WalFsyncPeriodMs)),
    ("WAL_RETENTION_SIZE", |setting| setting.count().map(DatabaseOption::WalRetentionKib)),
    ("STT_TRIGGER", |setting| setting.count().map(DatabaseOption::SttTrigger)),
    ("SINGLE_STABLE", |setting| setting.integer(0..=1).map(|flag| DatabaseOption::SingleStable(flag == 1))),
];

/// Options that TDengine's scripts give and that mean nothing here, and why.
const INEFFECTIVE: [(&[&str], &str); 11] = [
    (&["PAGES", "PAGESIZE", "TSDB_PAGESIZE"], "storage is not paged"),
    (&["TABLE_PREFIX", "TABLE_SUFFIX"], "a table is placed by its whole name"),
    (&["WAL_RETENTION_PERIOD"], "the log is kept for its readers by size, up to WAL_RETENTION_SIZE"),
    (&["WAL_ROLL_PERIOD", "WAL_SEGMENT_SIZE"], "the log chooses its own segments"),
    (&["KEEP_TIME_OFFSET"], "expired data goes at any hour"),
    (&["COMPACT_INTERVAL", "COMPACT_TIME_RANGE", "COMPACT_TIME_OFFSET"], "compaction runs whenever it is needed"),
    (&["SS_CHUNKPAGES", "S3_CHUNKPAGES", "S3_CHUNKSIZE"], "objects hold 4 MiB, and are read in ranges"),
    (&["SS_COMPACT", "S3_COMPACT"], "a file set's segments are always merged before they are uploaded"),
    (&["DNODES"], "vgroups go to the least loaded nodes, and REDISTRIBUTE VGROUP moves them"),
    (&["STRICT"], "every read and write is strongly consistent"),
    (&["SCHEMALESS"], "every database takes schemaless writes"),
];

pub(super) fn read(sql: &str, settings: &[Setting], warnings: &mut Vec<String>) -> Result<Vec<DatabaseOption>> {
    let options =
        settings.iter().map(|setting| read_one(setting, warnings).map_err(|error| setting.span.locate(sql, error)));
    options.filter_map(Result::transpose).collect()
}

/// For a database that has just been created or altered.
pub(super) fn warn_of_unused_laxity(database: &Database, warnings: &mut Vec<String>) {
    if database.replicas() > 1 && (database.options.wal_level, database.options.wal_fsync_period_ms) != (2, 0) {
        warn(
            warnings,
            "WAL_LEVEL and WAL_FSYNC_PERIOD have no effect with several replicas: each write is synced".to_owned(),
        );
    }
}

pub(super) fn warn_of_no_object_storage(options: &[DatabaseOption], node: &NodeInfo, warnings: &mut Vec<String>) {
    let is_configured = node.variables.iter().any(|(name, value)| name == "objectEndpoint" && !value.is_empty());
    if !is_configured && options.iter().any(|option| matches!(option, DatabaseOption::KeepLocalMinutes(_))) {
        warn(warnings, "SS_KEEPLOCAL has no effect on this node until it is given --object-endpoint".to_owned());
    }
}

fn read_one(setting: &Setting, warnings: &mut Vec<String>) -> Result<Option<DatabaseOption>> {
    let name = setting.name.as_str();
    if let Some((_, reason)) = INEFFECTIVE.iter().find(|(names, _)| names.contains(&name)) {
        warn(warnings, format!("{name} has no effect: {reason}"));
        return Ok(None);
    }
    match (name, EFFECTIVE.iter().find(|(known, _)| *known == name)) {
        ("WAL_LEVEL", _) if setting.count()? == 0 => {
            warn(warnings, "WAL_LEVEL 0 is taken as 1: the log is always written".to_owned());
            Ok(Some(DatabaseOption::WalLevel(1)))
        }
        ("WAL_RETENTION_SIZE", _) if setting.count().is_err() => {
            warn(warnings, format!("WAL_RETENTION_SIZE has no effect unless it is 0 to {} KiB", u32::MAX));
            Ok(None)
        }
        ("SS_KEEPLOCAL" | "S3_KEEPLOCAL", _) if keep_local(setting).is_err() => {
            warn(warnings, format!("{name} has no effect unless it is 1d to 365000d"));
            Ok(None)
        }
        ("RETENTIONS", _) if setting.values[0] != Literal::Null => {
            warn(warnings, "the first length of RETENTIONS has no effect: that level holds the raw rows".to_owned());
            retentions(setting).map(Some)
        }
        (_, Some((_, read))) => read(setting).map(Some),
        // This one promises safety, so a warning is not enough.
        ("ENCRYPT_ALGORITHM", _) => {
            setting.choice(|name| name.eq_ignore_ascii_case("none").then_some(None), "'none'; encrypt the disk instead")
        }
        _ => {
            let ineffective = INEFFECTIVE.iter().flat_map(|(names, _)| names.iter().copied());
            let known = EFFECTIVE.iter().map(|(name, _)| *name).chain(ineffective);
            bail!(BAD_DATABASE_OPTION, "a database has no option {name}{}", suggestion(name, known))
        }
    }
}

/// A tier that is left out keeps data as long as the one before it.
fn keep(setting: &Setting) -> Result<DatabaseOption> {
    match setting.values.iter().map(|value| minutes(setting, value)).collect::<Result<Vec<_>>>()?[..] {
        [all] => Ok(DatabaseOption::KeepMinutes([all; 3])),
        [first, rest] => Ok(DatabaseOption::KeepMinutes([first, rest, rest])),
        [first, second, third] => Ok(DatabaseOption::KeepMinutes([first, second, third])),
        _ => bail!(BAD_DATABASE_OPTION, "KEEP takes at most three values, one for each storage tier"),
    }
}

fn keep_local(setting: &Setting) -> Result<DatabaseOption> {
    match minutes(setting, setting.only()?)? {
        age if DatabaseOptions::KEEP_LOCAL_MINUTES.contains(&age) => Ok(DatabaseOption::KeepLocalMinutes(age)),
        _ => bail!(BAD_DATABASE_OPTION, "{} takes 1d to 365000d", setting.name),
    }
}

fn retentions(setting: &Setting) -> Result<DatabaseOption> {
    let malformed = || {
        error!(
            BAD_DATABASE_OPTION,
            "RETENTIONS takes up to three levels such as -:7d, 1m:30d, 1h:365d, with lengths in s, m, h, d or w"
        )
    };
    let mut levels = [None; RETENTIONS_MAX];
    for (position, [length, keep]) in setting.values.as_chunks().0.iter().enumerate() {
        let millis = match length {
            _ if position == 0 => Some(0),
            Literal::Duration(length) => length.ticks(Precision::Millis).filter(|millis| millis % 1000 == 0),
            _ => None,
        };
        let length_seconds = millis.and_then(|millis| u32::try_from(millis / 1000).ok()).ok_or_else(malformed)?;
        let level = levels.get_mut(position).ok_or_else(malformed)?;
        *level = Some(Retention { length_seconds, keep_minutes: minutes(setting, keep)? });
    }
    Ok(DatabaseOption::Retentions(levels))
}

/// A bare number counts days.
fn minutes(setting: &Setting, value: &Literal) -> Result<u32> {
    const MILLIS_PER_MINUTE: i64 = 60_000;
    let minutes = match *value {
        Literal::Integer(days) => Some(days * i128::from(MINUTES_PER_DAY)),
        Literal::Duration(duration) => {
            let millis = duration.ticks(Precision::Millis).filter(|millis| millis % MILLIS_PER_MINUTE == 0);
            millis.map(|millis| (millis / MILLIS_PER_MINUTE).into())
        }
        _ => None,
    };
    minutes.and_then(|minutes| minutes.try_into().ok()).ok_or_else(|| {
        error!(
            BAD_DATABASE_OPTION,
            "{} takes up to 365000 days, as a bare number or in the units m, h or d", setting.name
        )
    })
}

impl Setting {
    fn only(&self) -> Result<&Literal> {
        match &self.values[..] {
            [only] => Ok(only),
            _ => bail!(BAD_DATABASE_OPTION, "{} takes one value", self.name),
        }
    }

    pub(super) fn integer(&self, range: RangeInclusive<u32>) -> Result<u32> {
        match self.only()? {
            &Literal::Integer(value) if u32::try_from(value).is_ok_and(|value| range.contains(&value)) => {
                Ok(value as u32)
            }
            _ => bail!(
                BAD_DATABASE_OPTION,
                "{} takes a whole number from {} to {}",
                self.name,
                range.start(),
                range.end()
            ),
        }
    }

    fn count(&self) -> Result<u32> {
        self.integer(0..=u32::MAX).map_err(|_| error!(BAD_DATABASE_OPTION, "{} takes one whole number", self.name))
    }

    pub(super) fn choice<T>(&self, from_name: impl Fn(&str) -> Option<T>, choices: &str) -> Result<T> {
        let chosen = if let Literal::String(name) = self.only()? { from_name(name) } else { None };
        chosen.ok_or_else(|| error!(BAD_DATABASE_OPTION, "{} takes {choices}", self.name))
    }
}
