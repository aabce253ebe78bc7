//! The statements before the rows.

use std::io::{self, IsTerminal};
use std::ops::Range;
use std::time::Duration;

use tidemill_core::{ByteStrings, Code, Field, Precision, Value};
use tidemill_net::driver::Client;

use crate::encoder::literal::quoted;
use crate::encoder::{KEY, tag_list};
use crate::node::Node;
use crate::plan::{Creation, Database, Load, Setup, shares};
use crate::threads::Team;
use crate::workload::Workload;
use crate::{Failure, warn};

/// A CREATE TABLE is sent once it is this long.
const STATEMENT_BYTES: usize = 256 << 10;
/// The workloads start years ago, and a default KEEP would in time refuse them.
const KEEP_DAYS: u32 = 36_500;

/// Makes the database as the plan wants it, and gives its precision.
pub fn set_up(node: &Node, database: &Database) -> Result<Precision, Failure> {
    let (mut client, Database { name, setup, options, .. }) = (node.connect()?, database);
    let exists = match client.execute(&format!("USE `{name}`")) {
        Err(error) if error.code == Code::NO_SUCH_DATABASE && *setup != Setup::Nothing => false,
        outcome => outcome.map(|_| true)?,
    };
    let drops = exists && matches!(setup, Setup::Recreate { .. });
    if drops {
        if *setup != (Setup::Recreate { has_consent: true }) && !confirm_drop(name)? {
            return Err(format!("the database `{name}` exists; give -y to drop it, or name another").into());
        }
        client.execute(&format!("DROP DATABASE `{name}`"))?;
    }
    if drops || !exists {
        let names_keep = options.split([' ', '=']).any(|word| word.eq_ignore_ascii_case("keep"));
        let keep = if names_keep { String::new() } else { format!("KEEP {KEEP_DAYS}") };
        execute(&mut client, &format!("CREATE DATABASE `{name}` {keep} {options}"))?;
    } else if !options.is_empty() {
        warn(format!("the database `{name}` is kept as it is, so these have no effect: {options}"));
    }
    let sql = format!("SELECT `precision` FROM information_schema.ins_databases WHERE name = '{name}'");
    let found = texts(&mut client, &sql)?.iter().find_map(|name| Precision::from_name(str::from_utf8(name).ok()?));
    let found = found.ok_or_else(|| format!("the server does not list the database `{name}`"))?;
    match database.precision {
        Some(meant) if meant != found => {
            Err(format!("the database `{name}` counts in {0}; give \"precision\": \"{0}\" in dbinfo", found.name())
                .into())
        }
        _ => Ok(found),
    }
}

fn confirm_drop(name: &str) -> io::Result<bool> {
    let mut answer = String::new();
    if io::stdin().is_terminal() {
        eprint!("Drop the database `{name}` and everything in it? [y/N] ");
        io::stdin().read_line(&mut answer)?;
    }
    Ok(["y", "yes"].iter().any(|yes| yes.eq_ignore_ascii_case(answer.trim())))
}

/// Passes the statement's warnings on, and names it if it fails.
pub fn execute(client: &mut Client, sql: &str) -> Result<(), Failure> {
    let done = client.execute(sql).map_err(|error| format!("{error}, in: {sql:.200}"))?;
    done.warnings.iter().for_each(warn);
    Ok(())
}

/// The first column of a result.
fn texts(client: &mut Client, sql: &str) -> Result<ByteStrings, Failure> {
    let batch = client.query(sql)?.gather()?;
    let text = |row| if let Value::Bytes(text) = batch.columns[0].value(row) { text } else { Vec::new() };
    Ok((0..batch.rows).map(text).collect())
}

/// The names of a supertable's children, in order.
pub fn children(node: &Node, supertable: &str, offset: u32, limit: Option<u32>) -> Result<ByteStrings, Failure> {
    let (from, limit) = (quoted(supertable), limit.unwrap_or(i32::MAX as u32));
    let sql = format!("SELECT TAGS tbname FROM {from} ORDER BY tbname LIMIT {limit} OFFSET {offset}");
    let names = texts(&mut node.connect()?, &sql)?;
    if names.is_empty() {
        return Err(format!("{from} has no child tables from number {offset} on; create them first").into());
    }
    Ok(names)
}

/// Creates or finds the load's tables. If it creates any, it gives their number and the time taken.
pub fn provide_tables(node: &Node, load: &mut Load) -> Result<Option<(usize, Duration)>, Failure> {
    let mut client = node.connect()?;
    if load.interface.is_lines() {
        load.creation = Creation::Nothing;
    }
    for workload in &mut load.workloads {
        match load.creation {
            Creation::Listed { offset, limit } => {
                let names = children(node, &workload.supertable, offset, limit)?;
                load.tables = 0..names.len() as u32;
                workload.listed_names = Some(names);
            }
            Creation::Beforehand { .. } | Creation::Automatic if !workload.is_plain => {
                let (name, tags) = (quoted(&workload.supertable), Vec::from_iter(workload.tags.iter().map(declared)));
                let (columns, tags) = (declared_columns(workload), tags.join(", "));
                execute(&mut client, &format!("CREATE STABLE IF NOT EXISTS {name} ({columns}) TAGS ({tags})"))?;
            }
            _ => {}
        }
    }
    load.statements.iter().try_for_each(|sql| execute(&mut client, sql))?;
    let Creation::Beforehand { ref tables, threads, tables_per_statement } = load.creation else { return Ok(None) };
    let team = Team::default();
    let elapsed = team.run(&mut shares(tables, threads), |share| {
        let mut client = node.connect()?;
        let create = |workload| create_tables(&mut client, workload, share.clone(), tables_per_statement, &team);
        load.workloads.iter().try_for_each(create)
    });
    team.outcome()?;
    Ok((!team.is_stopping()).then_some((tables.len() * load.workloads.len(), elapsed)))
}

fn declared(field: &Field) -> String {
    format!("{} {}", quoted(&field.name), field.data_type)
}

fn declared_columns(workload: &Workload) -> String {
    let columns = workload.columns.iter().chain(&workload.unwritten);
    columns.fold(format!("{KEY} TIMESTAMP"), |list, column| list + ", " + &declared(&column.field) + &column.options)
}

fn create_tables(
    client: &mut Client,
    workload: &Workload,
    tables: Range<u32>,
    tables_per_statement: u32,
    team: &Team,
) -> Result<(), Failure> {
    let (mut clauses, mut count) = (String::new(), 0);
    for table in tables.clone().take_while(|_| !team.is_stopping()) {
        let shape =
            if workload.is_plain { format!(" ({})", declared_columns(workload)) } else { tag_list(workload, table) };
        clauses += &format!(" IF NOT EXISTS {}{shape}", quoted(&workload.table_name(table)));
        count += 1;
        if workload.is_plain
            || count == tables_per_statement
            || clauses.len() >= STATEMENT_BYTES
            || table + 1 == tables.end
        {
            execute(client, &format!("CREATE TABLE{}", std::mem::take(&mut clauses)))?;
            count = 0;
        }
    }
    Ok(())
}
