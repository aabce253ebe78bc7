//! Answers a query in the plainest way there is: row by row, over all the rows.

use std::collections::{BTreeMap, BTreeSet};

use super::data::{Cell, FLOW, GEAR, HEAT, Row, TABLE, TABLES, TIME, identity};
use super::query::{Condition, Query, Shape, Window};

type Rows<'a> = [&'a Row];

fn time(row: &Row) -> i64 {
    row[TIME].number().expect("a row has a time") as i64
}

/// `rows` are in time order.
pub fn answer(query: &Query, rows: &[Row]) -> Vec<Row> {
    let mut results = Vec::new();
    for (key, rows) in partitions(query, rows) {
        let own = partition_result(query, &rows);
        let own = if query.order.is_empty() { limited(query, own) } else { own };
        results.extend(own.into_iter().map(|row| [key.clone(), row].concat()));
    }
    if query.order.is_empty() {
        return results;
    }
    results.sort_by(|left, right| {
        let mut orders = query.order.iter().map(|&(column, descends)| {
            if descends { right[column].cmp(&left[column]) } else { left[column].cmp(&right[column]) }
        });
        orders.find(|order| order.is_ne()).unwrap_or(std::cmp::Ordering::Equal)
    });
    limited(query, results)
}

fn limited(query: &Query, rows: Vec<Row>) -> Vec<Row> {
    let (offset, count) = query.limit.unwrap_or((0, usize::MAX));
    rows.into_iter().skip(offset).take(count).collect()
}

fn partitions<'a>(query: &Query, rows: &'a [Row]) -> BTreeMap<Row, Vec<&'a Row>> {
    let key = |row: &Row| query.keys.iter().map(|&column| row[column].clone()).collect();
    let is_read = |row: &Row| query.table.is_none_or(|table| row[TABLE] == identity(table)[0]);
    let mut partitions = BTreeMap::<Row, Vec<&Row>>::new();
    if query.keys.is_empty() {
        partitions.insert(Vec::new(), Vec::new());
    }
    for row in rows
        .iter()
        .filter(|row| is_read(row) && query.range.is_none_or(|(first, past)| (first..past).contains(&time(row))))
    {
        if query.conditions.iter().all(|condition| holds(condition, row) == Some(true)) {
            partitions.entry(key(row)).or_default().push(row);
        }
    }
    // Tables that pass the conditions on tags make groups even without rows.
    let keeps_tables = match &query.shape {
        Shape::Aggregates { calls, window: None, .. } => calls.iter().all(|&(function, _)| function != "twa"),
        Shape::Distinct => {
            query.keys.contains(&TABLE) && query.range.is_none() && query.conditions.iter().all(is_on_tags)
        }
        _ => false,
    };
    if keeps_tables && !query.is_nested && query.keys.iter().all(|&key| key >= TABLE) {
        for table in
            (0..TABLES).map(|table| [&vec![Cell::Null; TABLE], identity(table).as_slice()].concat()).filter(is_read)
        {
            if query
                .conditions
                .iter()
                .filter(|it| is_on_tags(it))
                .all(|condition| holds(condition, &table) == Some(true))
            {
                partitions.entry(key(&table)).or_default();
            }
        }
    }
    partitions
}

fn is_on_tags(condition: &Condition) -> bool {
    match condition {
        Condition::Compare(column, ..)
        | Condition::In(column, _)
        | Condition::StartsWith(column, _)
        | Condition::IsNull(column) => *column >= TABLE,
        Condition::Not(condition) => is_on_tags(condition),
        Condition::Or(either) => either.iter().all(is_on_tags),
    }
}

