//! EXPLAIN: a plan as text, its last step first, each step above those that it reads.

use std::cell::Cell;
use std::rc::Rc;

use futures_util::{TryStreamExt, stream};
use tidemill_core::scan::{Latest, TableSelection};
use tidemill_core::{Batch, DataType, DnodeId, Field, Precision, Result, TimeRange, Values};

use super::exec::{self, ScanCounts};
use super::plan::{Join, Plan, Source, Tables};
use super::scan::Access;
use super::stage::{Aggregation, Output, Phase, Slice, Stage, Window};
use crate::expr::Expr;
use crate::system::length_text;
use crate::{Rows, Session, ast};

/// Longer names of columns are cut, since each may be built of earlier ones.
const NAME_CHARS_MAX: usize = 80;
const LINE_BYTES_MAX: u32 = 4096;

pub async fn explain(session: &Session, sql: &str, query: &ast::Query, analyze: bool, verbose: bool) -> Result<Rows> {
    let (cluster, began) = (session.cluster.clone(), session.cluster.now_nanos());
    let mut plan = super::bind::plan(session, sql, query).await?.plan;
    let planning = cluster.now_nanos() - began;
    let mut text = Text { analyze, verbose, lines: Vec::new() };
    text.plan(&mut plan);
    let describe = async move {
        let mut timings = Vec::new();
        if analyze {
            let began = cluster.now_nanos();
            let rows = exec::run(plan, &cluster).try_fold(0, async |rows, batch| Ok(rows + batch.rows)).await?;
            let [planning, execution] = [planning, cluster.now_nanos() - began].map(|nanos| nanos as f64 / 1e6);
            timings = vec![
                format!("Rows: {rows}"),
                format!("Planning: {planning:.3} ms"),
                format!("Execution: {execution:.3} ms"),
            ];
        }
        let lines: Vec<String> = text.lines.iter().rev().map(Line::to_string).chain(timings).collect();
        let cut = lines.iter().map(|line| &line[..line.floor_char_boundary(LINE_BYTES_MAX as usize)]);
        Ok(Batch::new(vec![Values::Bytes(cut.collect()).into()], lines.len()))
    };
    let fields = vec![Field::new("QUERY_PLAN", DataType::VarChar(LINE_BYTES_MAX))];
    Ok(Rows { fields, precision: Precision::Millis, batches: Box::pin(stream::once(describe)) })
}

struct Line {
    indent: usize,
    text: String,
    finding: Option<Finding>,
}

/// The end of a line, which is known once the plan has run.
enum Finding {
    Counts(Rc<Cell<ScanCounts>>),
    Qnode(Rc<Cell<Option<DnodeId>>>),
}

impl std::fmt::Display for Line {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:1$}{2}", "", 2 * self.indent, self.text)?;
        let counts = match &self.finding {
            None => return Ok(()),
            Some(Finding::Counts(counts)) => counts,
            Some(Finding::Qnode(qnode)) => {
                let place =
                    qnode.get().map_or("the coordinator, since no qnode took it".into(), |id| format!("dnode {id}"));
                return formatter.write_str(&place);
            }
        };
        let [tables, pruned, summarised, decoded, rows] = counts.get().numbers();
        write!(
            formatter,
            "tables={tables} blocks_pruned={pruned} blocks_summarised={summarised} blocks_decoded={decoded} rows={rows}"
        )
    }
}

/// Lines from the bottom up.
struct Text {
    analyze: bool,
    verbose: bool,
    lines: Vec<Line>,
}

fn show(expr: &Expr, names: &[String]) -> String {
    expr.display(&|column| names[column].clone())
}

fn named(exprs: &[Expr], names: &[String]) -> Vec<String> {
    exprs.iter().map(|expr| show(expr, names).chars().take(NAME_CHARS_MAX).collect()).collect()
}

fn list(texts: impl IntoIterator<Item = String>) -> String {
    texts.into_iter().collect::<Vec<_>>().join(", ")
}

impl Text {
    fn line(&mut self, indent: usize, text: String) {
        self.lines.push(Line { indent, text, finding: None });
    }

    fn finding(&mut self, label: &str, finding: Finding) {
        self.lines.push(Line { indent: 1, text: label.to_owned(), finding: Some(finding) });
    }

