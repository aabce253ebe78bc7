//! INTERP, with its RANGE, EVERY and FILL.

use std::rc::Rc;

use tidemill_core::{DataType, Result, TimeRange, bail};

use super::fill::constants;
use super::finish::{Clauses, Shaped};
use super::input::Input;
use super::select::Select;
use super::terms::Term;
use super::window::{fixed_length, length};
use super::{Columns, Direction, Timeline, is_not_null, rewrite};
use crate::ast::{FillMode, InterpRange};
use crate::expr::Expr;
use crate::query::grid::Length;
use crate::query::plan::{Plan, Source, Tables};
use crate::query::scan::Scan;
use crate::query::stage::{FILLED_ROWS_MAX, Filled, Filling, Instants, Interp, Stage};

/// Stand for the two columns that the stage appends, until its input's width is known.
const IS_FILLED: usize = u32::MAX as usize - 1;
const ORIGIN: usize = u32::MAX as usize;

pub fn plan(mut select: Select<'_>, clauses: &mut Clauses<'_>) -> Result<Shaped> {
    let (ast, binder) = (select.ast, select.binder);
    let has_interp = select.terms.iter().any(|term| matches!(term, Term::Interp { .. }));
    let (Some(range), Some(fill), true) =
        (&ast.range, ast.fill.as_ref().filter(|fill| fill.mode != FillMode::None), has_interp)
    else {
        bail!(
            SYNTAX,
            "INTERP, RANGE and FILL go together, as in SELECT INTERP(v) FROM t RANGE(t1, t2) EVERY(1s) FILL(PREV)"
        );
    };
    let instants = instants(&select, range)?;
    let radius = range.radius.as_ref().map(|radius| fixed_length(binder, radius, 0)).transpose()?;
    let takes_constants = matches!(fill.mode, FillMode::Value | FillMode::ValueForced);
    let filling = match fill.mode {
        FillMode::Prev => Filling::Previous,
        FillMode::Next => Filling::Next,
        FillMode::Near => Filling::Nearest,
        _ if radius.is_some() => bail!(SYNTAX, "a radius in RANGE needs FILL(PREV), FILL(NEXT) or FILL(NEAR)"),
        FillMode::Linear => Filling::Linear,
        _ => Filling::Constant,
    };
    if !fill.values.is_empty() && !takes_constants && radius.is_none() {
        bail!(SYNTAX, "FILL takes constants only with VALUE, or where RANGE has a radius");
    }

    select.require_time("INTERP")?;
    let mut columns = Columns(select.relation.time().into_iter().collect());
    let mut keys: Vec<usize> = select.keys.iter().map(|key| columns.push(key.clone())).collect();
    let (mut values, mut required, mut listed) = (Vec::<(Expr, usize)>::new(), Vec::new(), 0);
    let item_count = clauses.items.len();
    for (position, expr) in clauses.exprs().enumerate() {
        rewrite(expr, &mut |node| {
            let column = match (select.term(node), node.as_column()) {
                (Some(Term::Interp { argument, ignores_nulls }), _) => {
                    required.extend(ignores_nulls.then(|| argument.clone()));
                    // Each INTERP of the select list takes a constant of its own.
                    let known = values.iter().find(|(known, _)| known == argument).filter(|_| position >= item_count);
                    known.map(|(_, column)| *column).unwrap_or_else(|| {
                        listed += usize::from(position < item_count);
                        values.push((argument.clone(), columns.push(argument.clone())));
                        columns.0.len() - 1
                    })
                }
                (Some(Term::IsFilled), _) => IS_FILLED,
                (Some(Term::Origin), _) => ORIGIN,
                (Some(_), _) => 0,
                (None, column) => match (keys.iter().find(|&&key| columns.0[key] == *node), column) {
                    (Some(&key), _) => key,
                    (None, None) => return Ok(None),
                    (None, Some(column)) if select.relation.is_fixed_by(&select.keys, column) => {
                        keys.push(columns.push(node.clone()));
                        columns.0.len() - 1
                    }
                    (None, Some(column)) => {
                        let name = &select.relation.columns[column].name;
                        bail!(BARE_COLUMN, "`{name}` has no value at an instant; wrap it in INTERP, or partition by it")
                    }
                },
            };
            Ok(Some(Expr::column(column, node.data_type)))
        })?;
    }
    if let Some(argument) = required.pop() {
        let is_other = |term: &Term| matches!(term, Term::Interp { argument: other, ignores_nulls } if !ignores_nulls || *other != argument);
        if select.terms.iter().any(is_other) {
            bail!(
                FUNCTION_MIX,
                "INTERP can pass over NULLs only where it is the only one; use a query for each column"
            );
        }
        select.relation.filters.push(is_not_null(argument));
    }
    let types: Vec<DataType> = values[..listed].iter().map(|(argument, _)| argument.data_type).collect();
    let mut constants = constants(fill, &types, takes_constants, binder)?.into_iter();
    let filled = |(argument, column): (Expr, usize)| Filled {
        column,
        data_type: argument.data_type,
        constant: constants.next().unwrap_or_default(),
    };
    let filled = values.into_iter().map(filled).collect();

    let has_keys = !select.keys.is_empty();
    let mut input = Input::new(select, columns, keys, true)?;
    read_neighbours_only(&mut input, instants);
    let (partition, calendar) = (input.arrange(false), binder.calendar.clone());
    let (mut plan, width) = (input.plan, input.types.len());
    plan.push(Stage::Thin { instants, table: partition });
    plan.push(Stage::Interp(Box::new(Interp { instants, calendar, radius, filling, filled, partition })));
    for expr in clauses.exprs() {
        *expr = expr
            .clone()
            .map_columns(&mut |column| column.checked_sub(IS_FILLED).map_or(column, |appended| width + appended));
    }
    let timeline = Timeline {
        column: 0,
        may_be_null: false,
        second_key: None,
        order: (!has_keys).then_some(Direction::Ascending),
    };
    Ok(Shaped { plan, width: width + 2, partition: partition.filter(|_| has_keys), timeline: Some(timeline) })
}