/// `None` is unknown.
fn holds(condition: &Condition, row: &Row) -> Option<bool> {
    let known = |column: &usize| Some(&row[*column]).filter(|&cell| *cell != Cell::Null);
    match condition {
        Condition::Compare(column, op, value) => {
            Some(op.contains(['<', '=', '>'][(known(column)?.cmp(value) as isize + 1) as usize]))
        }
        Condition::In(column, values) => Some(values.contains(known(column)?)),
        Condition::StartsWith(column, prefix) => {
            Some(matches!(known(column)?, Cell::Text(text) if text.starts_with(prefix)))
        }
        Condition::IsNull(column) => Some(known(column).is_none()),
        Condition::Not(condition) => holds(condition, row).map(|holds| !holds),
        Condition::Or(either) => match (holds(&either[0], row), holds(&either[1], row)) {
            (Some(true), _) | (_, Some(true)) => Some(true),
            (one, other) => one.and(other),
        },
    }
}

fn partition_result(query: &Query, rows: &Rows) -> Vec<Row> {
    match &query.shape {
        Shape::Rows([one, other]) => {
            rows.iter().map(|row| [TIME, *one, *other].map(|column| row[column].clone()).into()).collect()
        }
        Shape::Distinct => vec![Vec::new()],
        Shape::Series(function, column) => series(function, *column, rows),
        &Shape::Interp { first, last, every, fill } => (first..=last)
            .step_by(every as usize)
            .filter_map(|at| Some(vec![at.into(), interp(at, fill, rows)?]))
            .collect(),
        Shape::Selector(function, column) => {
            let shows_keys = !query.keys.is_empty() || (query.table.is_some() && !query.is_nested);
            let mut chosen: Vec<Row> = select(function, *column, rows)
                .iter()
                .map(|row| [*column, TIME, TABLE].map(|it| row[it].clone()).into())
                .collect();
            if chosen.is_empty()
                && !rows.is_empty()
                && (["min", "max"].contains(function) || (shows_keys && *function != "top"))
            {
                let is_table_known = query.keys.contains(&TABLE) || (query.table.is_some() && !query.is_nested);
                chosen.push(vec![
                    Cell::Null,
                    Cell::Null,
                    if is_table_known { rows[0][TABLE].clone() } else { Cell::Null },
                ]);
            }
            chosen
        }
        Shape::Aggregates { calls, window: None, having } => {
            let counts =
                having.is_some() || calls.iter().any(|(function, _)| ["count", "hyperloglog"].contains(function));
            let results: Row =
                calls.iter().map(|&(function, column)| aggregate(function, column, rows, None)).collect();
            let is_nothing = calls
                .iter()
                .zip(&results)
                .all(|((function, _), result)| ["first", "last"].contains(function) && *result == Cell::Null);
            let is_shown = counts || !(rows.is_empty() || (is_nothing && query.keys.is_empty()));
            Vec::from_iter((is_shown && having.is_none_or(|least| rows.len() > least)).then_some(results))
        }
        Shape::Aggregates { calls, window: Some(window), having } => {
            let result = |(start, end, own): (i64, i64, &Rows)| {
                let around = matches!(window, Window::Interval { .. }).then_some((start, end, rows));
                let results = calls.iter().map(|&(function, column)| aggregate(function, column, own, around));
                [start.into(), end.into()].into_iter().chain(results).collect()
            };
            let windows = cut(window, rows).into_iter().filter(|(.., own)| own.len() > having.unwrap_or(0));
            fill(query, window, calls, windows.map(result).collect())
        }
    }
}

/// The rows in which a column is not NULL, with its value.
fn samples<'a>(column: usize, rows: &Rows<'a>) -> Vec<(&'a Row, f64)> {
    rows.iter().filter_map(|row| Some((*row, row[column].number()?))).collect()
}

fn series(function: &str, column: usize, rows: &Rows) -> Vec<Row> {
    let (mut seen, mut results) = (Vec::<f64>::new(), Vec::new());
    for (position, row) in rows.iter().enumerate() {
        let (value, previous) = (row[column].number(), seen.last().copied());
        seen.extend(value);
        let result = match function {
            "diff" if position > 0 => value.zip(previous).map(|(value, previous)| value - previous),
            "csum" if value.is_some() => {
                Some(results.last().and_then(|last: &Row| last[1].number()).unwrap_or(0.0) + seen[seen.len() - 1])
            }
            "mavg" if value.is_some() && seen.len() >= 3 => Some(seen[seen.len() - 3..].iter().sum::<f64>() / 3.0),
            _ => continue,
        };
        results.push(vec![row[TIME].clone(), result.into()]);
    }
    results
}

