//! A node's settings: as an operator gives them, by flag or in a file, and as they are in force.

mod access;
mod cluster;
mod file;
mod log;
mod objects;
mod size;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use access::{Access, GivenAccess, parse_network, parse_origin};
pub use cluster::{GivenPlacement, Placement};
pub use ipnet::IpNet as Network;
use jiff::tz::TimeZone;
pub use log::{GivenLog, LogFormat, parse_log_format, parse_log_level, parse_seconds};
pub use objects::GivenObjects;
pub use size::{format_size, parse_size};
use tidemill_core::limits;
use tidemill_core::schema::check_name;
use tidemill_storage::{DataDir, DataDirs, Settings};

use crate::Budget;
use crate::objects::Bucket;

const SLOW_QUERY: Duration = Duration::from_secs(10);
/// Ten years, which no clock overflows on.
const SECONDS_MAX: u64 = 10 * 366 * 24 * 60 * 60;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

/// What was given. `None` leaves a setting to the next source, and in the end to its default.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Given {
    /// The first disk.
    pub data_dir: Option<PathBuf>,
    /// Any others.
    pub more_data_dirs: Vec<DataDir>,
    pub bind: Option<IpAddr>,
    pub fqdn: Option<String>,
    pub port: Option<u16>,
    pub http_port: Option<u16>,
    pub line_port: Option<u16>,
    pub line_database: Option<String>,
    pub cores: Option<usize>,
    pub memory_bytes: Option<u64>,
    pub root_password: Option<String>,
    pub query_timeout_seconds: Option<u64>,
    pub flush_age_seconds: Option<u64>,
    pub timezone: Option<String>,
    pub access: GivenAccess,
    pub objects: GivenObjects,
    pub first_endpoint: Option<String>,
    pub second_endpoint: Option<String>,
    pub cluster_secret: Option<String>,
    pub replication_window_bytes: Option<u64>,
    pub placement: GivenPlacement,
    pub log: GivenLog,
    pub disk_reserve_bytes: Option<u64>,
    pub is_demo: bool,
}

#[derive(Clone)]
pub struct Config {
    pub storage: Settings,
    pub objects: Option<Bucket>,
    pub bind: IpAddr,
    pub fqdn: String,
    pub port: u16,
    pub http_port: u16,
    pub line_port: u16,
    pub line_database: String,
    /// The CPU of each core. There may be more cores than CPUs, which then take turns.
    pub cpus: Vec<usize>,
    pub memory_bytes: u64,
    pub access: Access,
    pub query_timeout: Option<Duration>,
    pub zone: TimeZone,
    /// Nodes of the cluster to join, or to find the others through.
    pub seeds: Vec<String>,
    pub cluster_secret: Option<String>,
    pub raft: tidemill_raft::Config,
    pub placement: Placement,
    pub slow_query: Duration,
    pub is_demo: bool,
}

impl Given {
    /// Fills what is not given here from a configuration file.
    pub fn or_file(self, path: &Path) -> Result<Self, ConfigError> {
        let mut file = file::read(path)?;
        // A disk that the file names stays in use, whichever is first.
        file.more_data_dirs.extend(file.data_dir.clone().map(|path| DataDir { path, level: 0 }));
        Ok(Self {
            data_dir: self.data_dir.or(file.data_dir),
            more_data_dirs: [self.more_data_dirs, file.more_data_dirs].concat(),
            bind: self.bind.or(file.bind),
            fqdn: self.fqdn.or(file.fqdn),
            port: self.port.or(file.port),
            http_port: self.http_port.or(file.http_port),
            line_port: self.line_port.or(file.line_port),
            line_database: self.line_database.or(file.line_database),
            cores: self.cores.or(file.cores),
            memory_bytes: self.memory_bytes.or(file.memory_bytes),
            root_password: self.root_password.or(file.root_password),
            query_timeout_seconds: self.query_timeout_seconds.or(file.query_timeout_seconds),
            flush_age_seconds: self.flush_age_seconds.or(file.flush_age_seconds),
            timezone: self.timezone.or(file.timezone),
            access: self.access.or(file.access),
            objects: self.objects.or(file.objects),
            first_endpoint: self.first_endpoint.or(file.first_endpoint),
            second_endpoint: self.second_endpoint.or(file.second_endpoint),
            cluster_secret: self.cluster_secret.or(file.cluster_secret),
            replication_window_bytes: self.replication_window_bytes.or(file.replication_window_bytes),
            placement: self.placement.or(file.placement),
            log: self.log.or(file.log),
            disk_reserve_bytes: self.disk_reserve_bytes.or(file.disk_reserve_bytes),
            is_demo: self.is_demo,
        })
    }

