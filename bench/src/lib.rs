//! `tidemill bench`: a load generator in the manner of taosBenchmark and TSBS.
//!
//! The flags or a job file become a plan. Rows are made as they are sent, or all beforehand, by writers that each own
//! a range of tables and one connection.

mod arguments;
mod consumers;
mod count;
mod database;
mod encoder;
mod generator;
mod job;
mod load;
mod node;
mod output;
mod parse;
mod plan;
mod presets;
mod queries;
mod report;
mod requests;
mod sink;
mod subscribers;
mod threads;
mod workload;
mod writer;

use serde_json::{Value, json};

pub use self::arguments::Arguments;
use self::job::Job;
use self::node::Node;
use self::output::Output;
use self::plan::{Database, Load};
use self::report::Written;
use self::threads::is_interrupted;

type Failure = Box<dyn std::error::Error + Send + Sync>;

fn warn(message: impl std::fmt::Display) {
    eprintln!("warning: {message}");
}

pub fn run(mut arguments: Arguments) -> Result<(), Failure> {
    if arguments.config_dir.is_some() {
        warn("-c has no effect, since no client configuration is read; name the node with -h and -P");
    }
    let job = arguments.file.clone().map(|path| job::read(&path, &mut arguments)).transpose()?;
    let (node, mut output) = (Node::new(&arguments)?, Output::new(&arguments)?);
    let outcome = match job {
        None => follow_flags(&arguments, &node, &mut output),
        Some(Job::Insert(mut databases)) => fill(&arguments, &node, &mut databases, &mut output),
        Some(Job::Query(job)) => job.run(&arguments, &node, &mut output),
        Some(Job::Subscribe(group)) => group.read(&node, &arguments).map(|read| read.tell(&mut output)),
    };
    if let Err(failure) = &outcome {
        output.figures.insert("error".to_owned(), failure.to_string().into());
    }
    outcome.and(output.save())
}

fn follow_flags(arguments: &Arguments, node: &Node, output: &mut Output) -> Result<(), Failure> {
    if let Some(topic) = &arguments.topic {
        return consumers::read(node, topic, arguments.consumers.unwrap_or(1)).map(|read| read.tell(output));
    }
    let mut databases = [arguments.database()?];
    if !arguments.no_write {
        fill(arguments, node, &mut databases, output)?;
    }
    if let Some(count) = arguments.consumers.filter(|_| !is_interrupted()) {
        consumers::read(node, &consumers::topic_of(&arguments.database), count)?.tell(output);
    }
    queries::after_load(arguments, &node.using(&arguments.database), &databases[0].loads[0], output)
}

fn fill(arguments: &Arguments, node: &Node, databases: &mut [Database], output: &mut Output) -> Result<(), Failure> {
    if arguments.gzip && !databases.iter().flat_map(|database| &database.loads).all(|load| load.interface.is_http()) {
        return Err("--gzip is for HTTP; write with --url, line-http or rest".into());
    }
    let mut all = Vec::new();
    for database in databases {
        if arguments.uses_native_port() {
            let precision = database::set_up(node, database)?;
            let mut workloads = database.loads.iter_mut().flat_map(|load| &mut load.workloads);
            workloads.try_for_each(|workload| workload.refine(precision))?;
        }
        let node = node.using(&database.name);
        for load in &mut database.loads {
            all.push(fill_tables(arguments, &node, load, output)?);
            if is_interrupted() {
                break;
            }
        }
        if is_interrupted() {
            break;
        }
    }
    let has_several = all.len() > 1;
    let Some(total) = all.into_iter().reduce(Written::then) else { return Ok(()) };
    if has_several {
        output.say(format_args!("In all:\n{total}"));
    }
    if let Value::Object(figures) = total.to_json() {
        output.figures.extend(figures);
    }
    Ok(())
}

fn fill_tables(arguments: &Arguments, node: &Node, load: &mut Load, output: &mut Output) -> Result<Written, Failure> {
    let supertables = Vec::from_iter(load.workloads.iter().map(|workload| workload.supertable.clone()));
    if arguments.file.is_some() {
        output.say(format_args!("{}.{}:", node.database(), supertables.join(", ")));
    }
    let created = if arguments.uses_native_port() { database::provide_tables(node, load)? } else { None };
    if let Some((tables, elapsed)) = created {
        output.say(format_args!("Created {tables} tables in {elapsed:.3?}"));
    }
    if arguments.consumers.is_some() {
        consumers::create_topic(node)?;
    }
    let count = || arguments.verify.then(|| count::stored(node, load)).transpose();
    let before = count()?;
    let (written, beside) = load::write(arguments, node, load)?;
    output.say(&written);
    beside.iter().for_each(|timed| timed.tell("beside", output));

    let (counts, mut figures) = (before.zip(count()?), written.to_json());
    figures["supertables"] = supertables.into();
    if let Some((tables, elapsed)) = created {
        figures["created"] = json!({ "tables": tables, "seconds": elapsed.as_secs_f64() });
    }
    if let Some((before, after)) = counts {
        figures["counted"] = json!({ "before": before, "after": after });
    }
    output.list("loads", figures);
    if let Some((before, after)) = counts {
        output.say(count::judge(before, after, &written.tally)?);
    }
    Ok(written)
}