fn line((start, low): (i64, f64), (end, high): (i64, f64), at: i64) -> f64 {
    if start == end { low } else { low + (high - low) * (at - start) as f64 / (end - start) as f64 }
}

fn interp(at: i64, fill: &str, rows: &Rows) -> Option<Cell> {
    let (before, after) = (rows.iter().rfind(|row| time(row) <= at), rows.iter().find(|row| time(row) >= at));
    let point = |row: &Row| Some((time(row), row[HEAT].number()?));
    Some(match fill {
        "NULL" => {
            rows.first().map(|_| after.filter(|row| time(row) == at).map_or(Cell::Null, |row| row[HEAT].clone()))?
        }
        "PREV" => before?[HEAT].clone(),
        "NEXT" => after?[HEAT].clone(),
        "NEAR" => before.into_iter().chain(after).min_by_key(|row| time(row).abs_diff(at))?[HEAT].clone(),
        _ => point(before?).zip(point(after?)).map(|(before, after)| line(before, after, at)).into(),
    })
}

/// Of equal values the earliest is chosen.
fn select<'a>(function: &str, column: usize, rows: &Rows<'a>) -> Vec<&'a Row> {
    let mut valued: Vec<&Row> = samples(column, rows).into_iter().map(|(row, _)| row).collect();
    match function {
        "min" => valued.sort_by_key(|row| &row[column]),
        "max" | "top" => valued.sort_by_key(|row| std::cmp::Reverse(&row[column])),
        "last" => valued.reverse(),
        "last_row" | "tail" => valued = rows.iter().rev().copied().collect(),
        "unique" => {
            let mut seen = BTreeSet::new();
            return rows.iter().copied().filter(|row| seen.insert(&row[column])).collect();
        }
        _ => {}
    }
    valued.into_iter().take(if ["top", "tail"].contains(&function) { 3 } else { 1 }).collect()
}

/// `around` is an interval's start and end, and all rows of its partition.
fn aggregate(function: &str, column: usize, rows: &Rows, around: Option<(i64, i64, &Rows)>) -> Cell {
    let mut values: Vec<f64> = rows.iter().filter_map(|row| row[column].number()).collect();
    values.sort_by(f64::total_cmp);
    let (count, sum) = (values.len() as f64, values.iter().sum::<f64>());
    Cell::Number(match function {
        "count" => count,
        "hyperloglog" => values.chunk_by(f64::eq).count() as f64,
        "min" | "max" | "first" | "last" | "last_row" => {
            return select(function, column, rows).first().map_or(Cell::Null, |row| row[column].clone());
        }
        _ if values.is_empty() => return Cell::Null,
        "sum" => sum,
        "avg" => sum / count,
        "spread" => values[values.len() - 1] - values[0],
        "stddev" => (values.iter().map(|value| (value - sum / count).powi(2)).sum::<f64>() / count).sqrt(),
        "percentile" => {
            let rank = 0.3 * (count - 1.0);
            values[rank as usize] + (values[rank.ceil() as usize] - values[rank as usize]) * rank.fract()
        }
        _ => time_weighted_mean(column, rows, around),
    })
}

fn time_weighted_mean(column: usize, rows: &Rows, around: Option<(i64, i64, &Rows)>) -> f64 {
    let point = |row: &&Row| Some((time(row), row[column].number()?));
    let mut points: Vec<(i64, f64)> = rows.iter().filter_map(point).collect();
    if let Some((start, end, all)) = around {
        let (first, last, outside) =
            (points[0], points[points.len() - 1], |edge| all.partition_point(|row| time(row) < edge));
        points.splice(
            0..0,
            all[..outside(start)].iter().rev().find_map(point).map(|before| (start, line(before, first, start))),
        );
        points.extend(all[outside(end)..].iter().find_map(point).map(|after| (end - 1, line(last, after, end - 1))));
    }
    let area: f64 = points.windows(2).map(|pair| (pair[0].1 + pair[1].1) / 2.0 * (pair[1].0 - pair[0].0) as f64).sum();
    let ticks = points[points.len() - 1].0 - points[0].0;
    if ticks == 0 { points[0].1 } else { area / ticks as f64 }
}

