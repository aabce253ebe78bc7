//! One SELECT: binds its clauses, and hands them to the kind of query that they make.

use tidemill_core::{DataType, Field, Result, bail, limits};

use super::finish::{Clauses, Shaped};
use super::input::Input;
use super::relation::Relation;
use super::terms::{Item, Term, Terms};
use super::{Columns, Context, Direction, Planned, group, interp, rewrite, window};
use crate::ast;
use crate::expr::{Binder, Expr, Op};
use crate::query::function::Series;
use crate::query::scan::{Access, ScanField};
use crate::query::stage::{SeriesCalls, Stage};

/// A SELECT whose expressions are bound over the relation's columns and the terms.
pub struct Select<'a> {
    pub ast: &'a ast::Select,
    pub binder: &'a Binder,
    pub relation: Relation,
    pub terms: Vec<Term>,
    /// Those of PARTITION BY and GROUP BY.
    pub keys: Vec<Expr>,
}

impl Select<'_> {
    /// The term that a node stands for.
    pub fn term(&self, node: &Expr) -> Option<&Term> {
        self.terms.get(node.as_column()?.checked_sub(self.relation.columns.len())?)
    }
}

pub fn check_width(columns: usize) -> Result<()> {
    if columns > limits::COLUMNS_MAX {
        bail!(TOO_MANY_COLUMNS, "a result, and each clause, has at most {} columns; select fewer", limits::COLUMNS_MAX);
    }
    Ok(())
}

pub fn plan(context: Context<'_>, query: &ast::Query, ast: &ast::Select, mut relation: Relation) -> Result<Planned> {
    let (precision, binder) = (relation.precision, &context.binder.with_precision(relation.precision));
    if let Some(filter) = &ast.filter {
        relation.filters = Terms::new(binder, &relation).row_condition(filter, "WHERE")?.conjuncts();
    }
    relation.filters.extend(lane_condition(ast, binder, &relation)?);
    let mut terms = Terms::new(binder, &relation);
    (terms.has_window, terms.has_range) = (ast.window.is_some(), ast.range.is_some());
    terms.time_range = Some(relation.time_range());
    let mut items = Vec::new();
    for item in &ast.items {
        items.extend(terms.items(item, context.sql)?);
        check_width(items.len())?;
    }
    check_width((ast.partition_by.len() + ast.group_by.len()).max(query.order_by.len()))?;
    let mut keys = Columns::default();
    for (clause, exprs) in [("PARTITION BY", &ast.partition_by), ("GROUP BY", &ast.group_by)] {
        for expr in exprs {
            keys.add(&terms.group_key(expr, &items, clause)?);
        }
    }
    let listed_terms = terms.list.len();
    let is_streamed = ast.streamed.is_some();
    let window = ast.window.as_ref().map(|window| window::bind(window, is_streamed, &mut terms, &relation, binder));
    let window = window.transpose()?;
    let mut having = ast.having.as_ref().map(|having| terms.having(having, &items)).transpose()?;
    if is_streamed && !matches!(ast.window, None | Some(ast::Window::Interval(_))) {
        items.extend(having.take().map(|expr| Item { name: String::new(), expr }));
    }
    let order = query.order_by.iter().map(|key| terms.sort_key(&key.expr, &items)).collect::<Result<_>>()?;
    if query.slimit.is_some() && keys.0.is_empty() {
        bail!(INVALID_OPERATION, "SLIMIT counts groups, so it needs PARTITION BY or GROUP BY; LIMIT counts rows");
    }

    let (fields, items) = items.into_iter().map(|Item { name, expr }| (Field::new(name, expr.data_type), expr)).unzip();
    let mut clauses =
        Clauses { query, is_distinct: ast.distinct, is_outermost: context.depth == 0, items, having, order };
    if ast.distinct {
        clauses.check_distinct_order()?;
    }
    let select = Select { ast, binder, terms: terms.list, keys: keys.0, relation };
    let has = |test: fn(&Term) -> bool| select.terms.iter().any(test);
    let groups = has(|term| matches!(term, Term::Aggregate { .. })) || window.is_some() || !ast.group_by.is_empty();
    let walks = has(|term| matches!(term, Term::Series(..)));
    let samples = has(|term| matches!(term, Term::Interp { .. })) || ast.range.is_some() || ast.every.is_some();
    if ast.fill.is_some() && !samples && !matches!(ast.window, Some(ast::Window::Interval(_))) {
        bail!(SYNTAX, "FILL needs INTERVAL or INTERP, whose steps it fills");
    }
    let shaped = match (groups, walks, samples) {
        (false, false, false) => rows(select, &mut clauses)?,
        (true, false, false) => group::plan(select, &mut clauses, window, listed_terms)?,
        (false, true, false) => series(select, &mut clauses)?,
        (false, false, true) => interp::plan(select, &mut clauses)?,
        (_, _, true) => {
            bail!(FUNCTION_MIX, "INTERP cannot stand with windows, groups or other functions over rows; use a subquery")
        }
        _ => bail!(
            FUNCTION_MIX,
            "a series function such as DIFF cannot stand with aggregates, windows or GROUP BY; use a subquery"
        ),
    };
    clauses.finish(shaped, fields, precision)
}

