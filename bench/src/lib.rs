//! `tidemill bench`: a load generator in the manner of taosBenchmark.
//!
//! Rows are made as they are sent, by writers that each own a range of tables and one connection. Only late rows
//! are ever held back.

mod arguments;
mod consumers;
mod database;
mod encoder;
mod generator;
mod report;
mod sink;
mod workload;
mod writer;

use std::sync::OnceLock;
use std::time::Instant;

use indicatif::{ProgressBar, ProgressState, ProgressStyle};
use tidemill_net::credentials::Credentials;
use tidemill_net::driver::Settings;
use tidemill_net::tls::Trust;

pub use self::arguments::Arguments;
use self::arguments::Interface;
use self::encoder::{Syntax, TextEncoder};
use self::report::{Report, Tally};
use self::sink::{Endpoint, Node, PATIENCE};
use self::workload::Workload;
use self::writer::{Job, Route, Writer};

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub fn run(arguments: Arguments) -> Result<(), Failure> {
    let wants_tls = arguments.tls || arguments.url.as_ref().is_some_and(|url| url.starts_with("https://"));
    let trust = Trust::from_flags(wants_tls, arguments.tls_ca.as_deref())?;
    let (workload, node) = (Workload::new(&arguments)?, Node { settings: settings(&arguments), trust });
    if let Some(topic) = &arguments.topic {
        let read = consumers::read(&node, topic, arguments.consumers.unwrap_or(1))?;
        println!("{read}");
        return save(&arguments, &serde_json::json!({ "read": read.to_json() }));
    }
    let route = route(&arguments, &workload, &node)?;
    if arguments.url.is_none() && !arguments.insert_only {
        let mut client = database::recreate(&node, &arguments)?;
        // Line protocol makes its own tables.
        if !matches!(arguments.interface, Interface::Line | Interface::LineHttp) {
            database::create_tables(&mut client, &workload, arguments.tables)?;
        }
    }
    let topic = arguments.consumers.map(|_| consumers::create_topic(&mut node.connect()?, &arguments.database));
    let topic = topic.transpose()?;
    let report = write(&arguments, &workload, route)?;
    println!("{report}");
    let mut json = report.to_json();
    if let Some((topic, count)) = topic.zip(arguments.consumers) {
        let read = consumers::read(&node, &topic, count)?;
        println!("{read}");
        json["read"] = read.to_json();
    }
    save(&arguments, &json)?;
    if arguments.aggregates {
        database::time_aggregates(&node, &workload)?;
    }
    Ok(())
}

fn save(arguments: &Arguments, figures: &serde_json::Value) -> Result<(), Failure> {
    let Some(path) = &arguments.json else { return Ok(()) };
    Ok(std::fs::write(path, format!("{figures:#}\n"))
        .map_err(|fault| format!("cannot write {}: {fault}", path.display()))?)
}

fn settings(arguments: &Arguments) -> Settings {
    let defaults = Settings::default();
    // The node's password is never offered to a URL.
    let stored_password = || std::env::var("TIDEMILL_PASSWORD").ok().filter(|_| arguments.url.is_none());
    Settings {
        host: arguments.host.clone(),
        port: arguments.port,
        user: arguments.user.clone().unwrap_or(defaults.user),
        password: arguments.password.clone().or_else(stored_password).unwrap_or(defaults.password),
        database: Some(arguments.database.clone()),
        reply_timeout: Some(PATIENCE),
        ..defaults
    }
}

fn route<'a>(arguments: &Arguments, workload: &'a Workload, node: &Node) -> Result<Route<'a>, Failure> {
    let Arguments { host, http_port, database, gzip, .. } = arguments;
    let encoder = |syntax| TextEncoder::new(workload, syntax);
    let http = |url, syntax| {
        let mut headers = arguments.header.clone();
        if arguments.url.is_none() || arguments.user.is_some() || arguments.password.is_some() {
            let credentials = Credentials::new(&node.settings.user, &node.settings.password);
            headers.push(("Authorization".to_owned(), format!("Basic {}", credentials.to_basic())));
        }
        Route::Http(
            Endpoint { url, headers, trust: node.trust.clone(), gzip: *gzip, is_rest: syntax == Syntax::Sql },
            encoder(syntax),
        )
    };
    let scheme = if node.trust.is_some() { "https" } else { "http" };
    let origin = if host.contains(':') {
        format!("{scheme}://[{host}]:{http_port}")
    } else {
        format!("{scheme}://{host}:{http_port}")
    };
    Ok(match (&arguments.url, arguments.interface) {
        (Some(url), _) if url.starts_with(&format!("{scheme}://")) => http(url.clone(), Syntax::Lines),
        (Some(_), _) => return Err("--url must start with http://, or with https:// for TLS".into()),
        (_, Interface::LineHttp) => http(format!("{origin}/influxdb/v1/write?db={database}"), Syntax::Lines),
        (_, Interface::Rest) => http(format!("{origin}/rest/sql/{database}"), Syntax::Sql),
        _ if *gzip => return Err("--gzip is for HTTP; add --url, -I line-http or -I rest".into()),
        (_, Interface::Native) => Route::Columns(node.clone()),
        (_, Interface::Sql) => Route::NativeSql(node.clone(), encoder(Syntax::Sql)),
        (_, Interface::Line) => Route::NativeLines(node.clone(), encoder(Syntax::Lines)),
    })
}

fn write(arguments: &Arguments, workload: &Workload, route: Route) -> Result<Report, Failure> {
    let (tables, threads) = (u64::from(arguments.tables), arguments.threads.min(arguments.tables));
    let progress = progress_bar(tables * u64::from(workload.rows_per_table));
    let job = Job { arguments, workload, route, progress, failure: OnceLock::new() };
    let first_table = |thread: u32| (tables * u64::from(thread) / u64::from(threads)) as u32;
    let writers = (0..threads).map(|thread| Writer::connect(&job, first_table(thread)..first_table(thread + 1)));
    let writers = writers.collect::<Result<Vec<_>, _>>()?;

    let (started, processor_time_before) = (Instant::now(), report::processor_time());
    let tally = std::thread::scope(|scope| {
        let running: Vec<_> = writers.into_iter().map(|writer| scope.spawn(|| writer.run())).collect();
        let tallies = running.into_iter().map(|thread| thread.join().expect("a writer panicked"));
        tallies.fold(Tally::default(), Tally::merge)
    });
    let (elapsed, processor_time) = (started.elapsed(), report::processor_time() - processor_time_before);
    job.progress.finish_and_clear();
    match job.failure.get() {
        Some(failure) => Err(format!("stopped after {} rows: {failure}", tally.rows).into()),
        None => Ok(Report { tally, elapsed, threads, processor_time }),
    }
}

/// It is drawn on standard error, and only if that is a terminal.
fn progress_bar(rows: u64) -> ProgressBar {
    let rate = |state: &ProgressState, out: &mut dyn std::fmt::Write| {
        write!(out, "{:.0}", state.per_sec()).ok();
    };
    let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} rows, {rate} rows/s, {eta} left");
    ProgressBar::new(rows).with_style(style.expect("the template is valid").with_key("rate", rate))
}
