//! The statements before and after the rows.

use std::io::{self, IsTerminal};
use std::time::Instant;

use tidemill_core::{Code, Field, Value};
use tidemill_net::driver::{Client, Settings};

use crate::Failure;
use crate::arguments::Arguments;
use crate::encoder::{Syntax, literal};
use crate::sink::Node;
use crate::workload::Workload;

/// A CREATE TABLE is sent once it is this long.
const STATEMENT_BYTES: usize = 256 << 10;
/// The workloads start years ago, and a default KEEP would in time refuse them.
const KEEP_DAYS: u32 = 36_500;

/// Drops the database, with the user's consent if it exists, and creates it anew.
pub fn recreate(node: &Node, arguments: &Arguments) -> Result<Client, Failure> {
    let name = &arguments.database;
    let mut client = Client::connect_with(&Settings { database: None, ..node.settings.clone() }, node.trust.as_ref())?;
    let options = arguments.database_options.as_deref().unwrap_or_default();
    let names_option =
        |name| options.split(|letter: char| !letter.is_alphabetic()).any(|word| word.eq_ignore_ascii_case(name));
    if names_option("precision") {
        return Err("the workloads are in milliseconds; leave PRECISION out of --database-options".into());
    }
    let numbers = [
        ("KEEP", (!names_option("keep")).then_some(KEEP_DAYS)),
        ("VGROUPS", arguments.vgroups),
        ("REPLICA", arguments.replica),
    ];
    let numbers: String =
        numbers.iter().filter_map(|(option, value)| Some(format!(" {option} {}", (*value)?))).collect();
    match client.execute(&format!("USE `{name}`")) {
        Err(error) if error.code == Code::NO_SUCH_DATABASE => {}
        Err(error) => return Err(error.into()),
        Ok(_) if arguments.yes || confirm_drop(name)? => drop(client.execute(&format!("DROP DATABASE `{name}`"))?),
        Ok(_) => {
            return Err(format!("the database `{name}` exists; give -y to drop it, or name another with -d").into());
        }
    }
    let created = client.execute(&format!("CREATE DATABASE `{name}` PRECISION 'ms'{numbers} {options}"))?;
    created.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    client.execute(&format!("USE `{name}`"))?;
    Ok(client)
}

fn confirm_drop(name: &str) -> io::Result<bool> {
    let mut answer = String::new();
    if io::stdin().is_terminal() {
        eprint!("Drop the database `{name}` and everything in it? [y/N] ");
        io::stdin().read_line(&mut answer)?;
    }
    Ok(["y", "yes"].iter().any(|yes| yes.eq_ignore_ascii_case(answer.trim())))
}

pub fn create_tables(client: &mut Client, workload: &Workload, tables: u32) -> Result<(), Failure> {
    let declared = |fields: &[Field]| {
        fields.iter().map(|field| format!("`{}` {}", field.name, field.data_type)).collect::<Vec<_>>().join(", ")
    };
    let (started, supertable) = (Instant::now(), workload.supertable);
    let (columns, tags) = (declared(&workload.columns), declared(&workload.tags));
    client.execute(&format!("CREATE STABLE {supertable} (ts TIMESTAMP, {columns}) TAGS ({tags})"))?;
    let mut clauses = String::new();
    for table in 0..tables {
        let values = workload.tag_values(table).into_iter().zip(&workload.tags);
        let values: Vec<_> = values.map(|(value, tag)| literal(&value, tag.data_type, Syntax::Sql)).collect();
        clauses += &format!(" `{}` USING {supertable} TAGS ({})", workload.table_name(table), values.join(","));
        if clauses.len() >= STATEMENT_BYTES || table + 1 == tables {
            client.execute(&format!("CREATE TABLE{}", std::mem::take(&mut clauses)))?;
        }
    }
    println!("Created {tables} tables in {:.3?}", started.elapsed());
    Ok(())
}

pub fn time_aggregates(node: &Node, workload: &Workload) -> Result<(), Failure> {
    let mut client = node.connect()?;
    let numeric = workload.columns.iter().find(|column| column.data_type.is_numeric());
    let calls =
        numeric.into_iter().flat_map(|column| ["avg", "max", "last"].map(|call| format!("{call}(`{}`)", column.name)));
    for call in ["count(*)".to_owned()].into_iter().chain(calls) {
        let (sql, started) = (format!("SELECT {call} FROM {}", workload.supertable), Instant::now());
        let rows = client.query(&sql)?;
        let data_type = rows.heading().fields[0].data_type;
        let batch = rows.gather()?;
        let answer = match (batch.rows > 0).then(|| batch.columns[0].value(0)) {
            None | Some(Value::Null) => "NULL".to_owned(),
            Some(value) => literal(&value, data_type, Syntax::Sql),
        };
        println!("{sql} gave {answer} in {:.3?}", started.elapsed());
    }
    Ok(())
}
