//! Queries: those that the flags choose, and how they are timed.

mod asker;
mod cpu;
mod iot;
mod scope;
mod timing;

use std::time::Instant;

use tidemill_core::Value;

pub use self::asker::{Channel, tabulate};
use self::scope::Scope;
pub use self::timing::{Pacing, Query, Timed, measure};
use crate::arguments::{Arguments, Kind, QueryMode};
use crate::encoder::literal::{bare, quoted};
use crate::node::Node;
use crate::output::Output;
use crate::plan::Load;
use crate::threads::is_interrupted;
use crate::{Failure, warn};

const DEFAULT_RUNS: u32 = 10;

enum Choice<'a> {
    Named(&'static str),
    Statement(&'a str),
}

fn choices(kind: Kind, given: &[String]) -> Result<Vec<Choice<'_>>, Failure> {
    let (all, others): (&[&'static str], &[&'static str]) = match kind {
        Kind::Meters => (&[], &[]),
        Kind::CpuOnly => (&cpu::NAMES, &cpu::LOOKUPS),
        Kind::Iot => (&iot::NAMES, &[]),
    };
    let mut choices = Vec::new();
    for text in given {
        if text.contains(char::is_whitespace) {
            choices.push(Choice::Statement(text));
            continue;
        }
        for name in text.split(',') {
            match all.iter().chain(others).find(|known| **known == name) {
                _ if all.is_empty() => return Err("only TSBS's workloads have named queries; give a statement".into()),
                Some(known) => choices.push(Choice::Named(known)),
                None if name == "all" => choices.extend(all.iter().copied().map(Choice::Named)),
                None => {
                    let known = [all, others].concat().join(", ");
                    return Err(format!("no query is called `{name}`; give a statement, all, or any of {known}").into());
                }
            }
        }
    }
    Ok(choices)
}

/// Finds a mistake before the rows are written.
pub fn check_choices(arguments: &Arguments) -> Result<(), Failure> {
    let count = choices(arguments.workload, &arguments.query)?.len();
    let has_any = count + choices(arguments.workload, &arguments.beside)?.len() > 0;
    let has_query_url = arguments.influxql_url.is_some() || arguments.promql_url.is_some();
    if arguments.url.is_some() && has_any && !has_query_url {
        return Err("say where the queries go, with --influxql-url or --promql-url".into());
    }
    if has_query_url && arguments.url.is_none() && !arguments.no_write {
        return Err("say where the rows go with --url, or give --no-write".into());
    }
    if count == 0 && (arguments.query_times.is_some() || arguments.query_rate.is_some()) {
        warn("--query-times and --query-rate have no effect without --query");
    }
    if !has_any && (has_query_url || arguments.query_mode.is_some()) {
        warn("--query-mode, --influxql-url and --promql-url have no effect without --query or --beside");
    }
    Ok(())
}

fn chosen(arguments: &Arguments, given: &[String], node: &Node, load: &Load) -> Result<(Channel, Vec<Query>), Failure> {
    let channel = Channel::new(arguments, node, arguments.query_mode.unwrap_or(QueryMode::Native));
    // A job file's tables are not those of a built-in workload.
    let kind = if arguments.file.is_some() { Kind::Meters } else { arguments.workload };
    let mut queries = Vec::new();
    for choice in choices(kind, given)? {
        let name = match choice {
            Choice::Named(name) => name,
            Choice::Statement(sql) => {
                queries.push(Query::fixed(sql.to_owned()));
                continue;
            }
        };
        let scope = Scope::find(arguments, &channel, load)?;
        let spell = if kind == Kind::Iot { iot::statement } else { cpu::statement };
        if spell(name, &scope, &mut scope.rng(0)).is_none() {
            warn(format!("`{name}` has no form in that server's language, and is left out"));
            continue;
        }
        queries.push(Query::new(name, move |run| spell(name, &scope, &mut scope.rng(run)).unwrap_or_default()));
    }
    Ok((channel, queries))
}

pub fn after_load(arguments: &Arguments, node: &Node, load: &Load, output: &mut Output) -> Result<(), Failure> {
    if arguments.aggregates && !is_interrupted() {
        time_aggregates(node, load, output)?;
    }
    let (channel, queries) = chosen(arguments, &arguments.query, node, load)?;
    let runs = arguments.query_times.unwrap_or(DEFAULT_RUNS).into();
    let pacing = Pacing::new(arguments, runs, arguments.query_threads);
    for query in queries.chunks(1).take_while(|_| !is_interrupted()) {
        measure(&channel, query, pacing, || false)?.iter().for_each(|timed| timed.tell("queries", output));
    }
    Ok(())
}

/// Runs the queries of `--beside` in turn.
pub fn repeat_until(
    arguments: &Arguments,
    node: &Node,
    load: &Load,
    is_over: impl Fn() -> bool + Sync,
) -> Result<Vec<Timed>, Failure> {
    let (channel, queries) = chosen(arguments, &arguments.beside, node, load)?;
    measure(&channel, &queries, Pacing { runs: u64::MAX, threads: 1, ..Pacing::default() }, is_over)
}

fn time_aggregates(node: &Node, load: &Load, output: &mut Output) -> Result<(), Failure> {
    let mut client = node.connect()?;
    for workload in &load.workloads {
        let numeric = workload.columns.iter().map(|column| &column.field).find(|field| field.data_type.is_numeric());
        let calls =
            numeric.into_iter().flat_map(|field| ["avg", "max", "last"].map(|call| (call, quoted(&field.name))));
        for (call, column) in [("count", "*".to_owned())].into_iter().chain(calls) {
            let (sql, started) = (format!("SELECT {call}({column}) FROM {}", workload.supertable), Instant::now());
            let rows = client.query(&sql)?;
            let data_type = rows.heading().fields[0].data_type;
            let batch = rows.gather()?;
            let answer = if batch.rows > 0 { batch.columns[0].value(0) } else { Value::Null };
            output.say(format_args!("{sql} gave {} in {:.3?}", bare(&answer, data_type), started.elapsed()));
        }
    }
    Ok(())
}
