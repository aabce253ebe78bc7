//! The settings by which a node takes part in a cluster.

use tidemill_core::catalog::canonical_endpoint;

use super::{ConfigError, Given, format_size};

const SECRET_BYTES_MIN: usize = 16;
/// With ticks of 100 ms, an election starts 0.8 to 1.6 s after a leader falls silent.
const ELECTION_TICKS: u32 = 8;
const WINDOW_BYTES_MAX: u64 = 1 << 30;

pub(super) fn seeds(given: &Given) -> Result<Vec<String>, ConfigError> {
    let named = [("--first-ep", &given.first_endpoint), ("--second-ep", &given.second_endpoint)];
    let read = |(flag, endpoint): (&str, &Option<String>)| {
        Some(canonical_endpoint(endpoint.as_ref()?).map_err(|cause| ConfigError(format!("{flag}: {cause}"))))
    };
    named.into_iter().filter_map(read).collect()
}

pub(super) fn secret(given: &Given) -> Result<Option<String>, ConfigError> {
    match given.cluster_secret.clone().filter(|secret| !secret.is_empty()) {
        Some(secret) if secret.len() < SECRET_BYTES_MIN => Err(ConfigError(format!(
            "the cluster secret is easy to guess; give it {SECRET_BYTES_MIN} or more characters, as `openssl rand -hex 16` does"
        ))),
        secret => Ok(secret),
    }
}

pub(super) fn raft(given: &Given) -> Result<tidemill_raft::Config, ConfigError> {
    let usual = tidemill_raft::Config::default();
    let window_bytes_max = given.replication_window_bytes.unwrap_or(usual.window_bytes_max);
    if !(1..=WINDOW_BYTES_MAX).contains(&window_bytes_max) {
        return Err(ConfigError(format!("the replication window must be 1 byte to {}", format_size(WINDOW_BYTES_MAX))));
    }
    let backlog_bytes_max = usual.backlog_bytes_max.max(2 * window_bytes_max);
    Ok(tidemill_raft::Config { election_ticks: ELECTION_TICKS, window_bytes_max, backlog_bytes_max, ..usual })
}
