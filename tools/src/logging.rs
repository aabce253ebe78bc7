//! Where a node's log goes, and in what form. A line that cannot be written, as on a full disk, is dropped.

use std::fs::{File, OpenOptions};
use std::path::Path;
use std::sync::Arc;

use tidemill_server::config::{GivenLog, LogFormat};
use tidemill_server::front::SLOW_QUERY_TARGET;
use tracing::Level;
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::fmt::{self, MakeWriter};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry};

type Output = Box<dyn Layer<Registry> + Send + Sync>;

/// Standard error gets every line. So does the folder, if there is one, with slow queries in a file of their own.
pub fn start(given: &GivenLog) {
    let (format, level) = (given.format.unwrap_or(LogFormat::Text), given.level.unwrap_or(Level::INFO));
    // The S3 client tells of every retry, and we of the outcome.
    let level = Targets::new().with_default(level).with_target("object_store", level.min(Level::WARN));
    let (mut outputs, mut fault) = (vec![output(format, std::io::stderr).with_filter(level.clone()).boxed()], None);
    if let Some(folder) = &given.folder {
        match open(folder, "tidemill.log").and_then(|main| Ok((main, open(folder, "slow.log")?))) {
            Ok((main, slow)) => {
                let is_slow = |wanted: bool| filter_fn(move |event| (event.target() == SLOW_QUERY_TARGET) == wanted);
                outputs.push(output(format, main).with_filter(level).with_filter(is_slow(false)).boxed());
                outputs.push(output(LogFormat::Json, slow).with_filter(is_slow(true)).boxed());
            }
            Err(cause) => fault = Some(format!("cannot log to {}: {cause}", folder.display())),
        }
    }
    tracing_subscriber::registry().with(outputs).init();
    fault.into_iter().for_each(|fault| tracing::warn!("{fault}; only standard error has the log"));
}

fn output(format: LogFormat, writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static) -> Output {
    let layer = fmt::layer().with_writer(writer).with_target(false).log_internal_errors(false);
    match format {
        LogFormat::Text => layer.boxed(),
        LogFormat::Json => layer.json().flatten_event(true).with_thread_names(true).boxed(),
    }
}

/// For appending, so that a rotation which truncates it loses no later line.
fn open(folder: &Path, name: &str) -> std::io::Result<Arc<File>> {
    std::fs::create_dir_all(folder)?;
    OpenOptions::new().create(true).append(true).open(folder.join(name)).map(Arc::new)
}