    pub fn data_dirs(&self) -> Result<DataDirs, ConfigError> {
        let absolute = |path: &Path| {
            std::path::absolute(path)
                .map_err(|cause| ConfigError(format!("the data folder `{}`: {cause}", path.display())))
        };
        let primary = absolute(self.data_dir.as_deref().unwrap_or(Path::new("tidemill-data")))?;
        let mut dirs = vec![DataDir { path: primary.clone(), level: 0 }];
        for DataDir { path, level } in &self.more_data_dirs {
            let dir = DataDir { path: absolute(path)?, level: *level };
            match dirs.iter().find(|known| known.path == dir.path) {
                None => dirs.push(dir),
                Some(known) if known.level == dir.level => {}
                Some(_) => return Err(ConfigError(format!("{} is given for two tiers; keep one", path.display()))),
            }
        }
        Ok(DataDirs::new(primary, dirs.into_iter().skip(1)))
    }

    /// `allowed_cpus` are those that the process may run on.
    pub fn resolve(self, allowed_cpus: &[usize]) -> Result<Config, ConfigError> {
        let bind = self.bind.unwrap_or(Ipv4Addr::LOCALHOST.into());
        let memory_bytes = self.memory_bytes.unwrap_or_else(Budget::default_total_bytes);
        let cores = core_count(self.cores, allowed_cpus.len(), memory_bytes)?;
        let zone = match &self.timezone {
            Some(name) => tidemill_net::native::find_zone(name).map_err(|_| {
                ConfigError(format!("the time zone `{name}` is not known; give a name such as UTC or Asia/Shanghai"))
            })?,
            None => TimeZone::system(),
        };
        let mut storage = Settings::new(self.data_dirs()?);
        storage.flush_age = self.flush_age_seconds.map_or(storage.flush_age, period);
        // Less would leave a full disk no room for the flush that empties the log.
        storage.disk_reserve_bytes = storage.disk_reserve_bytes.max(self.disk_reserve_bytes.unwrap_or(0));
        let (seeds, cluster_secret, raft) = (cluster::seeds(&self)?, cluster::secret(&self)?, cluster::raft(&self)?);
        // A folder that has been used, or a cluster, may hold a password for root. That is known once the catalogue is open.
        let is_empty =
            std::fs::read_dir(&storage.data_dirs.primary().path).ok().is_none_or(|mut files| files.next().is_none());
        let access = self.access.resolve(bind, self.root_password, is_empty && seeds.is_empty())?;
        Ok(Config {
            seeds,
            cluster_secret,
            raft,
            placement: self.placement.resolve(&mut storage)?,
            slow_query: self.log.slow_query.unwrap_or(SLOW_QUERY),
            is_demo: self.is_demo,
            storage,
            objects: self.objects.resolve()?,
            bind,
            fqdn: self.fqdn.map_or_else(|| Ok(bind.to_string()), host_name)?,
            port: self.port.unwrap_or(6030),
            http_port: self.http_port.unwrap_or(6041),
            line_port: self.line_port.unwrap_or(9009),
            line_database: line_database(self.line_database)?,
            cpus: allowed_cpus.iter().copied().cycle().take(cores).collect(),
            memory_bytes,
            access,
            query_timeout: self.query_timeout_seconds.filter(|&seconds| seconds > 0).map(period),
            zone,
        })
    }
}

/// A huge number is a way to say "never", so it is cut short rather than refused.
fn period(seconds: u64) -> Duration {
    Duration::from_secs(seconds.min(SECONDS_MAX))
}

