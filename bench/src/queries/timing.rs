//! Runs queries on some connections, and keeps their latencies.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde_json::json;

use super::Channel;
use crate::Failure;
use crate::arguments::Arguments;
use crate::output::{NamedFile, Output};
use crate::report::{Latencies, per_second};
use crate::threads::Team;

pub struct Query {
    name: String,
    /// Spells the statement for a run.
    statement: Box<dyn Fn(u64) -> String + Sync>,
    /// A file for the answers of so many first runs.
    pub copy: Option<(NamedFile, u64)>,
}

impl Query {
    pub fn new(name: &str, statement: impl Fn(u64) -> String + Sync + 'static) -> Self {
        Self { name: name.to_owned(), statement: Box::new(statement), copy: None }
    }

    pub fn fixed(sql: String) -> Self {
        Self::new(&sql.clone(), move |_| sql.clone())
    }
}

#[derive(Clone, Copy, Default)]
pub struct Pacing {
    /// Of each query, by all threads together.
    pub runs: u64,
    pub threads: u32,
    /// After each run.
    pub pause: Duration,
    pub rate: Option<f64>,
    pub duration: Option<Duration>,
}

impl Pacing {
    pub fn new(arguments: &Arguments, runs: u64, threads: u32) -> Self {
        Self { runs, threads, pause: Duration::ZERO, rate: arguments.query_rate, duration: arguments.duration }
    }
}

#[derive(Clone, Default)]
pub struct Timed {
    name: String,
    latencies: Latencies,
    rows: u64,
    first_rows: u64,
    elapsed: Duration,
}

/// Takes the queries in turn, until their runs or their time are used up, or `is_over` holds.
pub fn measure(
    channel: &Channel,
    queries: &[Query],
    pacing: Pacing,
    is_over: impl Fn() -> bool + Sync,
) -> Result<Vec<Timed>, Failure> {
    let (team, next, count) = (Team::default(), AtomicU64::new(0), queries.len() as u64);
    let member = |_| Ok((channel.connect()?, vec![Timed::default(); queries.len()]));
    let mut members = (0..pacing.threads).map(member).collect::<Result<Vec<_>, Failure>>()?;
    let elapsed = team.run(&mut members, |(asker, tallies)| {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for number in numbers.take_while(|&number| number < pacing.runs.saturating_mul(count) && !is_over()) {
            let (position, run) = ((number % count) as usize, number / count);
            let (query, tally) = (&queries[position], &mut tallies[position]);
            let statement = (query.statement)(run);
            let due =
                pacing.rate.map(|rate| Duration::try_from_secs_f64(number as f64 / rate).unwrap_or(Duration::MAX));
            let Some(turn) = team.await_turn(due, pacing.duration) else { break };
            let copy = query.copy.as_ref().filter(|(_, runs)| run < *runs).map(|(file, _)| file);
            let answer = asker.ask(&statement, copy).map_err(|failure| format!("{failure}, in: {statement:.300}"))?;
            tally.latencies.record((answer.arrived - team.started()).saturating_sub(turn));
            tally.rows += answer.rows;
            tally.first_rows += if run == 0 { answer.rows } else { 0 };
            team.sleep(pacing.pause);
        }
        Ok(())
    });
    team.outcome()?;
    let merge = |(position, query): (usize, &Query)| {
        let mut all = Timed { name: query.name.clone(), elapsed, ..Timed::default() };
        for own in members.iter().map(|(_, tallies)| &tallies[position]) {
            all.latencies.add(&own.latencies);
            (all.rows, all.first_rows) = (all.rows + own.rows, all.first_rows + own.first_rows);
        }
        all
    };
    Ok(queries.iter().enumerate().map(merge).collect())
}

impl Timed {
    /// `key` names its list in the JSON report.
    pub fn tell(&self, key: &str, output: &mut Output) {
        let Self { name, latencies, rows, first_rows, elapsed } = self;
        let (runs, rate) = (latencies.count(), per_second(latencies.count(), *elapsed));
        output.say(format_args!("{name:.200}: {runs} runs, {rate:.1} queries/s, {rows} rows; ms: {latencies}"));
        let figures = json!({
            "name": name,
            "runs": runs,
            "rows": rows,
            "first_run_rows": first_rows,
            "seconds": elapsed.as_secs_f64(),
            "queries_per_second": rate,
            "latency_ms": latencies.to_json(),
        });
        output.list(key, figures);
    }
}
