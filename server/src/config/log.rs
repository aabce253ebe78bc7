//! The settings of a node's log.

use std::path::PathBuf;

use tracing::Level;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct GivenLog {
    pub format: Option<LogFormat>,
    pub level: Option<Level>,
    pub folder: Option<PathBuf>,
    pub slow_query: Option<std::time::Duration>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

impl GivenLog {
    pub(super) fn or(self, other: Self) -> Self {
        Self {
            format: self.format.or(other.format),
            level: self.level.or(other.level),
            folder: self.folder.or(other.folder),
            slow_query: self.slow_query.or(other.slow_query),
        }
    }
}

pub fn parse_log_format(text: &str) -> Result<LogFormat, String> {
    match text.to_ascii_lowercase().as_str() {
        "text" => Ok(LogFormat::Text),
        "json" => Ok(LogFormat::Json),
        _ => Err("give text or json".to_owned()),
    }
}

pub fn parse_log_level(text: &str) -> Result<Level, String> {
    let named = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG];
    named
        .into_iter()
        .find(|level| level.as_str().eq_ignore_ascii_case(text))
        .ok_or("give error, warn, info or debug".into())
}

/// TDengine's `debugFlag` has a bit for errors, one for the usual lines, one for debugging and one for tracing.
pub(super) fn level_of_debug_flag(flag: u8) -> Level {
    match flag & 0b1111 {
        0b100.. => Level::DEBUG,
        0b1 => Level::ERROR,
        _ => Level::INFO,
    }
}

pub fn parse_seconds(text: &str) -> Result<std::time::Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| std::time::Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or("give a number of seconds, such as 10 or 0.25".to_owned())
}
