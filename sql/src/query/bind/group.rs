//! Queries that give a row for each group or window, and where their aggregates run.
//!
//! If each partition lies within one table, or there is one vgroup, the vnodes give finished results. Otherwise they
//! give partial states for the coordinator to merge, unless a window or function needs the rows in time order.

use tidemill_core::scan::Latest;
use tidemill_core::{DataType, Result, bail};

use super::fill::Filler;
use super::finish::{Clauses, Shaped};
use super::input::Input;
use super::join::DrivingRows;
use super::relation::Rows;
use super::select::Select;
use super::terms::Term;
use super::window::BoundWindow;
use super::{Columns, Direction, Timeline, rewrite, tsma};
use crate::ast::FillMode;
use crate::expr::Expr;
use crate::query::function::{Aggregate, Call};
use crate::query::plan::{Plan, Source};
use crate::query::scan::{Access, Scan, ScanField};
use crate::query::stage::{Aggregation, Output, Phase, Stage, Window};

/// A [`Call`] over expressions rather than positions.
struct BoundCall {
    function: Aggregate,
    argument: Option<Expr>,
    carried: Columns,
}

/// Rewrites a query's clauses over an aggregation's outputs, and collects what the aggregation must compute.
struct Grouping<'a> {
    select: &'a Select<'a>,
    keys: Columns,
    calls: Vec<BoundCall>,
    outputs: Vec<Output>,
    state: Option<&'a Expr>,
    driving: Option<&'a DrivingRows>,
    /// The call from whose row a bare column comes.
    selector: Option<usize>,
}

impl Grouping<'_> {
    fn output(&mut self, output: Output) -> usize {
        self.outputs.iter().position(|&known| known == output).unwrap_or_else(|| {
            self.outputs.push(output);
            self.outputs.len() - 1
        })
    }

    fn call(&mut self, function: &Aggregate, argument: Option<&Expr>) -> usize {
        let known = self.calls.iter().position(|call| (&call.function, call.argument.as_ref()) == (function, argument));
        known.unwrap_or_else(|| {
            let keeps_argument = function.is_selector() || *function == Aggregate::CountDistinct;
            let carried = Columns(argument.filter(|_| keeps_argument).cloned().into_iter().collect());
            self.calls.push(BoundCall { function: function.clone(), argument: argument.cloned(), carried });
            self.calls.len() - 1
        })
    }

    fn result(&mut self, call: usize, value: Option<&Expr>) -> Output {
        Output::Result { call, column: value.map_or(0, |value| self.calls[call].carried.add(value)) }
    }

    /// Makes the calls of these terms, and finds the one selector among them, if that is all there is.
    fn find_selector(&mut self, terms: &[Term]) {
        let mut calls = Vec::new();
        for term in terms {
            if let Term::Aggregate { function, argument, .. } = term {
                calls.push(self.call(function, argument.as_ref()));
            }
        }
        let only = calls.first().filter(|&first| calls.iter().all(|call| call == first));
        self.selector = only.copied().filter(|&call| self.calls[call].function.is_selector());
    }

    fn replace(&mut self, node: &Expr) -> Result<Option<Expr>> {
        let output = match (self.select.term(node), node.as_column()) {
            (Some(Term::Aggregate { function, argument, value }), _) => {
                let call = self.call(function, argument.as_ref());
                self.result(call, value.as_ref())
            }
            (Some(Term::Window(output)), _) => *output,
            _ if node.as_constant().is_some() => return Ok(None),
            _ if self.keys.0.contains(node) => Output::Key(self.keys.add(node)),
            _ if self.state == Some(node) => {
                let call = self.call(&Aggregate::First, Some(node));
                self.result(call, None)
            }
            (_, None) => return Ok(None),
            (_, Some(column)) if self.is_fixed(column) => Output::Key(self.keys.add(node)),
            (_, Some(column)) => match (self.selector, &self.select.relation.columns[column].name) {
                (Some(call), _) => self.result(call, Some(node)),
                (None, name) if self.select.keys.is_empty() => {
                    bail!(
                        BARE_COLUMN,
                        "`{name}` has many values here; aggregate it, group by it, or pick its row with COLS"
                    )
                }
                (None, name) => {
                    bail!(NOT_GROUPED, "`{name}` is not a key of the groups; add it to them, or aggregate it")
                }
            },
        };
        Ok(Some(Expr::column(self.output(output), node.data_type)))
    }

    fn is_fixed(&self, column: usize) -> bool {
        self.select.relation.is_fixed_by(&self.select.keys, column)
            || self.driving.is_some_and(|rows| rows.columns.contains(&column))
    }
}

