//! Random expressions over awkward values of every type.

use tidemill_core::testing::{Rng, seeded_rng};
use tidemill_core::{Batch, DataType, Result, Value};

use super::{Binder, Expr, scalar_function_names};
use crate::ast::ExprKind;
use crate::parser::Parser;

/// Each column's type, and the values that it takes beside NULL.
const COLUMNS: [(&str, &[&str]); 13] = [
    ("BOOL", &["true", "false"]),
    ("TINYINT", &["-128", "0", "1", "3", "127"]),
    ("BIGINT", &["-9223372036854775808", "-1", "2", "256", "9223372036854775807"]),
    ("BIGINT UNSIGNED", &["0", "3", "18446744073709551615"]),
    ("FLOAT", &["0", "2.5", "-3e38"]),
    ("DOUBLE", &["-0.5", "3", "1e-300", "1.7e308"]),
    ("TIMESTAMP", &["-9223372036854775808", "0", "1711846800000", "253402300799999", "9223372036854775807"]),
    ("DECIMAL(5,2)", &["-999.99", "0", "2.5", "3"]),
    ("DECIMAL(38,0)", &["-1", "3", "'99999999999999999999999999999999999999'"]),
    ("VARCHAR(20)", &["''", "'3'", "'a,%b'", "'2024-03-31 02:30'", "'YYYY Mon DDD'", "'+08'", "'POINT(1 1)'"]),
    ("NCHAR(4)", &["'潮汐'", "' 2.5'", "'('"]),
    ("JSON", &[r#"'{"a":3,"b":"3"}'"#, r#"'{"a":true}'"#]),
    ("GEOMETRY(200)", &["'POINT(1 1)'", "'POLYGON((0 0, 4 0, 0 4, 0 0))'", "'LINESTRING EMPTY'"]),
];

fn bind(sql: &str, column: impl Fn(usize) -> Expr) -> Result<Expr> {
    let tree = Parser::at(sql, 0).expr()?;
    Binder::standalone(sql).bind(&tree, &mut |node| match &node.kind {
        ExprKind::Column(name) => Ok(Some(column(name.name[1..].parse().unwrap()))),
        _ => Ok(None),
    })
}

/// Replaces each column by a constant, and folds what then can be.
fn substitute(expr: &mut Expr, constant: &impl Fn(usize, DataType) -> Expr) {
    if let Some(position) = expr.as_column() {
        *expr = constant(position, expr.data_type);
        return;
    }
    expr.args.iter_mut().for_each(|arg| substitute(arg, constant));
    // What fails here fails again if it is evaluated.
    expr.fold().ok();
}

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn random_batch(rng: &mut Rng) -> (Batch, Vec<DataType>) {
    let mut cell = |(data_type, values): (&str, &[&str])| {
        let value = if rng.u8(..6) == 0 { "NULL" } else { pick(rng, values) };
        bind(&format!("CAST({value} AS {data_type})"), |_| unreachable!()).unwrap()
    };
    let types: Vec<_> = COLUMNS.iter().map(|&column| cell(column).data_type).collect();
    let mut batch = Batch::empty(types.clone());
    for _ in 0..12 {
        batch.push_row(&COLUMNS.map(|column| cell(column).as_constant().unwrap().clone()));
    }
    (batch, types)
}

fn random_expression(rng: &mut Rng, functions: &[&str], depth: usize) -> String {
    let (column, choice) = (rng.usize(..COLUMNS.len()), if depth == 0 { rng.u8(..3) } else { rng.u8(..14) });
    let template = match choice {
        0 | 1 => return format!("c{column}"),
        2 => return pick(rng, if column == 0 { &["NULL", "1d", "c11->'a'"] } else { COLUMNS[column].1 }).to_owned(),
        3 | 4 => format!("(? {} ?)", pick(rng, &["+", "-", "*", "/", "%", "&", "=", "<>", "<", ">=", "AND", "OR"])),
        5 => format!("CAST(? AS {})", COLUMNS[column].0),
        6 => pick(rng, &["(- ?)", "(NOT ?)", "(? IS NULL)", "(? + 1n)", "(? LIKE ?)", "(? MATCH ?)"]).to_owned(),
        7 => pick(rng, &["(? IN (?, ?))", "(? BETWEEN ? AND ?)", "CASE WHEN ? THEN ? ELSE ? END"]).to_owned(),
        _ => format!("{}({})", pick(rng, functions), vec!["?"; rng.usize(1..5).min(rng.usize(1..5))].join(", ")),
    };
    let mut parts = template.split('?');
    let first = parts.next().unwrap().to_owned();
    parts.fold(first, |sql, part| sql + &random_expression(rng, functions, depth - 1) + part)
}

#[test]
fn a_batch_gives_what_each_of_its_rows_gives_as_constants() {
    let (mut rng, mut compared) = (seeded_rng(), 0);
    let mut functions: Vec<_> = scalar_function_names().filter(|&name| name != "rand").collect();
    functions.sort_unstable();
    for _ in 0..20 {
        let (batch, types) = random_batch(&mut rng);
        for _ in 0..600 {
            let sql = random_expression(&mut rng, &functions, 2);
            let Ok(expr) = bind(&sql, |position| Expr::column(position, types[position])) else { continue };
            let Ok(column) = expr.evaluate(&batch) else { continue };
            assert_eq!((column.len(), column.physical()), (batch.rows, expr.data_type.physical()), "{sql}");
            for row in 0..batch.rows {
                let mut alone = expr.clone();
                substitute(&mut alone, &|position, kind| Expr::constant(batch.columns[position].value(row), kind));
                if let Ok(alone) = alone.evaluate(&Batch::new(Vec::new(), 1)) {
                    assert_eq!(alone.value(0), column.value(row), "{sql} over {:?}", batch.row(row));
                    compared += 1;
                }
            }
        }
    }
    assert!(compared > 30_000, "only {compared} rows were compared");
}

#[test]
fn a_constant_compares_as_a_column_of_the_same_value_does() {
    let (batch, types) = random_batch(&mut seeded_rng());
    let exact = [0, 1, 2, 3, 6, 7, 8];
    for (left, right) in exact.into_iter().flat_map(|left| exact.map(|right| (left, right))) {
        for op in ["=", "<", ">=", "IN"] {
            let sql = format!("c{left} {op} (c{})", right + 100);
            let column = |position: usize| Expr::column(position % 100, types[position % 100]);
            let wanted = bind(&sql, column).unwrap().evaluate(&batch).unwrap().into_owned();
            for row in 0..batch.rows {
                let constant = Expr::constant(batch.columns[right].value(row), types[right]);
                let fitted = bind(&sql, |position| if position < 100 { column(position) } else { constant.clone() });
                let found = fitted.unwrap().evaluate(&batch).unwrap().value(row);
                assert_eq!(found, wanted.value(row), "{sql} over {:?}", batch.row(row));
            }
        }
    }
}

#[test]
fn a_time_range_holds_every_row_that_passes_and_when_exact_no_other() {
    let mut rng = seeded_rng();
    let mut batch = Batch::empty([DataType::Timestamp]);
    (-2..12).for_each(|time| batch.push_row(&[Value::Int(time)]));
    let terms = ["c0 > ?", "? >= c0", "c0 = ?", "c0 <> ?", "c0 < ?.5", "c0 IN (?, NULL)", "NOT c0 <= ?", "c0 % 2 = ?"];
    for _ in 0..1000 {
        let mut term = || pick(&mut rng, &terms).replace('?', &rng.u8(..10).to_string());
        let parts = [term(), term(), term()];
        let sql = parts
            .into_iter()
            .reduce(|sql, term| format!("({sql}) {} {term}", pick(&mut rng, &["AND", "AND", "OR"])))
            .unwrap();
        let condition = bind(&sql, |_| Expr::column(0, DataType::Timestamp)).unwrap();
        let (range, is_exact) = condition.time_range(0);
        for (&time, passes) in batch.columns[0].ints().iter().zip(condition.mask(&batch).unwrap()) {
            assert!(range.contains(time) == passes || (!is_exact && !passes), "{sql} at {time}");
        }
    }
}

#[test]
fn the_reference_names_every_function() {
    let page = include_str!("../../../docs/sql/functions.md").to_lowercase();
    for name in scalar_function_names() {
        assert!(page.contains(&format!("`{name}(")) || page.contains(&format!("`{name}`")), "{name}");
    }
}
