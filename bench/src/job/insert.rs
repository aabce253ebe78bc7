//! An insert job: databases, their supertables, and how each is filled.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use clap::ValueEnum;
use fastrand::Rng;
use tidemill_core::{DataType, Field, Precision, Value};

use super::fields::{self, Declared, Naming};
use super::sample;
use super::section::{self, Section};
use crate::arguments::Arguments;
use crate::encoder::KEY;
use crate::plan::{Creation, Database, Interface, Load, REQUEST_ROWS_MAX, Setup, THREADS_MAX};
use crate::workload::domain::{self, Domain};
use crate::workload::{Tags, Timeline, Variable, Workload};
use crate::{Failure, parse};

/// What the top of the file says for every supertable. A supertable may say most of it again.
#[derive(Clone, Copy)]
struct Common<'a> {
    arguments: &'a Arguments,
    folder: &'a Path,
    precision: Precision,
    threads: u32,
    creating_threads: u32,
    request_rows: u32,
    pool_values: Option<u32>,
    interlace: u32,
    pause: Duration,
    retries: u32,
    retry_pause: Duration,
    on_failure: OnFailure,
    naming: Naming,
    is_chinese: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum OnFailure {
    Stop,
    GoOn,
    CreateTables,
}

impl Common<'_> {
    fn overridden(self, section: &mut Section) -> Result<Self, Failure> {
        let on_failure = |text: &str| match section::switch(text) {
            Some(goes_on) => Ok(if goes_on { OnFailure::GoOn } else { OnFailure::Stop }),
            None if text.eq_ignore_ascii_case("smart") => Ok(OnFailure::CreateTables),
            None => Err(r#"give "yes", "no" or "smart""#),
        };
        // -1 is for ever.
        let retries = section.number("keep_trying", -1..=i32::MAX)?.map(i32::cast_unsigned);
        Ok(Self {
            request_rows: section.number("num_of_records_per_req", 1..=REQUEST_ROWS_MAX)?.unwrap_or(self.request_rows),
            interlace: section.number("interlace_rows", 0..=u32::MAX)?.unwrap_or(self.interlace),
            pause: section.milliseconds("insert_interval")?.unwrap_or(self.pause),
            retries: retries.unwrap_or(self.retries),
            retry_pause: section.milliseconds("trying_interval")?.unwrap_or(self.retry_pause),
            on_failure: section.parsed("continue_if_fail", on_failure)?.unwrap_or(self.on_failure),
            naming: section.switch("escape_character")?.map_or(self.naming, |keeps_case| Naming { keeps_case }),
            ..self
        })
    }
}

pub fn read(top: &mut Section, arguments: &Arguments, folder: &Path, asks: bool) -> Result<Vec<Database>, Failure> {
    top.alias("prepare_rand", "prepared_rand");
    top.pass_over_if_off(&["thread_bind_vgroup"]);
    let common = Common {
        arguments,
        folder,
        precision: Precision::Millis,
        threads: arguments.threads.or(top.number("thread_count", 1..=THREADS_MAX)?).unwrap_or(8),
        creating_threads: top.number("create_table_thread_count", 1..=THREADS_MAX)?.unwrap_or(8),
        request_rows: 30_000,
        pool_values: top.number("prepared_rand", 1..=u32::MAX)?,
        interlace: 0,
        pause: Duration::ZERO,
        retries: 0,
        retry_pause: Duration::from_secs(1),
        on_failure: OnFailure::Stop,
        naming: Naming { keeps_case: arguments.escape_character },
        is_chinese: top.switch("chinese")?.unwrap_or(false),
    };
    let common = common.overridden(top)?;
    let read_database = |section: &mut Section| {
        let mut database = section.required_section("dbinfo")?.read(|info| database(info, common, asks))?;
        let common = Common { precision: database.precision.unwrap_or_default(), ..common };
        for supertable in section.sections("super_tables")? {
            database.loads.push(supertable.read(|section| load(common.overridden(section)?, section))?);
        }
        Ok(database)
    };
    top.required_sections("databases")?.into_iter().map(|section| section.read(read_database)).collect()
}

fn database(info: &mut Section, common: Common, asks: bool) -> Result<Database, Failure> {
    let name = common.naming.apply(info.parsed("name", parse::name)?.ok_or_else(|| info.missing("name"))?);
    let setup = match info.switch("drop")? {
        Some(false) => Setup::CreateIfMissing,
        // Only a file that says so consents.
        drops => Setup::Recreate { has_consent: common.arguments.yes || (drops.is_some() && !asks) },
    };
    let precision =
        info.parsed("precision", |text| Precision::from_name(text.trim_matches('\'')).ok_or("give ms, us or ns"))?;
    let mut options = Vec::from_iter(precision.map(|precision| format!("PRECISION '{}'", precision.name())));
    // Those of TDengine 2 stay, for the warning.
    let retired = ["days", "cache", "blocks", "quorum", "update", "cachelast", "wallevel", "fsync"];
    for key in info.keys().iter().filter(|key| !retired.contains(&key.as_str())) {
        let Some(value) = info.text(key)? else { continue };
        let is_word = value.starts_with(char::is_alphabetic);
        options.push(if is_word { format!("{key} '{value}'") } else { format!("{key} {value}") });
    }
    let precision = Some(precision.unwrap_or_default());
    Ok(Database { name, setup, options: options.join(" "), precision, loads: Vec::new() })
}

