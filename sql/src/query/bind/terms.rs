//! Binds a SELECT's expressions. What is not a function of one row becomes a term: a column after the relation's own.

use tidemill_core::{DataType, Error, Result, TimeRange, Value, bail, error};

use super::relation::{Relation, Role};
use super::select::check_width;
use crate::ast::{self, ExprKind};
use crate::expr::{self, Binder, Expr};
use crate::names::suggestion;
use crate::query::function::{self, Aggregate, Arguments, Bound, Entry, Function, Series};
use crate::query::stage::Output;

/// An alias stands for a copy of its expression. These many nodes may be copied in one SELECT.
const COPIED_NODES_MAX: usize = 200_000;

#[derive(Debug, Clone, PartialEq)]
pub enum Term {
    Aggregate {
        function: Aggregate,
        argument: Option<Expr>,
        /// What a selector gives of its row.
        value: Option<Expr>,
    },
    Series(Series, Expr),
    /// A window's start, end or duration.
    Window(Output),
    Interp {
        argument: Expr,
        ignores_nulls: bool,
    },
    Instant,
    IsFilled,
    /// The time of the row that an instant takes its values from.
    Origin,
}

pub struct Item {
    pub name: String,
    pub expr: Expr,
}

/// Where an expression stands.
#[derive(Clone, Copy)]
enum Place<'a> {
    /// Somewhere that sees one row at a time, by its name.
    Row(&'a str),
    /// Where terms may stand, and the names of these items.
    Result(&'a [Item]),
}

pub struct Terms<'a> {
    binder: &'a Binder,
    relation: &'a Relation,
    pub list: Vec<Term>,
    pub has_window: bool,
    pub has_range: bool,
    /// What `_qstart` and `_qend` give. It is `None` until WHERE is bound.
    pub time_range: Option<TimeRange>,
    copied_nodes: usize,
}

impl<'a> Terms<'a> {
    pub fn new(binder: &'a Binder, relation: &'a Relation) -> Self {
        Self {
            binder,
            relation,
            list: Vec::new(),
            has_window: false,
            has_range: false,
            time_range: None,
            copied_nodes: 0,
        }
    }

    pub fn row_expr(&mut self, expr: &ast::Expr, clause: &str) -> Result<Expr> {
        self.bind(expr, Place::Row(clause))
    }

    pub fn row_condition(&mut self, expr: &ast::Expr, clause: &str) -> Result<Expr> {
        self.binder.condition(expr, &mut |node| self.resolve(node, Place::Row(clause)))
    }

    pub fn having(&mut self, expr: &ast::Expr, items: &[Item]) -> Result<Expr> {
        self.binder.condition(expr, &mut |node| self.resolve(node, Place::Result(items)))
    }

    /// A key of ORDER BY, where an item's name comes before a column's.
    pub fn sort_key(&mut self, expr: &ast::Expr, items: &[Item]) -> Result<Expr> {
        match self.item_named_by(expr, items)? {
            Some(item) => self.copy(item),
            None => self.bind(expr, Place::Result(items)),
        }
    }

    /// A key of GROUP BY or PARTITION BY, where a column's name comes before an item's.
    pub fn group_key(&mut self, expr: &ast::Expr, items: &[Item], clause: &str) -> Result<Expr> {
        let is_column = matches!(&expr.kind, ExprKind::Column(name) if !matches!(self.relation.find(name), Ok(None)));
        let key = if is_column { self.row_expr(expr, clause)? } else { self.sort_key(expr, items)? };
        if self.has_terms(&key) {
            let error = error!(MISPLACED_AGGREGATE, "{clause} needs a value of each row, not one computed over rows");
            return Err(self.binder.locate(expr.span, error));
        }
        Ok(key)
    }