/// Only an IPv6 address has a colon, and the endpoint adds its brackets.
fn host_name(given: String) -> Result<String, ConfigError> {
    let name = given.trim_matches(['[', ']']).to_ascii_lowercase();
    if name.is_empty() || name.contains(':') && name.parse::<Ipv6Addr>().is_err() {
        return Err(ConfigError(format!(
            "--fqdn is `{given}`; give a host's name or address, and the port with --port"
        )));
    }
    Ok(name)
}

/// The line port answers nobody, so a name that no database can have would go unnoticed until rows were missed.
fn line_database(given: Option<String>) -> Result<String, ConfigError> {
    let name = given.unwrap_or_else(|| "lines".to_owned());
    let checked = check_name("database", &name, limits::DATABASE_NAME_BYTES_MAX);
    checked.map(|()| name).map_err(|cause| ConfigError(format!("--line-db: {cause}")))
}

/// By default, one core for each CPU that the process has the time and the memory for.
fn core_count(given: Option<usize>, cpus: usize, memory_bytes: u64) -> Result<usize, ConfigError> {
    const CORES_MAX: usize = 1024;
    let affordable = (memory_bytes / Budget::CORE_BYTES_MIN) as usize;
    let within_quota = std::thread::available_parallelism().map_or(cpus, usize::from);
    let cores = given.unwrap_or_else(|| cpus.min(within_quota).min(affordable).max(1));
    if !(1..=CORES_MAX).contains(&cores) {
        return Err(ConfigError(format!("--cores is {cores}; give 1 to {CORES_MAX}")));
    }
    if cores > affordable {
        let (given, each) = (format_size(memory_bytes), format_size(Budget::CORE_BYTES_MIN));
        return Err(ConfigError(format!(
            "{given} of memory is too little for {cores} core(s), which need {each} each; raise --memory or lower --cores"
        )));
    }
    Ok(cores)
}

impl Config {
    pub fn endpoint(&self) -> String {
        if self.fqdn.contains(':') {
            format!("[{}]:{}", self.fqdn, self.port)
        } else {
            format!("{}:{}", self.fqdn, self.port)
        }
    }

    /// The settings in force, by their names in a configuration file. The password and the secret are not among them.
    pub fn variables(&self) -> Vec<(String, String)> {
        let settings = [
            ("bind", self.bind.to_string()),
            ("fqdn", self.fqdn.clone()),
            ("serverPort", self.port.to_string()),
            ("httpPort", self.http_port.to_string()),
            ("linePort", self.line_port.to_string()),
            ("lineDb", self.line_database.clone()),
            ("firstEp", self.seeds.first().cloned().unwrap_or_default()),
            ("secondEp", self.seeds.get(1).cloned().unwrap_or_default()),
            ("replicationWindow", format_size(self.raft.window_bytes_max)),
            ("zone", self.placement.zone.clone().unwrap_or_default()),
            ("computeOnly", u8::from(self.placement.is_compute_only).to_string()),
            ("offlineThreshold", self.placement.policy.offline_threshold.as_secs().to_string()),
            ("balance", u8::from(self.placement.policy.is_balancing).to_string()),
            ("transferRate", format_size(self.storage.transfer_bytes_per_second)),
            ("cores", self.cpus.len().to_string()),
            ("memory", format_size(self.memory_bytes)),
            ("queryTimeout", self.query_timeout.map_or(0, |timeout| timeout.as_secs()).to_string()),
            ("flushAge", self.storage.flush_age.as_secs().to_string()),
            ("slowLogThreshold", self.slow_query.as_secs_f64().to_string()),
            ("diskReserve", format_size(self.storage.disk_reserve_bytes)),
            ("timezone", tidemill_net::native::zone_name(&self.zone)),
        ];
        let dirs =
            self.storage.data_dirs.all().iter().map(|dir| ("dataDir", format!("{} {}", dir.path.display(), dir.level)));
        dirs.chain(settings)
            .chain(objects::variables(self.objects.as_ref()))
            .chain(self.access.variables())
            .map(|(name, value)| (name.to_owned(), value))
            .collect()
    }
}
