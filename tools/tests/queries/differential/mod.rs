//! Random queries over random data, answered by a naive evaluator and by the server: from memory, from files and from
//! both, with one vgroup and with five.

mod data;
mod query;
mod reference;

use serde_json::Value;
use tidemill_core::testing::{Rng, seeded_rng};

use self::data::{Cell, Fleet};
use self::query::Query;
use crate::support::Server;

const DATABASES: [(&str, u32); 2] = [("one", 1), ("five", 5)];
const QUERIES_PER_ROUND: usize = 120;

#[test]
fn the_server_agrees_with_a_naive_evaluator() {
    let (server, rng) = (Server::start(), &mut seeded_rng());
    let everywhere = |statements: Vec<String>| {
        for (database, _) in DATABASES {
            statements.iter().for_each(|statement| _ = server.sql_in(database, statement));
        }
    };
    let flush = || DATABASES.map(|(database, _)| server.sql(&format!("FLUSH DATABASE {database}")));
    for (database, vgroups) in DATABASES {
        server.sql(&format!(
            "CREATE DATABASE {database} VGROUPS {vgroups} KEEP 36500 DURATION 1h MINROWS 10 MAXROWS 200"
        ));
    }
    server.sql("ALTER DATABASE five CACHEMODEL 'both'");
    let mut fleet = Fleet::new();
    everywhere(fleet.definitions());
    everywhere(fleet.fill(rng));
    everywhere(fleet.disturb(rng));
    compare(&server, &fleet, rng, "memory");
    flush();
    compare(&server, &fleet, rng, "files");
    everywhere(fleet.disturb(rng));
    compare(&server, &fleet, rng, "files and memory");
    flush();
    server.sql("CREATE QNODE ON DNODE 1");
    compare(&server, &fleet, rng, "overlapping files, through a qnode");
}

fn compare(server: &Server, fleet: &Fleet, rng: &mut Rng, place: &str) {
    let (rows, mut answered) = (fleet.rows(), 0);
    for _ in 0..QUERIES_PER_ROUND {
        let query = Query::random(rng);
        let (sql, mut wanted) = (query.to_string(), reference::answer(&query, &rows));
        answered += usize::from(!wanted.is_empty());
        for (database, _) in DATABASES {
            let mut found: Vec<Vec<Cell>> =
                elements(&server.sql_in(database, &sql)).map(|row| elements(row).map(cell).collect()).collect();
            if query.order.is_empty() {
                [&mut found, &mut wanted].into_iter().for_each(|rows| rows.sort_by_cached_key(|row| rounded(row)));
            }
            let differs = |row: &usize| match (found.get(*row), wanted.get(*row)) {
                (Some(found), Some(wanted)) => {
                    found.len() != wanted.len() || !found.iter().zip(wanted).all(|(it, other)| it.is_near(other))
                }
                _ => true,
            };
            if let Some(row) = (0..found.len().max(wanted.len())).find(differs) {
                let (counts, rows) = ((found.len(), wanted.len()), (found.get(row), wanted.get(row)));
                panic!("{sql}\nin `{database}`, from {place}; found and wanted: {counts:?} rows, row {row} {rows:?}");
            }
        }
    }
    assert!(answered > QUERIES_PER_ROUND / 2, "most queries should have rows");
}

fn elements(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().expect("rows are arrays").iter()
}

fn cell(value: &Value) -> Cell {
    match value {
        Value::Null => Cell::Null,
        Value::Bool(value) => Cell::Number(f64::from(*value)),
        Value::String(text) => {
            text.parse().map_or_else(|_| Cell::Text(text.clone()), |time: jiff::Timestamp| time.as_millisecond().into())
        }
        number => Cell::Number(number.as_f64().expect("a cell is a scalar")),
    }
}

/// Sorts alike whatever the order in which floats were added.
fn rounded(row: &[Cell]) -> Vec<Cell> {
    row.iter()
        .map(|cell| cell.number().map_or_else(|| cell.clone(), |value| Cell::Number((value * 1024.0 + 0.123).floor())))
        .collect()
}