fn lane_condition(ast: &ast::Select, binder: &Binder, relation: &Relation) -> Result<Option<Expr>> {
    let Some(streamed) = ast.streamed.as_ref().filter(|streamed| !streamed.lane_keys.is_empty()) else {
        return Ok(None);
    };
    let mut terms = Terms::new(binder, relation);
    let keys = streamed.lane_keys.iter().map(|key| terms.row_expr(key, "PARTITION BY"));
    let args = relation.time().map(Ok).into_iter().chain(keys).collect::<Result<_>>()?;
    Ok(Some(Expr { op: Op::InLane(streamed.lanes.clone()), args, data_type: DataType::Bool }))
}

/// A query that gives a row for each row that it reads.
fn rows(mut select: Select<'_>, clauses: &mut Clauses<'_>) -> Result<Shaped> {
    select.relation.filters.extend(clauses.having.take().into_iter().flat_map(Expr::conjuncts));

    let mut columns = Columns::default();
    for item in &mut clauses.items {
        *item = Expr::column(columns.push(item.clone()), item.data_type);
    }
    clauses.order.iter_mut().for_each(|key| *key = columns.pass(key));
    let is_partitioned =
        !select.keys.is_empty() && clauses.keeps_partitions() && (clauses.is_outermost || clauses.has_limits());
    let keys = if is_partitioned { select.keys.iter().map(|key| columns.add(key)).collect() } else { Vec::new() };
    let adds_time = is_partitioned && !select.ast.tags;
    let mut input = Input::new(select, columns, keys, adds_time)?;

    let (order, rows_wanted) = (clauses.first_order(), clauses.rows_wanted());
    let items: Vec<usize> = (0..clauses.items.len()).collect();
    if let Some(scan) = input.plan.bare_scan() {
        let by_time = order.filter(|(key, _)| key.as_column().is_some_and(|key| scan.gives_time_in(key)));
        if clauses.is_distinct && items.iter().all(|&item| scan.is_per_table(&scan.outputs[item])) {
            let names_tables = items.iter().any(|&item| scan.field_of(item) == Some(ScanField::TableName));
            if names_tables && input.sees_tables && scan.admits_every_row() {
                scan.access = Access::Tables;
            } else {
                scan.cut_off(Some(1), None, true);
            }
        } else if let Some((_, direction)) = by_time {
            scan.descending = direction == Direction::Descending;
            scan.cut_off(rows_wanted, None, false);
            input.order = input.order.map(|_| direction);
        } else if is_partitioned
            && input.keys.iter().all(|&key| scan.is_per_table(&scan.outputs[key]))
            && input.time.is_some_and(|time| scan.gives_time_in(time))
        {
            input.table_number();
            input.plan.bare_scan().into_iter().for_each(|scan| scan.cut_off(rows_wanted, None, true));
        }
    }
    let partition = if is_partitioned { input.arrange(false) } else { None };
    Ok(input.shaped(partition))
}

/// A query with series functions.
fn series(mut select: Select<'_>, clauses: &mut Clauses<'_>) -> Result<Shaped> {
    let mut columns = Columns::default();
    let mut calls = Vec::new();
    for term in &select.terms {
        if let Term::Series(function, argument) = term {
            calls.push((function.clone(), columns.add(argument)));
        }
    }
    let first_term = select.relation.columns.len();
    for node in clauses.exprs().flat_map(|expr| expr.nodes()) {
        if node.as_column().is_some_and(|column| column < first_term) {
            columns.add(node);
        }
    }
    let sources: Vec<Option<usize>> = columns.0.iter().map(Expr::as_column).collect();
    let keys = select.keys.iter().map(|key| columns.add(key)).collect();
    select.require_time(&calls[0].0.name().to_uppercase())?;
    let mut input = Input::new(select, columns, keys, true)?;
    let partition = input.arrange(calls.iter().all(|(function, _)| matches!(function, Series::Diff { .. })));

    let first_result = input.types.len();
    let position = |column: usize| match column.checked_sub(first_term) {
        Some(term) => Some(first_result + term),
        None => sources.iter().position(|&source| source == Some(column)),
    };
    for expr in clauses.exprs() {
        rewrite(expr, &mut |node| Ok(node.as_column().and_then(position).map(|at| Expr::column(at, node.data_type))))?;
    }
    let (layout, width) = (input.layout(partition), first_result + calls.len());
    input.plan.push(Stage::Series(SeriesCalls { layout, calls }));
    Ok(Shaped { width, ..input.shaped(partition) })
}