/// The first `listed_terms` of the select's terms are those of its select list.
pub fn plan(
    mut select: Select<'_>,
    clauses: &mut Clauses<'_>,
    mut window: Option<BoundWindow>,
    listed_terms: usize,
) -> Result<Shaped> {
    let (binder, streamed, has_keys) = (select.binder, select.ast.streamed.as_ref(), !select.keys.is_empty());
    let range = streamed.map_or_else(|| select.relation.time_range(), |streamed| streamed.filled);
    let fill = select.ast.fill.as_ref().filter(|fill| fill.mode != FillMode::None);
    let driving = match &select.relation.rows {
        Rows::Joined(joined) if !has_keys && window.is_none() => joined.driving_rows(),
        _ => None,
    };
    let keys = Columns(select.keys.iter().chain(driving.as_ref().map(|rows| &rows.number)).cloned().collect());
    let outputs = fill.map_or_else(Vec::new, |_| vec![Output::WindowStart, Output::WindowEnd, Output::WindowDuration]);
    let state = window.as_ref().and_then(BoundWindow::state);
    let mut grouping = Grouping {
        select: &select,
        keys,
        calls: Vec::new(),
        outputs,
        state,
        driving: driving.as_ref(),
        selector: None,
    };
    let lists_aggregates = select.terms[..listed_terms].iter().any(|term| matches!(term, Term::Aggregate { .. }));
    grouping.find_selector(if lists_aggregates { &select.terms[..listed_terms] } else { &select.terms });
    clauses.exprs().try_for_each(|expr| rewrite(expr, &mut |node| grouping.replace(node)))?;

    let many_rows =
        grouping.calls.iter().find(|call| call.function.gives_many_rows()).map(|call| call.function.clone());
    if let Some(function) = &many_rows {
        let is_other = |term: &Term| matches!(term, Term::Aggregate { function: other, .. } if other != function);
        let alike = grouping.calls.iter().filter(|call| call.function == *function).count();
        if alike > 1 || select.terms.iter().any(is_other) || fill.is_some() {
            bail!(
                FUNCTION_MIX,
                "{} gives many rows, so it cannot stand with FILL or other aggregates",
                function.name().to_uppercase()
            );
        }
    }
    let is_one_row = window.is_none() && many_rows.is_none();
    let numbers_partitions =
        (fill.is_some() && !grouping.keys.0.is_empty()) || (has_keys && (clauses.has_limits() || !is_one_row));
    let partition = numbers_partitions.then(|| grouping.output(Output::Partition));
    let Grouping { keys: mut columns, calls, outputs, .. } = grouping;

    let key_count = columns.0.len();
    // A scan that feeds the aggregation computes the keys once a table, so nothing else may share their columns.
    let mut others = Columns::default();
    let mut place = |expr: &Expr| key_count + others.add(expr);
    let place_call = |call: BoundCall| Call {
        argument: call.argument.as_ref().map(&mut place),
        carried: call.carried.0.iter().map(&mut place).collect(),
        function: call.function,
    };
    let calls: Vec<Call> = calls.into_iter().map(place_call).collect();
    columns.0.extend(others.0);
    select.relation.filters.extend(window.as_mut().and_then(|window| window.filter.take()));
    let window = window.map(|window| window.over(&mut columns));
    let adds_time = prepare_time(&mut select, &calls, window.is_some(), driving.as_ref())?;
    let skips_tsma = select.ast.skips_tsma;
    let input = Input::new(select, columns, (0..key_count).collect(), adds_time)?;

    let is_bare_value = |call: &Call| matches!(call.function, Aggregate::First | Aggregate::Last);
    let shows_keys = outputs.iter().any(|output| matches!(output, Output::Key(_)));
    let aggregation = Aggregation {
        phase: Phase::Complete,
        layout: input.layout(driving.is_some().then_some(0)),
        keys: key_count,
        keeps_empty: window.is_none()
            && (key_count == 0 || input.sees_tables)
            && calls.iter().any(|call| call.function.counts()),
        drops_nulls: window.is_none() && !shows_keys && !calls.is_empty() && calls.iter().all(is_bare_value),
        window: window.clone(),
        calls,
        outputs: outputs.clone(),
    };
    let mut plan = distribute(input, aggregation, clauses, fill.is_none(), has_keys, skips_tsma);

    let (mut width, mut partition) = (outputs.len(), partition);
    let is_shown = |&column: &usize| clauses.items.iter().any(|item| item.as_column() == Some(column));
    let edge = |edge| outputs.iter().position(|&output| output == edge).filter(is_shown);
    let order = (!has_keys).then_some(Direction::Ascending);
    let timeline = edge(Output::WindowStart).or_else(|| edge(Output::WindowEnd));
    let timeline = timeline.map(|column| Timeline { column, may_be_null: false, second_key: None, order });
    if let (Some(ast), Some(Window::Interval(windows))) = (fill, window) {
        let filler =
            Filler { ast, windows, range, keeps_nulls: streamed.is_some(), outputs: &outputs, partition, binder };
        (width, partition) = filler.apply(&mut plan, clauses)?;
    }

    Ok(Shaped { plan, width, partition: partition.filter(|_| has_keys), timeline })
}

