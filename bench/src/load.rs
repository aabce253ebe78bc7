//! The measured part of a load: its writers, and the queries that run beside them.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use indicatif::{BinaryBytes, ProgressBar, ProgressState, ProgressStyle};

use crate::Failure;
use crate::arguments::Arguments;
use crate::node::Node;
use crate::plan::{Load, shares};
use crate::queries::{self, Timed};
use crate::report::{self, Tally, Written};
use crate::requests::{Requests, Route};
use crate::sink::{Setback, Sink};
use crate::threads::Team;
use crate::writer::{Schedule, Shared, Writer};

pub fn write(arguments: &Arguments, node: &Node, load: &Load) -> Result<(Written, Vec<Timed>), Failure> {
    let routes: Vec<_> = load.workloads.iter().map(|workload| Route::new(arguments, node, load, workload)).collect();
    let shares = shares(&load.tables, load.threads.div_ceil(routes.len() as u32));
    let threads = routes.len() * shares.len();
    let (team, progress) = (Team::default(), progress_bar(load.rows()));
    let shared = Shared { load, team, progress, duration: arguments.duration, unanswered_writers: threads.into() };
    let mut writers = Vec::new();
    for (route, tables) in routes.iter().flat_map(|route| shares.iter().map(move |tables| (route, tables))) {
        let schedule = arguments.rate.map(|rate| Schedule {
            rows_per_second: rate * tables.len() as f64 / (load.tables.len() * routes.len()) as f64,
            phase: writers.len() as f64 / threads as f64,
        });
        let sink = Sink::connect(&route.target).map_err(Setback::into_failure)?;
        writers.push(Writer::new(&shared, Requests::new(route, tables.clone(), shares.len() as u32), sink, schedule));
    }
    if let Some(bytes_max) = arguments.prepare {
        let (team, used) = (Team::default(), AtomicU64::new(0));
        let elapsed = team.run(&mut writers, |writer| writer.prepare(&team, &used, bytes_max));
        team.outcome()?;
        eprintln!("Prepared {} of requests in {elapsed:.3?}", BinaryBytes(used.into_inner()));
    }

    let (is_over, processor_time_before) = (AtomicBool::new(false), report::processor_time());
    shared.progress.reset();
    let (elapsed, processor_time, beside) = std::thread::scope(|scope| {
        let beside = scope.spawn(|| query_beside(arguments, node, &shared, &is_over));
        let elapsed = shared.team.run(&mut writers, Writer::run);
        let processor_time = report::processor_time() - processor_time_before;
        is_over.store(true, Ordering::Relaxed);
        (elapsed, processor_time, beside.join().expect("the queries panicked"))
    });
    shared.progress.finish_and_clear();
    let tally = writers.into_iter().map(Writer::into_tally).fold(Tally::default(), Tally::merge);
    shared.team.outcome().map_err(|failure| format!("stopped after {} rows: {failure}", tally.rows))?;
    Ok((Written { tally, elapsed, threads, processor_time, rate: arguments.rate }, beside))
}

/// A query that fails stops the writers.
fn query_beside(arguments: &Arguments, node: &Node, shared: &Shared, is_over: &AtomicBool) -> Vec<Timed> {
    if arguments.beside.is_empty() {
        return Vec::new();
    }
    let is_over = || is_over.load(Ordering::Relaxed);
    // Lines make their supertable only as they arrive.
    while shared.unanswered_writers.load(Ordering::Relaxed) > 0 && !is_over() {
        std::thread::sleep(Duration::from_millis(1));
    }
    queries::repeat_until(arguments, node, shared.load, is_over).unwrap_or_else(|failure| {
        shared.team.fail(failure);
        Vec::new()
    })
}

/// It is drawn on standard error, and only if that is a terminal.
fn progress_bar(rows: u64) -> ProgressBar {
    let rate = |state: &ProgressState, out: &mut dyn std::fmt::Write| {
        write!(out, "{:.0}", state.per_sec()).ok();
    };
    let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} rows, {rate} rows/s, {eta} left");
    ProgressBar::new(rows).with_style(style.expect("the template is valid").with_key("rate", rate))
}