fn load(common: Common, section: &mut Section) -> Result<Load, Failure> {
    let mode =
        |text: &str| Interface::from_str(text, true).map_err(|_| "give taosc, rest, stmt, stmt2, sml or sml-rest");
    let interface = common.arguments.routed(section.parsed("insert_mode", mode)?.unwrap_or(Interface::Sql));
    if section.choice("line_protocol", &["line", "telnet", "json"])?.is_some_and(|form| form != "line") {
        section.warn("line_protocol", "has no effect; schemaless rows are sent as InfluxDB's lines");
    }
    section.alias("child_table_count", "childtable_count");
    section.alias("child_table_prefix", "childtable_prefix");
    let (tables, creation) = tables(common, section, interface)?;
    let (mut workload, mut interlace) = (workload(common, section)?, common.interlace);
    if !matches!(creation, Creation::Listed { .. }) {
        workload.prefix = common.naming.apply(section.required_text("childtable_prefix")?);
    }
    if section.switch("non_stop_mode")? == Some(true) {
        if interlace == 0 {
            interlace = workload.rows_per_table.max(1);
        }
        workload.rows_per_table = workload.timeline.rows_max(workload.precision);
    }
    if common.arguments.rate.is_some() && !common.pause.is_zero() {
        section.warn("insert_interval", "has no effect beside --rate");
    }
    Ok(Load {
        workloads: vec![workload],
        tables,
        creation,
        statements: section.texts("sqls")?.into_iter().flatten().collect(),
        interface,
        threads: common.threads,
        request_rows: common.request_rows,
        interlace,
        pause: if common.arguments.rate.is_some() { Duration::ZERO } else { common.pause },
        retries: common.retries,
        retry_pause: common.retry_pause,
        survives_failures: common.on_failure == OnFailure::GoOn,
    })
}

/// The numbers of the tables that are written, and how they come to be.
fn tables(common: Common, section: &mut Section, interface: Interface) -> Result<(Range<u32>, Creation), Failure> {
    let switches = ["child_table_exists", "auto_create_table"];
    section.pass_over_if_off(&switches);
    section.pass_over_if_off(&["childtable_limit", "childtable_offset", "childtable_from", "childtable_to"]);
    let exist = !interface.is_lines() && section.switch("child_table_exists")? == Some(true);
    let is_smart = common.on_failure == OnFailure::CreateTables;
    if exist && !is_smart && !section.keys().iter().any(|key| key == "childtable_from" || key == "childtable_to") {
        let offset = section.number("childtable_offset", 0..=u32::MAX)?.unwrap_or(0);
        let limit = section.number("childtable_limit", i32::MIN..=i32::MAX)?.and_then(|limit| limit.try_into().ok());
        return Ok((0..0, Creation::Listed { offset, limit }));
    }
    let count = section.number("childtable_count", 0..=u32::MAX)?.unwrap_or(10);
    let last = section.number("childtable_to", 1..=u32::MAX)?.unwrap_or(count);
    let tables = section.number("childtable_from", 0..=last.saturating_sub(1))?.unwrap_or(0)..last;
    let creation = if is_smart || interface.is_lines() || (!exist && section.switch("auto_create_table")? == Some(true))
    {
        Creation::Automatic
    } else if exist {
        Creation::Nothing
    } else {
        let tables_per_statement = section.number("batch_create_tbl_num", 0..=u32::MAX)?.unwrap_or(10).max(1);
        Creation::Beforehand { tables: tables.clone(), threads: common.creating_threads, tables_per_statement }
    };
    Ok((tables, creation))
}

