//! The queries that are generated, and their SQL.

use std::fmt;

use tidemill_core::testing::Rng;

use super::data::{
    Cell, FLOW, GEAR, HEAT, NAMES, NOTE, RACK, SITE, SLOT_MS, SLOTS, START, TABLE, TABLES, TIME, random_value,
};

/// Its result is the keys, then the columns of its shape.
pub struct Query {
    /// A child, or else the supertable.
    pub table: Option<usize>,
    /// Reads through a subquery that the planner cannot see into.
    pub is_nested: bool,
    /// From the first time up to the second.
    pub range: Option<(i64, i64)>,
    pub conditions: Vec<Condition>,
    pub keys: Vec<usize>,
    pub shape: Shape,
    /// Result columns, and whether each descends. Together they leave no ties.
    pub order: Vec<(usize, bool)>,
    /// Offset and count.
    pub limit: Option<(usize, usize)>,
}

pub enum Condition {
    Compare(usize, &'static str, Cell),
    In(usize, [Cell; 2]),
    StartsWith(usize, &'static str),
    IsNull(usize),
    Not(Box<Condition>),
    Or(Box<[Condition; 2]>),
}

pub enum Shape {
    /// The time, and two columns.
    Rows([usize; 2]),
    /// Only the keys, without partitioning by them.
    Distinct,
    /// The time, and the function's result.
    Series(&'static str, usize),
    /// `_irowts`, and heat.
    Interp { first: i64, last: i64, every: i64, fill: &'static str },
    /// The selector's value, the time and the table.
    Selector(&'static str, usize),
    /// `_wstart` and `_wend` if there is a window, then the calls. HAVING wants more rows than `having`.
    Aggregates { calls: Vec<(&'static str, usize)>, window: Option<Window>, having: Option<usize> },
}

pub enum Window {
    Interval {
        length: i64,
        offset: i64,
        step: i64,
        fill: Option<&'static str>,
    },
    Session(i64),
    State,
    /// Opens where flow exceeds the number, and closes where heat is below -45.
    Event(i64),
    Count(usize, usize),
}

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

fn random_time(rng: &mut Rng) -> i64 {
    START + rng.i64(-20..SLOTS + 20) * SLOT_MS + pick(rng, &[0, 0, 1250, 777])
}

impl Condition {
    fn random(rng: &mut Rng) -> Self {
        let column = rng.usize(FLOW..=RACK);
        let value = |rng: &mut Rng| match random_value(column, rng.i64(0..SLOTS), rng) {
            Cell::Null => "west".into(),
            value => value,
        };
        match rng.u8(..12) {
            0 => Self::IsNull(column),
            1 => Self::In(column, [value(rng), value(rng)]),
            2 => Self::StartsWith(pick(rng, &[NOTE, SITE]), pick(rng, &["north", "r", "s"])),
            3 | 4 => Self::Not(Box::new(Self::random(rng))),
            5 | 6 => Self::Or(Box::new([Self::random(rng), Self::random(rng)])),
            7 => Self::Compare(TIME, pick(rng, &["<", ">=", ">"]), random_time(rng).into()),
            _ => Self::Compare(column, pick(rng, &["<", "<=", "=", "<>", ">=", ">"]), value(rng)),
        }
    }
}

impl Window {
    fn random(rng: &mut Rng, can_fill: bool) -> Self {
        match rng.u8(..10) {
            0 => Self::Session(pick(rng, &[3_000, 10_000, 45_000])),
            1 => Self::State,
            2 => Self::Event(rng.i64(0..120)),
            3 => {
                let (rows, step) = pick(rng, &[(7, 7), (500, 200), (5000, 5000)]);
                Self::Count(rows, step)
            }
            _ => {
                let length = pick(rng, &[1, 7, 20, 60, 180]) * 60_000;
                let (offset, step) =
                    (pick(rng, &[0, 0, 15_000]), pick(rng, &[length, length, length, length / 2, length * 2 / 3]));
                let fill = pick(rng, &["NULL", "NULL_F", "VALUE", "PREV", "NEXT", "LINEAR"]);
                Self::Interval { length, offset, step, fill: (can_fill && rng.bool()).then_some(fill) }
            }
        }
    }
}

impl Shape {
    fn random(rng: &mut Rng, has_range: bool) -> Self {
        let number = pick(rng, &[FLOW, HEAT]);
        match rng.u8(..20) {
            0..=2 => Self::Rows([number, rng.usize(NOTE..=RACK)]),
            3 => Self::Distinct,
            4 => Self::Series(pick(rng, &["diff", "csum", "mavg"]), number),
            5 => {
                let (first, every) = (random_time(rng), pick(rng, &[5_000, 61_000, 600_000]));
                let fill = pick(rng, &["NULL", "PREV", "NEXT", "NEAR", "LINEAR"]);
                Self::Interp { first, last: first + rng.i64(0..30) * every, every, fill }
            }
            6 | 7 => {
                Self::Selector(pick(rng, &["min", "max", "first", "last", "last_row", "top", "tail", "unique"]), number)
            }
            _ => {
                let functions: &[&str] = match rng.u8(..6) {
                    0 | 1 => &["count", "sum", "avg", "min", "max", "spread"],
                    2 => &["last", "last_row"],
                    _ => &[
                        "count",
                        "sum",
                        "avg",
                        "max",
                        "first",
                        "last",
                        "last_row",
                        "stddev",
                        "percentile",
                        "hyperloglog",
                        "twa",
                    ],
                };
                let calls =
                    (0..rng.usize(1..4)).map(|_| (pick(rng, functions), pick(rng, &[FLOW, HEAT, GEAR]))).collect();
                let window = (rng.u8(..3) > 0).then(|| Window::random(rng, has_range));
                let is_filled = matches!(window, Some(Window::Interval { fill: Some(_), .. }));
                Self::Aggregates { calls, window, having: (!is_filled && rng.u8(..6) == 0).then(|| rng.usize(..30)) }
            }
        }
    }
}

impl Query {
    pub fn random(rng: &mut Rng) -> Self {
        let times = [random_time(rng), random_time(rng)];
        let range = rng.bool().then_some((times[0].min(times[1]), times[0].max(times[1]) + 1));
        let shape = Shape::random(rng, range.is_some());
        let keys = pick(rng, &[&[][..], &[], &[], &[TABLE], &[TABLE], &[SITE], &[SITE, RACK], &[NOTE], &[TABLE, GEAR]])
            .to_vec();
        // Result columns, after the keys, that tell a partition's rows apart.
        let distinguishing = match &shape {
            Shape::Distinct if keys.is_empty() => return Self::random(rng),
            Shape::Distinct | Shape::Aggregates { window: None, .. } => vec![],
            Shape::Rows(_) if rng.bool() => vec![1, 0],
            Shape::Selector(..) => vec![1],
            _ => vec![0],
        };
        let mut order: Vec<usize> = distinguishing.into_iter().map(|column| keys.len() + column).collect();
        order.splice(if rng.bool() { 0..0 } else { order.len()..order.len() }, 0..keys.len());
        order.truncate(if rng.bool() { 0 } else { usize::MAX });
        // Without ORDER BY, LIMIT has one right answer only where each partition's rows have an order.
        let has_own_order = match shape {
            Shape::Rows(_) => !keys.is_empty(),
            Shape::Distinct | Shape::Selector(..) => false,
            _ => true,
        };
        let limit = ((has_own_order || !order.is_empty()) && rng.bool())
            .then(|| (pick(rng, &[0, 0, 0, 2]), pick(rng, &[1, 5, 300])));
        let mut conditions: Vec<_> = (0..pick(rng, &[0, 0, 1, 1, 2])).map(|_| Condition::random(rng)).collect();
        if matches!(shape, Shape::Aggregates { window: Some(Window::Interval { fill: Some(_), .. }), .. }) {
            conditions.retain(|condition| !condition.to_string().contains("ts "));
        }
        let (table, is_nested) = ((rng.u8(..5) == 0).then(|| rng.usize(..TABLES)), rng.u8(..8) == 0);
        Self {
            table,
            is_nested,
            range,
            conditions,
            keys,
            shape,
            order: order.into_iter().map(|column| (column, rng.bool())).collect(),
            limit,
        }
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, sql: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Compare(column, op, value) => write!(sql, "{} {op} {value}", NAMES[*column]),
            Self::In(column, [one, other]) => write!(sql, "{} IN ({one}, {other})", NAMES[*column]),
            Self::StartsWith(column, prefix) => write!(sql, "{} LIKE '{prefix}%'", NAMES[*column]),
            Self::IsNull(column) => write!(sql, "{} IS NULL", NAMES[*column]),
            Self::Not(condition) => write!(sql, "NOT ({condition})"),
            Self::Or(either) => write!(sql, "({} OR {})", either[0], either[1]),
        }
    }
}

fn call(function: &str, column: usize) -> String {
    let parameter = match function {
        "percentile" => ", 30",
        "top" | "tail" | "mavg" => ", 3",
        _ => "",
    };
    format!("{function}({}{parameter})", NAMES[column])
}

impl fmt::Display for Query {
    fn fmt(&self, sql: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |&column: &usize| NAMES[column].to_owned();
        let keys: Vec<String> = self.keys.iter().map(name).collect();
        let own = match &self.shape {
            Shape::Rows([one, other]) => [TIME, *one, *other].iter().map(name).collect(),
            Shape::Distinct => vec![],
            Shape::Series(function, column) => vec![name(&TIME), call(function, *column)],
            Shape::Interp { .. } => vec!["_irowts".to_owned(), call("interp", HEAT)],
            Shape::Selector(function, column) => vec![call(function, *column), name(&TIME), name(&TABLE)],
            Shape::Aggregates { calls, window, .. } => {
                let edges = window.iter().map(|_| "_wstart, _wend".to_owned());
                edges.chain(calls.iter().map(|&(function, column)| call(function, column))).collect()
            }
        };
        let is_distinct = matches!(self.shape, Shape::Distinct);
        let mut source = self.table.map_or("pumps".to_owned(), |table| format!("p{table}"));
        if self.is_nested {
            source = format!("(SELECT {} FROM {source} LIMIT 1000000)", NAMES.join(", "));
        }
        write!(
            sql,
            "SELECT {}{} FROM {source}",
            if is_distinct { "DISTINCT " } else { "" },
            [keys.clone(), own].concat().join(", ")
        )?;
        let range = self.range.map(|(first, past)| format!("ts >= {first} AND ts < {past}"));
        let conditions: Vec<String> =
            range.into_iter().chain(self.conditions.iter().map(Condition::to_string)).collect();
        clause(sql, "WHERE", &conditions, " AND ")?;
        clause(sql, "PARTITION BY", if is_distinct { &[] } else { &keys }, ", ")?;
        match &self.shape {
            Shape::Interp { first, last, every, fill } => {
                write!(sql, " RANGE({first}, {last}) EVERY({every}a) FILL({fill})")?
            }
            Shape::Aggregates { calls, window, having } => {
                window.iter().try_for_each(|window| write_window(sql, window, calls.len()))?;
                having.iter().try_for_each(|rows| write!(sql, " HAVING count(*) > {rows}"))?;
            }
            _ => {}
        }
        let order = self
            .order
            .iter()
            .map(|&(column, descends)| format!("{}{}", column + 1, if descends { " DESC" } else { "" }));
        clause(sql, "ORDER BY", &order.collect::<Vec<_>>(), ", ")?;
        self.limit.iter().try_for_each(|(offset, count)| write!(sql, " LIMIT {count} OFFSET {offset}"))
    }
}

fn clause(sql: &mut fmt::Formatter<'_>, keyword: &str, parts: &[String], separator: &str) -> fmt::Result {
    if parts.is_empty() { Ok(()) } else { write!(sql, " {keyword} {}", parts.join(separator)) }
}

fn write_window(sql: &mut fmt::Formatter<'_>, window: &Window, calls: usize) -> fmt::Result {
    match window {
        Window::Interval { length, offset, step, fill } => {
            write!(sql, " INTERVAL({length}a, {offset}a) SLIDING({step}a)")?;
            let constants = if *fill == Some("VALUE") { ", -1".repeat(calls) } else { String::new() };
            fill.iter().try_for_each(|fill| write!(sql, " FILL({fill}{constants})"))
        }
        Window::Session(gap) => write!(sql, " SESSION(ts, {gap}a)"),
        Window::State => write!(sql, " STATE_WINDOW(gear)"),
        Window::Event(flow) => write!(sql, " EVENT_WINDOW START WITH flow > {flow} END WITH heat < -45"),
        Window::Count(rows, step) => write!(sql, " COUNT_WINDOW({rows}, {step})"),
    }
}
