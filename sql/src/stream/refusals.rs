//! The queries that cannot be computed a range at a time.

use tidemill_core::{Code, Error, Result, bail, error};

use super::syntax::column_name;
use crate::ast::{CreateStream, Expr, ExprKind, FillMode, QueryBody, Select, Source, TableName, Trigger, Window};
use crate::expr::is_scalar_function;

/// They give many rows for a window, or depend on all rows before.
const REFUSED_FUNCTIONS: [&str; 14] = [
    "top",
    "bottom",
    "sample",
    "tail",
    "unique",
    "histogram",
    "diff",
    "derivative",
    "csum",
    "mavg",
    "statecount",
    "stateduration",
    "lag",
    "lead",
];
/// They look at the rows around a window, so its result is final only if it is never computed again.
pub const OUTWARD_FUNCTIONS: [&str; 3] = ["twa", "elapsed", "interp"];
const LATER: &str = "use it when you query the target";

fn refuse(what: &str, remedy: &str) -> Error {
    error!(UNSUPPORTED, "{what} is not supported in a stream; {remedy}")
}

fn refuse_function(what: &str, remedy: &str) -> Error {
    Error { code: Code::STREAM_FUNCTION, ..refuse(what, remedy) }
}

/// The query's one SELECT, and the table that it reads.
pub fn checked_select(sql: &str, statement: &CreateStream) -> Result<(Select, TableName)> {
    let query = &statement.query;
    let QueryBody::Select(select) = &query.body else { return Err(refuse("UNION", "create one for each branch")) };
    let Some(Source::Table { name, .. }) = &select.from else {
        return Err(refuse("reading anything but one table or supertable", "a stream can read another's target"));
    };
    let clauses = [
        (!query.order_by.is_empty(), "ORDER BY", LATER),
        (query.limit.is_some() || query.slimit.is_some(), "LIMIT", LATER),
        (select.distinct || select.tags, "DISTINCT or TAGS", LATER),
        (select.range.is_some(), "RANGE", "EVERY alone gives INTERP its instants"),
        (!select.group_by.is_empty(), "GROUP BY", "use PARTITION BY and a window"),
    ];
    if let Some((_, what, remedy)) = clauses.into_iter().find(|clause| clause.0) {
        return Err(refuse(what, remedy));
    }
    if let Some(key) = select.partition_by.iter().find(|key| matches!(key.kind, ExprKind::Literal(_))) {
        return Err(key.span.locate(sql, refuse("a constant or a position in PARTITION BY", "name the column")));
    }
    let is_forced = statement.options.trigger == Some(Trigger::ForceWindowClose);
    if is_forced {
        check_forced(statement, select)?;
    }
    let results = select.items.iter().map(|item| &item.expr).chain(&select.having);
    let of_window = match &select.window {
        Some(Window::State { state, .. }) => vec![state],
        Some(Window::Event { start, end, .. }) => vec![start, end],
        _ => Vec::new(),
    };
    let choices = select.filter.iter().chain(&select.partition_by).chain(of_window);
    let mut refusal = None;
    for (expr, chooses_rows) in results.map(|expr| (expr, false)).chain(choices.map(|expr| (expr, true))) {
        expr.any(&mut |node| {
            let found = refusal_of(node, select, chooses_rows, is_forced).map(|error| node.span.locate(sql, error));
            refusal = refusal.take().or(found);
            refusal.is_some()
        });
    }
    refusal.map_or_else(|| Ok((Select::clone(select), name.clone())), Err)
}

fn check_forced(statement: &CreateStream, select: &Select) -> Result<()> {
    let options = &statement.options;
    let reworks = [options.ignores_expired, options.ignores_updates].contains(&Some(false));
    let has_steps = matches!(select.window, Some(Window::Interval(_))) || select.every.is_some();
    if reworks || options.fills_history == Some(true) || !has_steps {
        bail!(
            BAD_STREAM,
            "FORCE_WINDOW_CLOSE needs INTERVAL or EVERY, FILL_HISTORY 0, IGNORE EXPIRED 1 and IGNORE UPDATE 1"
        );
    }
    if select.fill.as_ref().is_some_and(|fill| matches!(fill.mode, FillMode::Next | FillMode::Near | FillMode::Linear))
    {
        bail!(BAD_STREAM, "FORCE_WINDOW_CLOSE does not wait for later rows; FILL with PREV, NULL or VALUE");
    }
    Ok(())
}

fn refusal_of(node: &Expr, select: &Select, chooses_rows: bool, is_forced: bool) -> Option<Error> {
    if let Some(name @ ("_qstart" | "_qend" | "_qduration")) = column_name(node) {
        return Some(refuse(name, "use _wstart and _wend"));
    }
    let ExprKind::Call(call) = &node.kind else { return None };
    let shown = call.name.to_uppercase();
    Some(match call.name.as_str() {
        name if REFUSED_FUNCTIONS.contains(&name) => refuse_function(&shown, LATER),
        name if OUTWARD_FUNCTIONS.contains(&name) && !is_forced => {
            refuse_function(&format!("{shown} under this trigger"), "use TRIGGER FORCE_WINDOW_CLOSE")
        }
        "now" | "today" | "rand" if chooses_rows => refuse(&format!("choosing rows by {shown}"), "give a constant"),
        name if select.window.is_none() && name != "interp" && !is_scalar_function(name) => {
            refuse(&format!("{shown} without a window"), "add one such as INTERVAL(1m)")
        }
        _ => return None,
    })
}
