//! A subscribe job's `tmq_info`.

use std::path::PathBuf;
use std::time::Duration;

use tidemill_net::consumer::Start;

use super::section::Section;
use crate::Failure;
use crate::plan::THREADS_MAX;
use crate::subscribers::Subscribers;

pub fn read(info: &mut Section) -> Result<Subscribers, Failure> {
    let topic = |entry: &mut Section| Ok((entry.required_text("name")?, entry.text("sql")?));
    let topics = info.required_sections("topic_list")?.into_iter().map(|entry| entry.read(topic));
    let is_from_stored = info.switch("experimental.snapshot.enable")? == Some(true);
    let start = match (info.choice("auto.offset.reset", &["earliest", "latest"])?, is_from_stored) {
        (None | Some("earliest"), true) => Start::Stored,
        (Some("earliest"), false) => Start::Earliest,
        _ => Start::Latest,
    };
    let commit_period = match (info.switch("enable.manual.commit")?, info.switch("enable.auto.commit")?) {
        (Some(true), _) => Some(Duration::ZERO),
        (_, Some(false)) => None,
        _ => Some(info.milliseconds("auto.commit.interval.ms")?.unwrap_or(Duration::from_secs(5))),
    };
    let (rows_file, rows_max) =
        (info.text("rows_file")?.map(PathBuf::from), info.number("expect_rows", -1..=i64::MAX)?);
    info.pass_over_if_off(&["msg.with.table.name"]);
    // A negative delay is for ever.
    let silence_ms = info.number("poll_delay", -1..=i64::MAX)?.map_or(1000, i64::cast_unsigned);
    Ok(Subscribers {
        topics: topics.collect::<Result<_, _>>()?,
        count: info.number("concurrent", 1..=THREADS_MAX)?.unwrap_or(1),
        group: info.text("group.id")?,
        are_independent: info.choice("group_mode", &["share", "independent"])? == Some("independent"),
        join_at_once: info.choice("create_mode", &["sequential", "parallel"])? == Some("parallel"),
        client_id: info.text("client.id")?.unwrap_or_else(|| "tidemill bench".to_owned()),
        start,
        silence_max: Duration::from_millis(silence_ms),
        rows_max: rows_max.filter(|&rows| rows > 0).map(i64::cast_unsigned),
        commit_period,
        names_tables: rows_file.is_some() && info.switch("msg.with.table.name")? == Some(true),
        rows_file,
    })
}