    /// Adds a step above the lines from `first` on, which become its inputs.
    fn step(&mut self, first: usize, text: String, names: &[String]) {
        self.lines[first..].iter_mut().for_each(|line| line.indent += 1);
        if self.verbose {
            self.line(2, format!("Output: {}", names.join(", ")));
        }
        self.line(0, format!("-> {text}"));
    }

    /// Returns the names of the plan's columns.
    fn plan(&mut self, plan: &mut Plan) -> Vec<String> {
        let first = self.lines.len();
        let (text, names) = match &mut plan.source {
            Source::Nothing => ("One row".to_owned(), Vec::new()),
            Source::Tables(tables) => self.tables(tables),
            Source::System(table, ..) => {
                (format!("System table {}", table.name), table.fields().into_iter().map(|it| it.name).collect())
            }
            Source::Join(join) => self.join(join),
            Source::Delegated(delegated) => {
                let names = self.plan(&mut delegated.plan);
                if self.analyze {
                    self.finding("Ran on: ", Finding::Qnode(delegated.qnode.clone()));
                }
                ("On a qnode".to_owned(), names)
            }
            Source::Union(plans) => {
                let names: Vec<_> = plans.iter_mut().rev().map(|plan| self.plan(plan)).collect();
                ("Union".to_owned(), names.into_iter().next_back().unwrap_or_default())
            }
        };
        self.step(first, text, &names);
        self.stages(first, &plan.stages, names)
    }

    fn join(&mut self, join: &mut Join<Plan>) -> (String, Vec<String>) {
        let (other, driving) = (self.plan(&mut join.other), self.plan(&mut join.driving));
        let mut conditions: Vec<_> = (0..join.keys).map(|key| format!("{} = {}", driving[key], other[key])).collect();
        conditions.extend(join.nearby.map(|_| format!("{} near {}", driving[join.keys], other[join.keys])));
        let names: Vec<String> = driving.into_iter().chain(other).chain(["row".to_owned()]).collect();
        conditions.extend(join.residual.as_ref().map(|residual| show(residual, &names)));
        (format!("{:?} join: {}", join.matching, list(conditions)), names)
    }

    fn tables(&mut self, tables: &mut Tables) -> (String, Vec<String>) {
        tables.remote.analyze = self.analyze;
        let (first, scan) = (self.lines.len(), &tables.remote.scan);
        let mut fields = tables.field_names.clone();
        fields.resize(scan.fields.len(), "table".to_owned());
        if self.analyze {
            self.finding("Read: ", Finding::Counts(tables.counts.clone()));
        }
        let bound = |time: i64| if time == i64::MIN || time == i64::MAX { String::new() } else { time.to_string() };
        let conditions =
            |label, all: &[Expr]| Expr::all(all.to_vec()).map(|all| format!("{label}: {}", show(&all, &fields)));
        let uses_index = matches!(scan.tables, TableSelection::Children(_, Some(_)));
        let details = [
            conditions(if uses_index { "Tag index" } else { "Tag filter" }, &scan.table_filter),
            (scan.range != TimeRange::ALL)
                .then(|| format!("Time range: [{}, {}]", bound(scan.range.first), bound(scan.range.last))),
            conditions("Filter", &scan.filter),
            (scan.level > 0)
                .then(|| format!("Rollup level: {}", length_text(tables.database.options.retentions[scan.level]))),
            scan.tsma.as_ref().map(|tsma| format!("TSMA: {}", tsma.name)),
            scan.cutoff.as_ref().map(|cutoff| {
                let (what, each) = (
                    cutoff.windows.as_ref().map_or("rows", |_| "windows"),
                    if cutoff.per_table { " a table" } else { "" },
                );
                format!("Stops after: {} {what}{each}", cutoff.count)
            }),
        ];
        details.into_iter().flatten().rev().for_each(|detail| self.line(1, detail));
        let manner = match scan.access {
            Access::Tables => ", tags only",
            Access::Aggregate { latest: Some(Latest::Row), .. } => ", last rows only",
            Access::Aggregate { latest: Some(Latest::Values), .. } => ", last values only",
            _ if scan.descending => ", newest first",
            _ => "",
        };
        let names = named(&scan.outputs, &fields);
        self.step(first, format!("Scan {}.{}{manner}", tables.database.name, tables.name), &names);
        let names = self.stages(first, &tables.remote.stages, names);
        let (used, all) = (tables.vgroups().len(), tables.database.vgroups.len());
        (
            if tables.is_virtual {
                "Virtual tables, merged by time".to_owned()
            } else {
                format!("Gather from {used} of {all} vgroups")
            },
            names,
        )
    }