fn workload(common: Common, section: &mut Section) -> Result<Workload, Failure> {
    let Common { precision, naming, is_chinese, .. } = common;
    let supertable = naming.apply(section.required_text("name")?);
    let mut columns = fields::read(section, "columns", naming, is_chinese, precision)?;
    let mut tags = fields::read(section, "tags", naming, is_chinese, precision)?;
    let has_composite_key = section.switch("primary_key")? == Some(true);
    if has_composite_key {
        columns[0].options.insert_str(0, " COMPOSITE KEY");
    }
    section.pass_over_if_off(&["tags_file", "sample_file", "use_sample_ts", "disorder_ratio"]);
    section.choice("sample_format", &["csv"])?;
    let is_sampled = section.choice("data_source", &["rand", "sample"])? == Some("sample");
    let tags_file = section.text("tags_file")?;
    let files = sample::Files::new(section, common.folder, precision, is_sampled || tags_file.is_some())?;
    if let Some(name) = tags_file {
        let values = files.read(&name, &fields_of(&tags), usize::MAX)?;
        tags.iter_mut().zip(values).for_each(|(tag, values)| tag.domain = Domain::Cycle(values));
    }
    let times = if is_sampled { take_sample(common, section, &files, &mut columns, has_composite_key)? } else { None };

    let (size, mut rng) =
        (domain::pool_size(&fields_of(&columns), common.pool_values), Rng::with_seed(common.arguments.seed));
    let variable = |Declared { field, options, domain }| Variable { options, ..domain.variable(field, size, &mut rng) };
    let mut workload = Workload {
        supertable,
        columns: columns.into_iter().map(variable).collect(),
        tags: fields_of(&tags),
        tag_source: Tags::Drawn(tags.into_iter().map(|tag| tag.domain).collect()),
        seed: common.arguments.seed,
        precision,
        ..Workload::default()
    };
    if let Some(count) = section.number("partial_col_num", 0..=usize::MAX)?.filter(|&count| count > 0) {
        workload.write_only(count);
    }
    set_times(section, &mut workload, times)?;
    Ok(workload)
}

fn fields_of(declared: &[Declared]) -> Vec<Field> {
    declared.iter().map(|declared| declared.field.clone()).collect()
}

/// Gives the columns the sample's values. Returns its timestamps, if those are to be used.
fn take_sample(
    common: Common,
    section: &mut Section,
    files: &sample::Files,
    columns: &mut [Declared],
    has_composite_key: bool,
) -> Result<Option<Vec<i64>>, Failure> {
    let (name, mut fields) = (section.required_text("sample_file")?, fields_of(columns));
    let is_timed = section.switch("use_sample_ts")? == Some(true);
    if is_timed {
        fields.insert(0, Field::new(KEY, DataType::Timestamp));
    }
    let rows_max = common.pool_values.filter(|_| !is_timed).map_or(usize::MAX, |rows| rows as usize);
    let mut values = files.read(&name, &fields, rows_max)?;
    let mut times = None;
    if is_timed {
        let repeats = sample::keep_last_of_each_key(&mut values, 1 + usize::from(has_composite_key));
        if repeats > 0 {
            section.warn("sample_file", format!("{repeats} rows are left out, because a later one has the same time"));
        }
        let time = |value| if let Value::Int(ticks) = value { Some(ticks) } else { None };
        let listed = values.remove(0).into_iter().map(time).collect::<Option<_>>();
        times = Some(listed.ok_or_else(|| section.fault("sample_file", "a row has no time; give every row one"))?);
    }
    columns.iter_mut().zip(values).for_each(|(column, values)| column.domain = Domain::Cycle(values));
    Ok(times)
}

fn set_times(section: &mut Section, workload: &mut Workload, listed: Option<Vec<i64>>) -> Result<(), Failure> {
    let precision = workload.precision;
    let (timeline, rows, step) = match listed {
        Some(times) => {
            let (rows, step) = (times.len() as u64, times.get(1).map_or(1, |second| second.abs_diff(times[0]).max(1)));
            (Timeline::Listed(times), rows, step)
        }
        None => {
            let start = section.parsed("start_timestamp", |text| parse::instant(text, precision))?;
            let start = start.map_or_else(|| parse::instant("now", precision), Ok)?;
            let step = section.number("timestamp_step", 1..=i64::MAX)?.unwrap_or(1);
            (Timeline::Even { start, step }, section.number("insert_rows", 0..=u64::MAX)?.unwrap_or(0), step as u64)
        }
    };
    let rows_max = timeline.rows_max(precision);
    if rows > rows_max.into() {
        if rows_max == 0 || matches!(timeline, Timeline::Listed(_)) {
            let remedy = format!("must lie between the years 1678 and 2262, counted in {}", precision.name());
            return Err(section.fault("name", format!("the timestamps of `{}` {remedy}", workload.supertable)));
        }
        section.warn("insert_rows", format!("a table gets at most {rows_max} rows"));
    }
    (workload.timeline, workload.rows_per_table) = (timeline, rows.min(rows_max.into()) as u32);
    workload.late_percent = section.number("disorder_ratio", 0..=50)?.unwrap_or(0);
    if workload.late_percent > 0 {
        let range = section.number("disorder_range", 0..=u64::MAX)?;
        if range.is_some_and(|range| range < step) {
            section.warn("disorder_range", "a late row is late by at least one step");
        }
        workload.late_steps_max = (range.unwrap_or(1000) / step).clamp(1, u32::MAX.into()) as u32;
    }
    Ok(())
}
