//! A query job: statements as they are given, or one for each child of a supertable.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::section::Section;
use super::{locate, read_text};
use crate::arguments::{Arguments, QueryMode};
use crate::encoder::literal::quoted;
use crate::node::Node;
use crate::output::{NamedFile, Output};
use crate::plan::THREADS_MAX;
use crate::queries::{Channel, Pacing, Query, measure};
use crate::threads::is_interrupted;
use crate::{Failure, database, parse};

/// Stands for each child table in turn.
const PLACEHOLDER: &str = "xxxx";

pub struct QueryJob {
    database: Option<String>,
    mode: QueryMode,
    times: u64,
    groups: Vec<Group>,
}

struct Group {
    /// Each with the file for its result.
    statements: Vec<(String, Option<PathBuf>)>,
    supertable: Option<String>,
    threads: u32,
    pause: Duration,
    /// Whether the threads share all statements, rather than each running one after another.
    is_mixed: bool,
}

pub fn read(top: &mut Section, arguments: &Arguments, folder: &Path) -> Result<QueryJob, Failure> {
    top.pass_over_if_off(&["continue_if_fail"]);
    let database = top.parsed("databases", parse::name)?;
    let is_rest = top.choice("query_mode", &["taosc", "rest"])? == Some("rest");
    let mode = arguments.query_mode.unwrap_or(if is_rest { QueryMode::Rest } else { QueryMode::Native });
    let times = arguments.query_times.or(top.number("query_times", 1..=u32::MAX)?).unwrap_or(1).into();
    let mut groups = Vec::new();
    for (key, is_per_table) in [("specified_table_query", false), ("super_table_query", true)] {
        if let Some(section) = top.section(key)? {
            groups.push(section.read(|section| group(section, is_per_table, folder))?);
        }
    }
    if groups.is_empty() {
        return Err(top.missing("specified_table_query"));
    }
    Ok(QueryJob { database, mode, times, groups })
}

fn group(section: &mut Section, is_per_table: bool, folder: &Path) -> Result<Group, Failure> {
    section.alias("concurrent", "threads");
    section.pass_over_if_off(&["batch_query"]);
    let statement = |entry: &mut Section| Ok((entry.required_text("sql")?, entry.text("result")?.map(PathBuf::from)));
    let entries = section.sections("sqls")?.into_iter();
    let mut statements = entries.map(|entry| entry.read(statement)).collect::<Result<Vec<_>, _>>()?;
    if let Some(name) = section.text("sql_file")? {
        let text = read_text(&locate(&name, folder))?;
        statements.extend(text.lines().map(str::trim).filter(|sql| !sql.is_empty()).map(|sql| (sql.to_owned(), None)));
    }
    if statements.is_empty() {
        return Err(section.missing("sqls"));
    }
    Ok(Group {
        statements,
        supertable: is_per_table.then(|| section.required_text("stblname")).transpose()?,
        threads: section.number("threads", 1..=THREADS_MAX)?.unwrap_or(1),
        pause: section.milliseconds("query_interval")?.unwrap_or_default(),
        is_mixed: section.switch("mixed_query")? == Some(true),
    })
}

impl QueryJob {
    pub fn run(&self, arguments: &Arguments, node: &Node, output: &mut Output) -> Result<(), Failure> {
        let node = self.database.as_ref().map_or_else(|| node.clone(), |database| node.using(database));
        let channel = Channel::new(arguments, &node, self.mode);
        for group in &self.groups {
            let children = group.supertable.as_ref().map(|name| database::children(&node, name, 0, None).map(Arc::new));
            let children = children.transpose()?;
            let tables = children.as_ref().map(|names| names.len() as u64);
            let mut queries = Vec::new();
            for (sql, result) in &group.statements {
                let (mut query, template) = (Query::fixed(sql.clone()), sql.clone());
                if let Some(names) = children.clone() {
                    query = Query::new(sql, move |run| {
                        let name = quoted(&String::from_utf8_lossy(names.get(run as usize % names.len())));
                        template.replace(&quoted(PLACEHOLDER), PLACEHOLDER).replace(PLACEHOLDER, &name)
                    });
                }
                query.copy =
                    result.as_deref().map(NamedFile::create).transpose()?.map(|file| (file, tables.unwrap_or(1)));
                queries.push(query);
            }
            let runs = self.times * tables.unwrap_or(if group.is_mixed { 1 } else { group.threads.into() });
            let pacing = Pacing { pause: group.pause, ..Pacing::new(arguments, runs, group.threads) };
            for together in
                queries.chunks(if group.is_mixed { queries.len() } else { 1 }).take_while(|_| !is_interrupted())
            {
                measure(&channel, together, pacing, || false)?.iter().for_each(|timed| timed.tell("queries", output));
            }
        }
        Ok(())
    }
}