    fn stages(&mut self, first: usize, stages: &[Stage], mut names: Vec<String>) -> Vec<String> {
        for stage in stages {
            let text = describe(stage, &mut names);
            self.step(first, text, &names);
        }
        names
    }
}

/// Also turns the names of the stage's input into those of its output.
fn describe(stage: &Stage, names: &mut Vec<String>) -> String {
    match stage {
        Stage::Filter(condition) => format!("Filter: {}", show(condition, names)),
        Stage::Project(exprs) => {
            *names = named(exprs, names);
            format!("Project: {}", names.join(", "))
        }
        Stage::Number(keys) => {
            names.push("partition".to_owned());
            format!("Partition: {}", list(keys.iter().map(|&key| names[key].clone())))
        }
        Stage::Distinct => "Distinct".to_owned(),
        Stage::Sort { keys, limit } => {
            let keys = list(
                keys.iter().map(|key| format!("{}{}", names[key.column], if key.descending { " DESC" } else { "" })),
            );
            limit.map_or_else(|| format!("Sort: {keys}"), |limit| format!("Top {limit}: {keys}"))
        }
        Stage::Limit(limits) => {
            let part = |slice: Slice, what| {
                (slice != Slice::ALL).then(|| format!("{} {what} after {}", slice.count, slice.offset))
            };
            let rows = if limits.partition.is_some() { "rows a partition" } else { "rows" };
            format!("Limit: {}", list(part(limits.partitions, "partitions").into_iter().chain(part(limits.rows, rows))))
        }
        Stage::Aggregate(aggregation) => aggregate(aggregation, names),
        Stage::Series(series) => {
            let calls: Vec<_> =
                series.calls.iter().map(|(call, argument)| format!("{}({})", call.name(), names[*argument])).collect();
            names.extend(calls.iter().cloned());
            format!("Series: {}", list(calls))
        }
        Stage::Fill(fill) => format!("Fill: {:?}", fill.filling),
        Stage::Thin { .. } => "Keep the neighbours of instants".to_owned(),
        Stage::Interp(interp) => {
            names.extend(["_isfilled", "_irowts_origin"].map(str::to_owned));
            format!("Interpolate: {:?}", interp.filling)
        }
    }
}

fn aggregate(aggregation: &Aggregation, names: &mut Vec<String>) -> String {
    let name = |column: Option<usize>| column.map_or("*", |column| &names[column]);
    let calls: Vec<_> =
        aggregation.calls.iter().map(|call| format!("{}({})", call.function.name(), name(call.argument))).collect();
    let keys = names[..aggregation.keys].iter().cloned().chain(aggregation.window.as_ref().map(|window| {
        let kind = match window {
            Window::Interval(_) => "interval",
            Window::Session { .. } => "session",
            Window::State { .. } => "state",
            Window::Event { .. } => "event",
            Window::Count { .. } => "count",
        };
        format!("{kind} window")
    }));
    let keys = Some(list(keys)).filter(|keys| !keys.is_empty()).map_or_else(String::new, |keys| format!(" by {keys}"));
    let output = |output: &Output| match *output {
        Output::Key(key) => names[key].clone(),
        Output::Partition => "partition".to_owned(),
        Output::WindowStart => "_wstart".to_owned(),
        Output::WindowEnd => "_wend".to_owned(),
        Output::WindowDuration => "_wduration".to_owned(),
        Output::Result { call, column } => match aggregation.calls[call].carried.get(column) {
            Some(&carried) if Some(carried) != aggregation.calls[call].argument => names[carried].clone(),
            _ => calls[call].clone(),
        },
    };
    let title = match aggregation.phase {
        Phase::Complete => "Aggregate",
        Phase::Partial => "Partial aggregate",
        Phase::Final => "Merge aggregate",
    };
    // Partial states keep the names of the rows behind them, to which the merging stage refers.
    if aggregation.phase != Phase::Partial {
        *names = aggregation.outputs.iter().map(output).collect();
    }
    format!("{title}{keys}: {}", calls.join(", "))
}
