//! Runs the examples of every page of the SQL reference.
//!
//! A `sql` fence holds statements, each ending a line with `;`. A `text` fence straight after it is the answer to the
//! last: a header and rows with cells between bars, or `error:` or `warning:` and a part of the message.

use std::path::Path;

use serde_json::Value;

use crate::support::{Server, SqlError, Table};

struct Example {
    line: usize,
    statements: Vec<String>,
    answer: Option<String>,
}

#[test]
fn every_example_gives_the_answer_shown() {
    let (server, mut failures, mut answers) = (Server::start(), Vec::new(), 0);
    for entry in std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/sql")).unwrap() {
        let path = entry.unwrap().path();
        server.sql("DROP DATABASE IF EXISTS demo");
        server.sql("CREATE DATABASE demo KEEP 36500");
        for example in examples(&std::fs::read_to_string(&path).unwrap()) {
            answers += usize::from(example.answer.is_some());
            for (position, sql) in example.statements.iter().enumerate() {
                let found = server.try_sql_in("demo", sql);
                let wanted = example.answer.as_deref().filter(|_| position + 1 == example.statements.len());
                if !wanted.map_or(found.as_ref().is_ok_and(|table| table.warnings.is_empty()), |wanted| {
                    agrees(wanted, &found)
                }) {
                    failures.push(format!("{}:{}: {sql}\n  found {found:?}", path.display(), example.line));
                }
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(answers > 30, "only {answers} answers were found");
}

fn examples(page: &str) -> Vec<Example> {
    let (mut examples, mut follows_example) = (Vec::<Example>::new(), false);
    let mut lines = (1..).zip(page.lines());
    while let Some((line, text)) = lines.next() {
        let Some(language) = text.strip_prefix("```") else {
            follows_example &= text.is_empty();
            continue;
        };
        let body: String =
            lines.by_ref().take_while(|(_, text)| *text != "```").map(|(_, text)| format!("{text}\n")).collect();
        if language == "sql" {
            let statements = body.split_terminator(";\n").map(|sql| sql.trim().to_owned()).collect();
            examples.push(Example { line, statements, answer: None });
        } else if language == "text" && follows_example {
            examples.last_mut().unwrap().answer = Some(body);
        }
        follows_example = language == "sql";
    }
    examples
}

fn agrees(wanted: &str, found: &Result<Table, SqlError>) -> bool {
    let table = match (wanted.split_once(": "), found) {
        (Some(("error", text)), Err(error)) => return error.message.contains(text.trim()),
        (Some(("warning", text)), Ok(table)) => {
            return table.warnings.iter().any(|warning| warning.contains(text.trim()));
        }
        (_, Err(_)) => return false,
        (_, Ok(table)) => table,
    };
    let lines: Vec<Vec<&str>> = wanted.lines().map(|line| line.split('|').map(str::trim).collect()).collect();
    let row_agrees = |(wanted, found): (&Vec<&str>, &Vec<Value>)| {
        wanted.len() == found.len()
            && wanted
                .iter()
                .zip(found)
                .zip(&table.columns)
                .all(|((wanted, found), (_, kind))| cell_agrees(wanted, found, kind))
    };
    table.columns.iter().map(|(name, _)| name.trim()).eq(lines[0].iter().copied())
        && lines.len() == 1 + table.rows.len()
        && lines[1..].iter().zip(&table.rows).all(row_agrees)
}

fn cell_agrees(wanted: &str, found: &Value, kind: &str) -> bool {
    match (found, kind) {
        (Value::Null, _) => wanted == "NULL",
        (Value::String(time), "TIMESTAMP") => time.replace('T', " ").trim_end_matches('Z') == wanted,
        (Value::String(text), _) => text.trim() == wanted,
        (Value::Number(number), "FLOAT" | "DOUBLE") => {
            wanted.parse().is_ok_and(|wanted: f64| (number.as_f64().unwrap() - wanted).abs() <= 1e-9 * wanted.abs())
        }
        _ => wanted.parse::<Value>().is_ok_and(|wanted| wanted == *found),
    }
}
