//! taosBenchmark's JSON job files.
//!
//! Invariant: a key either takes effect or is named in a warning. Reading a key takes it out of its [`Section`], and
//! what is left at the end is reported.

mod fields;
mod insert;
mod json;
mod query;
mod sample;
mod section;
mod subscribe;

use std::io::Read;
use std::path::{Path, PathBuf};

use self::query::QueryJob;
use self::section::Section;
use crate::arguments::Arguments;
use crate::node::DEFAULT_HTTP_PORT;
use crate::plan::Database;
use crate::subscribers::Subscribers;
use crate::{Failure, warn};

/// Of a job file, and of each file that it names.
const FILE_BYTES_MAX: u64 = 256 << 20;

pub enum Job {
    Insert(Vec<Database>),
    Query(QueryJob),
    Subscribe(Subscribers),
}

/// Also fills in what the flags left open of the connection and the report files.
pub fn read(path: &Path, arguments: &mut Arguments) -> Result<Job, Failure> {
    let text = read_text(path)?;
    let folder = path.parent().unwrap_or(Path::new(""));
    let job =
        json::parse(&text).and_then(|top| Section::new(String::new(), top)?.read(|top| job(top, arguments, folder)));
    Ok(job.map_err(|failure| format!("{}: {failure}", path.display()))?)
}

fn job(top: &mut Section, arguments: &mut Arguments, folder: &Path) -> Result<Job, Failure> {
    fn fill<T>(flag: &mut Option<T>, key: Option<T>) {
        *flag = flag.take().or(key);
    }
    fill(&mut arguments.host, top.text("host")?);
    fill(&mut arguments.user, top.text("user")?);
    fill(&mut arguments.password, top.text("password")?);
    fill(&mut arguments.output, top.text("result_file")?.map(PathBuf::from));
    fill(&mut arguments.json, top.text("result_json_file")?.map(PathBuf::from));
    match top.number("port", 1..=u16::MAX)? {
        // Files for TDengine's WebSocket mode name this port.
        Some(DEFAULT_HTTP_PORT) if arguments.port.is_none() => {
            warn(format!("port {DEFAULT_HTTP_PORT} is taken for the HTTP port; -P names the native one"));
        }
        port => fill(&mut arguments.port, port),
    }
    let asks = top.switch("confirm_parameter_prompt")?.unwrap_or(false);
    let kind = top.choice("filetype", &["insert", "query", "subscribe"])?.ok_or_else(|| top.missing("filetype"))?;
    let (inserts, queries) = (kind == "insert", kind == "query");
    let flags = [
        ("-T", arguments.threads.is_some() && !inserts),
        ("-Z", arguments.websocket == Some(true) && !inserts),
        ("--rate", arguments.rate.is_some() && !inserts),
        ("--prepare", arguments.prepare.is_some() && !inserts),
        ("--verify", arguments.verify && !inserts),
        ("--gzip", arguments.gzip && !inserts),
        ("--beside", !arguments.beside.is_empty() && !inserts),
        ("--query-times", arguments.query_times.is_some() && !queries),
        ("--query-rate", arguments.query_rate.is_some() && !queries),
        ("--query-mode", arguments.query_mode.is_some() && !queries && arguments.beside.is_empty()),
        ("confirm_parameter_prompt", asks && !inserts),
    ];
    for (flag, _) in flags.iter().filter(|(_, is_idle)| *is_idle) {
        warn(format!("{flag} has no effect on this {kind} job"));
    }
    Ok(match kind {
        "insert" => Job::Insert(insert::read(top, arguments, folder, asks)?),
        "query" => Job::Query(query::read(top, arguments, folder)?),
        _ => Job::Subscribe(top.required_section("tmq_info")?.read(subscribe::read)?),
    })
}

/// A file that a job names is sought in the working folder, as taosBenchmark does, and then beside the job.
fn locate(name: &str, folder: &Path) -> PathBuf {
    let places = [PathBuf::from(name), folder.join(name), folder.join(name.replace('\\', "/"))];
    places.into_iter().find(|path| path.exists()).unwrap_or_else(|| name.into())
}

fn read_text(path: &Path) -> Result<String, Failure> {
    let read = || -> Result<String, Failure> {
        let mut bytes = Vec::new();
        if std::fs::File::open(path)?.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes)? as u64 > FILE_BYTES_MAX {
            return Err(format!("it is larger than {} MiB; shorten it", FILE_BYTES_MAX >> 20).into());
        }
        let text = tidemill_net::encoding::decode(&bytes)?;
        Ok(text.trim_end_matches(['\u{1A}', '\0']).replace("\r\n", "\n").replace('\r', "\n"))
    };
    Ok(read().map_err(|failure| format!("cannot read {}: {failure}", path.display()))?)
}