    /// The result columns for one item of the select list: `*`, `LAST(a, b)` and COLS give several.
    pub fn items(&mut self, item: &ast::SelectItem, sql: &str) -> Result<Vec<Item>> {
        let (expr, one) = (&item.expr, |expr| Ok(vec![Item { name: item.name.clone(), expr }]));
        let name_of = |expr: &ast::Expr| match &expr.kind {
            ExprKind::Column(column) => column.name.clone(),
            ExprKind::Aliased(_, alias) => alias.clone(),
            _ => crate::parser::result_name(expr.span.text(sql)),
        };
        let is_star = |expr: &ast::Expr| matches!(expr.kind, ExprKind::Star(_));
        let items = match &expr.kind {
            ExprKind::Star(table) => self.starred(table.as_deref(), true),
            ExprKind::Call(call) if call.name == "cols" && call.args.len() >= 2 => {
                let alias = item.alias.as_ref().filter(|_| call.args.len() == 2);
                let item = |value| {
                    Ok(Item {
                        name: alias.cloned().unwrap_or_else(|| name_of(value)),
                        expr: self.cols(&call.args[0], value)?,
                    })
                };
                call.args[1..].iter().map(item).collect()
            }
            ExprKind::Call(call)
                if matches!(call.name.as_str(), "first" | "last" | "last_row")
                    && (call.args.len() > 1 || call.args.iter().any(is_star)) =>
            {
                self.each_argument(call, &name_of)
            }
            _ => one(self.bind(expr, Place::Result(&[]))?),
        };
        items.map_err(|error| self.binder.locate(expr.span, error))
    }

    fn starred(&self, table: Option<&str>, with_tags: bool) -> Result<Vec<Item>> {
        let columns = self.relation.columns_of(table)?;
        let columns = columns.filter(|(_, column)| column.is_starred && (with_tags || column.role != Role::Tag));
        let items: Vec<_> = columns
            .map(|(position, column)| Item { name: column.name.clone(), expr: self.relation.column(position) })
            .collect();
        if items.is_empty() {
            bail!(SYNTAX, "`*` needs a table; add FROM");
        }
        Ok(items)
    }

    fn each_argument(&mut self, call: &ast::Call, name_of: &dyn Fn(&ast::Expr) -> String) -> Result<Vec<Item>> {
        let entry = function::lookup(&call.name).expect("the caller names a selector");
        let mut items = Vec::new();
        for argument in &call.args {
            let arguments = match &argument.kind {
                ExprKind::Star(table) => self.starred(table.as_deref(), false)?,
                _ => vec![Item { name: name_of(argument), expr: self.argument(argument)? }],
            };
            for Item { name, expr } in arguments {
                let (term, data_type) = self.apply(entry, expr, &[])?;
                items.push(Item { name: format!("{}({name})", call.name), expr: self.add(term, data_type)? });
            }
            check_width(items.len())?;
        }
        Ok(items)
    }

    pub fn has_terms(&self, expr: &Expr) -> bool {
        expr.nodes().filter_map(Expr::as_column).any(|column| column >= self.relation.columns.len())
    }

    fn bind(&mut self, expr: &ast::Expr, place: Place<'_>) -> Result<Expr> {
        self.binder.bind(expr, &mut |node| self.resolve(node, place))
    }

    fn argument(&mut self, expr: &ast::Expr) -> Result<Expr> {
        self.row_expr(expr, "another one's argument")
    }

    /// The search is linear, so the limit is checked here rather than once all are known.
    fn add(&mut self, term: Term, data_type: DataType) -> Result<Expr> {
        let position = self.list.iter().position(|known| *known == term).unwrap_or_else(|| {
            self.list.push(term);
            self.list.len() - 1
        });
        check_width(self.list.len())?;
        Ok(Expr::column(self.relation.columns.len() + position, data_type))
    }

    fn copy(&mut self, item: &Item) -> Result<Expr> {
        self.copied_nodes += item.expr.nodes().count();
        if self.copied_nodes > COPIED_NODES_MAX {
            bail!(STATEMENT_TOO_LONG, "`{}` is used too often for its size; compute it in a subquery", item.name);
        }
        Ok(item.expr.clone())
    }