fn instants(select: &Select<'_>, range: &InterpRange) -> Result<Instants> {
    let first = select.binder.timestamp(&range.start)?;
    let last = range.end.as_ref().map_or(Ok(first), |end| select.binder.timestamp(end))?;
    let every = match &select.ast.every {
        _ if last < first => bail!(INVALID_OPERATION, "RANGE ends before it starts; give the earlier time first"),
        Some(every) => length(select.binder, every, 1)?,
        None if first == last => Length::Ticks(1),
        None => bail!(SYNTAX, "a RANGE between two times needs EVERY, the step between its instants"),
    };
    if matches!(every, Length::Ticks(ticks) if last.abs_diff(first) / ticks as u64 >= FILLED_ROWS_MAX) {
        bail!(BAD_FILL_RANGE, "RANGE holds more than {FILLED_ROWS_MAX} instants; narrow it or lengthen EVERY");
    }
    Ok(Instants { range: TimeRange::new(first, last), every })
}

/// Splits a scan in three: the rows within the range that lie next to an instant, and each table's nearest row on
/// either side of the range. The rest of a table's history is then never decoded.
fn read_neighbours_only(input: &mut Input, instants: Instants) {
    let keys = &input.keys;
    let is_by_tags =
        |scan: &mut Scan| scan.gives_time_in(0) && keys.iter().all(|&key| scan.is_per_table(&scan.outputs[key]));
    if !input.plan.bare_scan().is_some_and(is_by_tags) {
        return;
    }
    let (table, Source::Tables(tables)) = (input.table_number(), &input.plan.source) else { return };
    let part = |range: TimeRange, is_beside: bool, descending: bool| {
        let mut tables = Tables { counts: Rc::default(), ..(**tables).clone() };
        let scan = &mut tables.remote.scan;
        (scan.range, scan.descending) = (scan.range.intersection(range), descending);
        scan.cut_off(is_beside.then_some(1), None, true);
        let mut plan = Plan::from(Source::Tables(Box::new(tables)));
        if !is_beside {
            plan.push(Stage::Thin { instants, table });
        }
        plan
    };
    let before = part(TimeRange::new(i64::MIN, instants.range.first.saturating_sub(1)), true, true);
    let after = part(TimeRange::new(instants.range.last.saturating_add(1), i64::MAX), true, false);
    input.plan = Source::Union(vec![before, part(instants.range, false, false), after]).into();
    (input.is_by_table, input.order) = (false, None);
}
