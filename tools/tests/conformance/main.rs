//! Replays the scripts in `scripts/` over REST, and compares the answers with those recorded from TDengine.

mod script;
#[path = "../support/mod.rs"]
pub mod support;

use std::fs;
use std::path::{Path, PathBuf};

use script::{Action, Answer, Step};
use support::{Cluster, Server, SqlError};

#[test]
fn answers_from_memory_conform() {
    replay_scripts(&[Server::start()], false);
}

#[test]
fn answers_from_files_conform() {
    replay_scripts(&[Server::start()], true);
}

#[test]
fn answers_from_three_nodes_conform() {
    replay_scripts(&Cluster::start(), false);
}

/// The scripts that `TIDEMILL_SCRIPTS` picks, else all.
fn scripts() -> Vec<PathBuf> {
    let picks = std::env::var("TIDEMILL_SCRIPTS").unwrap_or_default();
    let picks: Vec<_> = picks.split(',').collect();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/conformance/scripts");
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| name(path).ends_with(".sql") && picks.iter().any(|pick| name(path).contains(pick)));
    assert!(paths.len() >= picks.len(), "one of {picks:?} names no script");
    paths.sort();
    paths
}

fn name(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

/// Each step goes to the next node in turn. Each node holds a replica.
fn replay_scripts(nodes: &[Server], flush: bool) {
    let (replicas, mut nodes, mut failures) = (nodes.len(), nodes.iter().cycle(), 0);
    for path in scripts() {
        // One recorded answer shows the number of replicas.
        let text = fs::read_to_string(&path)
            .unwrap()
            .replace(r#""last_row", 1, "ready""#, &format!(r#""last_row", {replicas}, "ready""#));
        for step in script::parse(&text) {
            let server = nodes.next().unwrap();
            let found = perform(server, &step, replicas);
            if !step.answer.is_met_by(&found, step.action != Action::Sql { ordered: false }) {
                println!("{}:{}: {}\n  wanted {}\n  found  {found}", name(&path), step.line, step.text, step.answer);
                failures += 1;
            }
            if flush && found == Answer::Ok {
                // A script may have dropped its database.
                let flushed = server.try_sql("FLUSH DATABASE t");
                assert!(matches!(flushed, Ok(_) | Err(SqlError { code: 0x0388, .. })), "{flushed:?}");
            }
        }
    }
    assert_eq!(failures, 0, "steps gave other answers than TDengine");
}

fn perform(server: &Server, step: &Step, replicas: usize) -> Answer {
    match step.action {
        Action::StartAfresh => {
            server.sql("DROP DATABASE IF EXISTS t");
            server.sql(&format!("CREATE DATABASE t {} REPLICA {replicas}", step.text));
            Answer::Ok
        }
        Action::WriteLine => match server.try_write("t", step.text) {
            reply if reply.status == 204 => Answer::Ok,
            reply => Answer::Error { code: None, message: reply.text() },
        },
        Action::Sql { .. } => match server.try_sql_in("t", step.text) {
            Err(SqlError { code, message }) => Answer::Error { code: Some(code), message },
            Ok(table) if table.columns[0].0 == "affected_rows" => Answer::Ok,
            Ok(table) => Answer::Rows { columns: table.columns, rows: table.rows },
        },
    }
}