/// Checks that there is a timeline if one is needed, and returns whether the aggregation has a use for it.
fn prepare_time(
    select: &mut Select<'_>,
    calls: &[Call],
    has_window: bool,
    driving: Option<&DrivingRows>,
) -> Result<bool> {
    if let Some(column) = driving.and_then(|rows| rows.time.as_ref()?.as_column()) {
        // Within a driving row's window, it is the partners that follow each other in time.
        select.relation.timeline = Some(Timeline { column, may_be_null: false, second_key: None, order: None });
    }
    if has_window {
        select.require_time("a window")?;
    }
    for Call { function, .. } in calls.iter().filter(|call| call.function.needs_time()) {
        if select.relation.timeline.is_none() || !function.is_selector() {
            select.require_time(&function.name().to_uppercase())?;
        }
    }
    let breaks_ties = |call: &Call| call.carried.len() > 1 || call.function == Aggregate::Mode;
    Ok(has_window
        || calls.iter().any(|call| call.function.needs_time() || call.function.needs_order() || breaks_ties(call)))
}

fn distribute(
    mut input: Input,
    mut aggregation: Aggregation,
    clauses: &Clauses<'_>,
    may_cut_off: bool,
    has_keys: bool,
    skips_tsma: bool,
) -> Plan {
    let needs_order = aggregation.calls.iter().any(|call| call.function.needs_order())
        || aggregation.window.as_ref().is_some_and(|window| !matches!(window, Window::Interval(_)));
    let (time, keys, by_table) = (input.time, aggregation.keys, input.is_by_table);
    let can_feed = |scan: &&mut Scan| {
        !needs_order
            && scan.outputs[..keys].iter().all(|key| scan.is_per_table(key))
            && time.is_none_or(|time| scan.gives_time_in(time))
    };
    if let Some(scan) = input.plan.bare_scan().filter(can_feed) {
        aggregation.layout.in_key_order = true;
        let is_last = |call: &Call| matches!(call.function, Aggregate::Last | Aggregate::LastRow);
        scan.descending =
            aggregation.window.is_none() && !aggregation.calls.is_empty() && aggregation.calls.iter().all(is_last);
        scan.access = Access::Aggregate { by_table, latest: latest(scan, &aggregation.calls) };
        if may_cut_off {
            cut_off_windows(scan, &aggregation, clauses, has_keys);
        }
        if !skips_tsma && let Source::Tables(tables) = &mut input.plan.source {
            tables.remote.scan.tsma = tsma::choose(tables, &aggregation);
        }
    } else {
        aggregation.keeps_empty &= keys == 0;
        if needs_order && aggregation.layout.partition.is_none() {
            let partition = input.arrange(false);
            aggregation.layout = input.layout(partition);
        }
    }
    let mut plan = input.plan;
    if plan.is_spread() && !by_table {
        let with = |phase| Stage::Aggregate(Box::new(Aggregation { phase, ..aggregation.clone() }));
        plan.push_on_both_sides(with(Phase::Partial), with(Phase::Final), None);
    } else {
        plan.push(Stage::Aggregate(Box::new(aggregation)));
    }
    plan
}

/// Which of each table's newest rows answer these calls, if any do.
fn latest(scan: &Scan, calls: &[Call]) -> Option<Latest> {
    if !scan.descending || scan.level > 0 || !scan.filter.is_empty() || scan.range.last != i64::MAX {
        return None;
    }
    // The cache of last values knows their times, but not the rest of their rows.
    let is_cached = |call: &Call| {
        let is_known = |&column: &usize| scan.gives_time_in(column) || scan.is_per_table(&scan.outputs[column]);
        matches!(scan.field_of(call.carried[0]), Some(ScanField::Stored(_))) && call.carried[1..].iter().all(is_known)
    };
    let mut values = calls.iter().filter(|call| call.function == Aggregate::Last).peekable();
    if values.peek().is_none() { Some(Latest::Row) } else { values.all(is_cached).then_some(Latest::Values) }
}

/// Lets a scan stop early where LIMIT wants only the first or last few windows.
fn cut_off_windows(scan: &mut Scan, aggregation: &Aggregation, clauses: &Clauses<'_>, has_keys: bool) {
    let Some(Window::Interval(windows)) = &aggregation.window else { return };
    let is_plain = |call: &Call| !call.function.gives_many_rows() && !call.function.looks_beyond_windows();
    if !windows.interval.is_tumbling() || !aggregation.calls.iter().all(is_plain) {
        return;
    }
    let is_edge = |key: &Expr| {
        key.data_type == DataType::Timestamp
            && key
                .as_column()
                .is_some_and(|key| matches!(aggregation.outputs[key], Output::WindowStart | Output::WindowEnd))
    };
    match clauses.first_order() {
        None => scan.cut_off(clauses.rows_wanted(), Some(windows.clone()), has_keys),
        Some((key, direction)) if is_edge(key) => {
            scan.cut_off(clauses.rows_wanted(), Some(windows.clone()), false);
            scan.descending = scan.cutoff.is_some() && direction == Direction::Descending;
        }
        Some(_) => {}
    }
}