    /// The item that an expression names by its position or its name.
    fn item_named_by<'i>(&self, expr: &ast::Expr, items: &'i [Item]) -> Result<Option<&'i Item>> {
        let item = match &expr.kind {
            ExprKind::Literal(ast::Literal::Integer(position)) => {
                let item = usize::try_from(position - 1).ok().and_then(|position| items.get(position));
                item.map(Some).ok_or_else(|| {
                    error!(NO_SUCH_COLUMN, "there is no item {position}: the select list has {}", items.len())
                })
            }
            ExprKind::Column(column) if column.table.is_none() => {
                let mut named = items.iter().filter(|item| item.name == column.name);
                match named.next() {
                    Some(first) if named.any(|other| other.expr != first.expr) => {
                        Err(error!(AMBIGUOUS_COLUMN, "more than one item is named `{}`; use its position", column.name))
                    }
                    item => Ok(item),
                }
            }
            _ => Ok(None),
        };
        item.map_err(|error| self.binder.locate(expr.span, error))
    }

    fn resolve(&mut self, node: &ast::Expr, place: Place<'_>) -> Result<Option<Expr>> {
        match (&node.kind, place) {
            (ExprKind::Column(column), _) => self.column(node, column, place).map(Some),
            (ExprKind::Call(call), _) if expr::is_scalar_function(&call.name) => Ok(None),
            (ExprKind::Call(call), _)
                if function::lookup(&call.name).is_none() && !["cols", "interp"].contains(&call.name.as_str()) =>
            {
                let known = function::names().chain(["cols", "interp"]).chain(expr::scalar_function_names());
                bail!(NO_SUCH_FUNCTION, "there is no function `{}`{}", call.name, suggestion(&call.name, known))
            }
            (ExprKind::Call(call), Place::Row(clause)) => {
                let name = call.name.to_uppercase();
                bail!(
                    MISPLACED_AGGREGATE,
                    "{name} reads many rows, so it cannot stand in {clause}; use HAVING or a subquery"
                )
            }
            (ExprKind::Call(call), Place::Result(_)) => match (call.name.as_str(), call.args.as_slice()) {
                ("cols", [selector, value]) => self.cols(selector, value).map(Some),
                ("cols", _) => bail!(ARGUMENT_COUNT, "COLS takes a selection function and what to give of its row"),
                _ => self.call(call).and_then(|(term, data_type)| self.add(term, data_type)).map(Some),
            },
            _ => Ok(None),
        }
    }

    fn column(&mut self, node: &ast::Expr, name: &ast::ColumnRef, place: Place<'_>) -> Result<Expr> {
        let items = if let Place::Result(items) = place { items } else { &[] };
        if let Place::Result(_) = place
            && name.table.is_none()
            && let Some((term, data_type)) = self.pseudo_column(&name.name)
        {
            return self.add(term, data_type);
        }
        // An aggregate's alias hides a column of that name, which could not stand beside it anyway.
        let item = self.item_named_by(node, items).ok().flatten();
        match (self.relation.find(name), item) {
            (Ok(Some(column)), item) if item.is_none_or(|item| !self.has_terms(&item.expr)) => Ok(column),
            (_, Some(item)) => self.copy(item),
            (found, None) => {
                found?.or_else(|| self.query_bound(&name.name)).ok_or_else(|| self.unknown(&name.name, items))
            }
        }
    }

    fn pseudo_column(&self, name: &str) -> Option<(Term, DataType)> {
        Some(match name {
            "_wstart" if self.has_window => (Term::Window(Output::WindowStart), DataType::Timestamp),
            "_wend" if self.has_window => (Term::Window(Output::WindowEnd), DataType::Timestamp),
            "_wduration" if self.has_window => (Term::Window(Output::WindowDuration), DataType::BigInt),
            "_irowts" if self.has_range => (Term::Instant, DataType::Timestamp),
            "_isfilled" if self.has_range => (Term::IsFilled, DataType::Bool),
            "_irowts_origin" if self.has_range => (Term::Origin, DataType::Timestamp),
            _ => return None,
        })
    }

    fn query_bound(&self, name: &str) -> Option<Expr> {
        let range = self.time_range?;
        let known =
            |bound: i64| Some(bound).filter(|&bound| bound != i64::MIN && bound != i64::MAX && !range.is_empty());
        let (first, last) = (known(range.first), known(range.last));
        let (value, data_type) = match name {
            "_qstart" => (first, DataType::Timestamp),
            "_qend" => (last, DataType::Timestamp),
            "_qduration" => {
                (first.zip(last).and_then(|(first, last)| last.checked_sub(first)?.checked_add(1)), DataType::BigInt)
            }
            _ => return None,
        };
        Some(Expr::constant(value.map_or(Value::Null, Value::Int), data_type))
    }

    fn unknown(&self, name: &str, items: &[Item]) -> Error {
        let hint = match name {
            "_wstart" | "_wend" | "_wduration" => "; it belongs to the result of a window such as INTERVAL".to_owned(),
            "_irowts" | "_isfilled" | "_irowts_origin" => "; it belongs to the result of INTERP".to_owned(),
            "_qstart" | "_qend" | "_qduration" => "; it comes from WHERE, and cannot stand there".to_owned(),
            _ => {
                let columns = self.relation.columns.iter().map(|column| column.name.as_str());
                suggestion(name, columns.chain(items.iter().map(|item| item.name.as_str())).chain(["_wstart", "_wend"]))
            }
        };
        error!(NO_SUCH_COLUMN, "there is no column `{name}`{hint}")
    }

    fn cols(&mut self, selector: &ast::Expr, value: &ast::Expr) -> Result<Expr> {
        let term = match &selector.kind {
            ExprKind::Call(call) if function::lookup(&call.name).is_some() => Some(self.call(call)?.0),
            _ => None,
        };
        match term {
            Some(Term::Aggregate { function, argument, .. })
                if function.is_selector() && !function.gives_many_rows() =>
            {
                let value = self.argument(if let ExprKind::Aliased(value, _) = &value.kind { value } else { value })?;
                let data_type = value.data_type;
                self.add(Term::Aggregate { function, argument, value: Some(value) }, data_type)
            }
            _ => bail!(ARGUMENT_TYPE, "COLS starts with a function that selects one row, such as MAX or LAST"),
        }
    }

    fn call(&mut self, call: &ast::Call) -> Result<(Term, DataType)> {
        let entry = function::lookup(&call.name);
        expr::check_argument_count(call, entry.map_or(1..=2, |entry| entry.arity.clone()))?;
        let (first, is_count) = (&call.args[0], call.name == "count");
        let count = |function, argument: Option<Expr>, value| {
            Ok((Term::Aggregate { function, argument, value }, DataType::BigInt))
        };
        let argument = match &first.kind {
            ExprKind::Star(table) if is_count && !call.distinct => {
                // In an outer join, a table's own rows are those that have its timestamp.
                let mut columns = self.relation.columns_of(table.as_deref())?;
                let time = columns
                    .find(|(_, column)| column.role == Role::Time)
                    .filter(|_| table.is_some() && self.relation.is_join());
                return count(Aggregate::Count, time.map(|(position, _)| self.relation.column(position)), None);
            }
            ExprKind::Star(_) if call.name == "last_row" => {
                self.relation.time().map_or_else(|| self.argument(first), Ok)?
            }
            _ => self.argument(first)?,
        };
        match entry {
            None => self.interp(argument, call.args.get(1)),
            Some(_) if call.distinct => count(Aggregate::CountDistinct, Some(argument), None),
            Some(_) if is_count && argument.as_constant().is_some_and(|value| !value.is_null()) => {
                count(Aggregate::Count, None, None)
            }
            Some(entry) => self.apply(entry, argument, &call.args[1..]),
        }
    }

    fn apply(&self, entry: &Entry, argument: Expr, parameters: &[ast::Expr]) -> Result<(Term, DataType)> {
        let arguments = Arguments { name: entry.name, input: argument.data_type, parameters, binder: self.binder };
        let Bound { function, input, result } = (entry.bind)(&arguments)?;
        // A FLOAT is held as a DOUBLE already.
        let is_held_so =
            argument.data_type == input || (argument.data_type, input) == (DataType::Float, DataType::Double);
        let argument = if is_held_so { argument } else { self.binder.cast(argument, input)? };
        let term = match function {
            Function::Series(function) => Term::Series(function, argument),
            Function::Aggregate(function @ (Aggregate::LastRow | Aggregate::Tail { .. })) => {
                Term::Aggregate { function, argument: None, value: Some(argument) }
            }
            Function::Aggregate(function) => Term::Aggregate {
                value: function.is_selector().then(|| argument.clone()),
                function,
                argument: Some(argument),
            },
        };
        Ok((term, result))
    }

    fn interp(&self, argument: Expr, option: Option<&ast::Expr>) -> Result<(Term, DataType)> {
        let data_type = argument.data_type;
        if !data_type.is_numeric() && !matches!(data_type, DataType::Bool | DataType::Null) {
            bail!(ARGUMENT_TYPE, "INTERP takes a number or a BOOL, not {data_type}");
        }
        let ignores_nulls = match option.map(|option| self.binder.constant(option)).transpose()? {
            None | Some((Value::Int(0), _)) => false,
            Some((Value::Int(1), _)) => true,
            Some(_) => bail!(ARGUMENT_VALUE, "argument 2 of INTERP must be 0, or 1 to pass over NULLs"),
        };
        Ok((Term::Interp { argument, ignores_nulls }, data_type))
    }
}