/// The starts of the intervals that overlap a closed range.
fn starts(window: &Window, first: i64, last: i64) -> Vec<i64> {
    let &Window::Interval { length, offset, step, .. } = window else { return Vec::new() };
    let all = ((first - length - offset) / step..=last / step).map(|number| number * step + offset);
    all.filter(|&start| start <= last && start + length > first).collect()
}

/// Each window's start, end and rows.
fn cut<'a>(window: &Window, rows: &'a Rows<'a>) -> Vec<(i64, i64, &'a Rows<'a>)> {
    let (Some(first), Some(last)) = (rows.first(), rows.last()) else { return Vec::new() };
    let mut parts: Vec<&Rows> = Vec::new();
    match *window {
        Window::Interval { length, .. } => {
            let before = |edge: i64| rows.partition_point(|row| time(row) < edge);
            let part = |start| (start, start + length, &rows[before(start)..before(start + length)]);
            return starts(window, time(first), time(last)).into_iter().map(part).collect();
        }
        Window::Session(gap) => parts.extend(rows.chunk_by(|row, next| time(next) - time(row) <= gap)),
        Window::State => {
            let known: Vec<usize> = (0..rows.len()).filter(|&row| rows[row][GEAR] != Cell::Null).collect();
            let runs = known.chunk_by(|&row, &next| rows[row][GEAR] == rows[next][GEAR]);
            parts.extend(runs.map(|run| &rows[run[0]..=run[run.len() - 1]]));
        }
        Window::Event(flow) => {
            let mut rest = rows;
            while let Some(start) = rest.iter().position(|row| row[FLOW] > flow.into())
                && let Some(end) =
                    rest[start..].iter().position(|row| row[HEAT].number().is_some_and(|heat| heat < -45.0))
            {
                parts.push(&rest[start..=start + end]);
                rest = &rest[start + end + 1..];
            }
        }
        Window::Count(size, step) => {
            parts.extend((0..rows.len()).step_by(step).map(|start| &rows[start..rows.len().min(start + size)]))
        }
    }
    parts.into_iter().map(|part| (time(part[0]), time(part[part.len() - 1]), part)).collect()
}

fn fill(query: &Query, window: &Window, calls: &[(&str, usize)], known: Vec<Row>) -> Vec<Row> {
    let (&Window::Interval { length, fill: Some(mode), .. }, Some((first, past))) = (window, query.range) else {
        return known;
    };
    if known.is_empty() && mode != "NULL_F" {
        return known;
    }
    let filled = |start: i64| {
        let (before, after) = (
            &known[..known.partition_point(|row| time(row) <= start)],
            &known[known.partition_point(|row| time(row) < start)..],
        );
        let value = |(position, &(function, column)): (usize, &(&str, usize))| {
            let point = |row: &Row| Some((time(row), row[2 + position].number()?));
            let own = after.first().and_then(point).filter(|&(at, _)| at == start).map(|(_, value)| value);
            let keeps_type = ["sum", "min", "max", "first", "last", "last_row"].contains(&function);
            let is_whole = ["count", "hyperloglog"].contains(&function) || (keeps_type && column != HEAT);
            Cell::from(match mode {
                "VALUE" => own.or(Some(-1.0)),
                "PREV" => before.iter().rev().find_map(point).map(|(_, value)| value),
                "NEXT" => after.iter().find_map(point).map(|(_, value)| value),
                "LINEAR" => before.last().and_then(point).zip(after.first().and_then(point)).map(|(before, after)| {
                    if is_whole { line(before, after, start).trunc() } else { line(before, after, start) }
                }),
                _ => own,
            })
        };
        [start.into(), (start + length).into()].into_iter().chain(calls.iter().enumerate().map(value)).collect()
    };
    starts(window, first, past - 1).into_iter().map(filled).collect()
}
