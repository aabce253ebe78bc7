//! The settings by which a node takes part in a cluster.

use std::time::Duration;

use tidemill_core::catalog::canonical_endpoint;

use super::{ConfigError, Given, format_size};
use crate::mnode::Policy;

const SECRET_BYTES_MIN: usize = 16;
/// With ticks of 100 ms, an election starts 0.8 to 1.6 s after a leader falls silent.
const ELECTION_TICKS: u32 = 8;
const WINDOW_BYTES_MAX: u64 = 1 << 30;
const ZONE_BYTES_MAX: usize = 64;
/// Long enough for a reboot, or for a repair on the spot.
const OFFLINE_THRESHOLD: Duration = Duration::from_secs(60 * 60);
/// A node counts as offline after three seconds of silence.
const OFFLINE_THRESHOLD_SECONDS_MIN: u64 = 3;
/// A snapshot's receiver waits a minute for each piece of 2 MiB.
const TRANSFER_BYTES_PER_SECOND_MIN: u64 = 64 << 10;

/// What was given of where replicas go, and when they move.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct GivenPlacement {
    pub zone: Option<String>,
    pub is_compute_only: Option<bool>,
    pub offline_threshold_seconds: Option<u64>,
    pub is_balancing: Option<bool>,
    pub transfer_bytes_per_second: Option<u64>,
}

#[derive(Debug, Clone)]
pub struct Placement {
    pub zone: Option<String>,
    pub is_compute_only: bool,
    pub policy: Policy,
}

impl GivenPlacement {
    pub(super) fn or(self, other: Self) -> Self {
        Self {
            zone: self.zone.or(other.zone),
            is_compute_only: self.is_compute_only.or(other.is_compute_only),
            offline_threshold_seconds: self.offline_threshold_seconds.or(other.offline_threshold_seconds),
            is_balancing: self.is_balancing.or(other.is_balancing),
            transfer_bytes_per_second: self.transfer_bytes_per_second.or(other.transfer_bytes_per_second),
        }
    }

    pub(super) fn resolve(self, storage: &mut tidemill_storage::Settings) -> Result<Placement, ConfigError> {
        if self.zone.as_ref().is_some_and(|zone| !(1..=ZONE_BYTES_MAX).contains(&zone.len())) {
            return Err(ConfigError(format!("--zone must have 1 to {ZONE_BYTES_MAX} bytes")));
        } else if self.offline_threshold_seconds.is_some_and(|seconds| seconds < OFFLINE_THRESHOLD_SECONDS_MIN) {
            return Err(ConfigError(format!(
                "--offline-threshold must be {OFFLINE_THRESHOLD_SECONDS_MIN} seconds or more"
            )));
        } else if self.transfer_bytes_per_second.is_some_and(|bytes| bytes < TRANSFER_BYTES_PER_SECOND_MIN) {
            return Err(ConfigError(format!(
                "--transfer-rate must be {} or more",
                format_size(TRANSFER_BYTES_PER_SECOND_MIN)
            )));
        }
        storage.transfer_bytes_per_second = self.transfer_bytes_per_second.unwrap_or(storage.transfer_bytes_per_second);
        let offline_threshold = self.offline_threshold_seconds.map_or(OFFLINE_THRESHOLD, Duration::from_secs);
        let policy = Policy { offline_threshold, is_balancing: self.is_balancing.unwrap_or(false) };
        Ok(Placement { zone: self.zone, is_compute_only: self.is_compute_only.unwrap_or(false), policy })
    }
}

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
