//! `tidemill serve`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::builder::BoolishValueParser;
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use tidemill_server::Node;
use tidemill_server::config::{
    ConfigError, Given, GivenAccess, GivenLog, GivenObjects, GivenPlacement, LogFormat, Network, parse_log_format,
    parse_log_level, parse_network, parse_origin, parse_seconds, parse_size,
};

/// Where a node's files are.
#[derive(clap::Args)]
pub struct Location {
    /// The data folder, created if it is missing [default: tidemill-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// A configuration file, whose settings flags override
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    objects: ObjectFlags,
}

#[derive(Clone, clap::Args)]
struct ObjectFlags {
    /// An S3 service for the oldest rows, such as https://s3.example.com. Set TIDEMILL_OBJECT_SECRET_KEY as well
    #[arg(long, value_name = "URL", env = "TIDEMILL_OBJECT_ENDPOINT", hide_env_values = true, help_heading = OBJECTS)]
    object_endpoint: Option<String>,
    /// Its bucket, which must exist
    #[arg(long, value_name = "NAME", env = "TIDEMILL_OBJECT_BUCKET", help_heading = OBJECTS)]
    object_bucket: Option<String>,
    /// The id of the access key
    #[arg(long, value_name = "ID", env = "TIDEMILL_OBJECT_ACCESS_KEY", hide_env_values = true, help_heading = OBJECTS)]
    object_access_key: Option<String>,
    /// A folder in the bucket [default: none]
    #[arg(long, value_name = "PATH", env = "TIDEMILL_OBJECT_PREFIX", help_heading = OBJECTS)]
    object_prefix: Option<String>,
    /// The region that requests are signed for [default: us-east-1]
    #[arg(long, value_name = "NAME", env = "TIDEMILL_OBJECT_REGION", help_heading = OBJECTS)]
    object_region: Option<String>,
    /// The authorities that sign the service's certificate, in PEM [default: the machine's]
    #[arg(long, value_name = "FILE", env = "TIDEMILL_OBJECT_CA", help_heading = OBJECTS)]
    object_ca: Option<PathBuf>,
    /// How long a request may take [default: 30]
    #[arg(long, value_name = "SECONDS", env = "TIDEMILL_OBJECT_TIMEOUT", help_heading = OBJECTS)]
    object_timeout: Option<u64>,
}

const OBJECTS: &str = "Object storage";

impl From<ObjectFlags> for GivenObjects {
    fn from(flags: ObjectFlags) -> Self {
        Self {
            endpoint: flags.object_endpoint,
            bucket: flags.object_bucket,
            prefix: flags.object_prefix,
            region: flags.object_region,
            access_key: flags.object_access_key,
            // It has no flag, since every user of the machine can read a command line.
            secret_key: std::env::var("TIDEMILL_OBJECT_SECRET_KEY").ok(),
            authorities: flags.object_ca,
            timeout_seconds: flags.object_timeout,
        }
    }
}

impl Location {
    /// Adds the data folder and object storage to the flags, and fills the rest from the file.
    pub fn complete(&self, flags: Given) -> Result<Given, ConfigError> {
        let flags = Given { data_dir: self.data_dir.clone(), objects: self.objects.clone().into(), ..flags };
        self.config.as_ref().map_or_else(|| Ok(flags.clone()), |path| flags.clone().or_file(path))
    }
}

#[derive(clap::Args)]
#[command(
    after_help = "Set TIDEMILL_ROOT_PASSWORD to give root a password other than `taosdata`, and TIDEMILL_CLUSTER_SECRET to the secret that a cluster's nodes share."
)]
pub struct Arguments {
    #[command(flatten)]
    location: Location,
    /// The address to listen on. Beyond loopback, root needs its own password [default: 127.0.0.1]
    #[arg(long, value_name = "ADDRESS")]
    bind: Option<IpAddr>,
    /// The native port, for the shell and the driver [default: 6030]
    #[arg(long)]
    port: Option<u16>,
    /// The port for SQL and line protocol over HTTP [default: 6041]
    #[arg(long, value_name = "PORT")]
    http_port: Option<u16>,
    /// The port for raw line protocol over TCP [default: 9009]
    #[arg(long, value_name = "PORT")]
    line_port: Option<u16>,
    /// The database that the line port writes to [default: lines]
    #[arg(long, value_name = "NAME")]
    line_db: Option<String>,
    /// The name in this node's endpoint [default: the bind address]
    #[arg(long, value_name = "NAME")]
    fqdn: Option<String>,
    /// A node of the cluster to join. An empty data folder waits until CREATE DNODE names this node
    #[arg(long, value_name = "HOST:PORT")]
    first_ep: Option<String>,
    /// Another, for when the first is down
    #[arg(long, value_name = "HOST:PORT")]
    second_ep: Option<String>,
    /// How much of a vgroup's log may be on its way to one replica [default: 16MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    replication_window: Option<u64>,
    /// How many cores to run on [default: all]
    #[arg(long, value_name = "N")]
    cores: Option<usize>,
    /// The memory budget, such as 512MiB [default: half of the machine's, or 3/4 of the control group's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// Cancel a query after this long; 0 is never [default: 0]
    #[arg(long, value_name = "SECONDS")]
    query_timeout: Option<u64>,
    /// Flush rows at the latest this long after they arrive [default: 600]
    #[arg(long, value_name = "SECONDS")]
    flush_age: Option<u64>,
    /// The zone of times that name none [default: the machine's]
    #[arg(long, value_name = "NAME")]
    timezone: Option<String>,
    /// Refuse writes while a disk has less room than this [default and least: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    disk_reserve: Option<u64>,
    /// Create the database `demo` with a day of sample readings, unless it exists
    #[arg(long)]
    demo: bool,
    #[command(flatten)]
    log: LogFlags,
    #[command(flatten)]
    access: AccessFlags,
    #[command(flatten)]
    placement: PlacementFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Log")]
struct LogFlags {
    /// The form of each line [default: text]
    #[arg(long, value_name = "text|json", value_parser = parse_log_format)]
    log_format: Option<LogFormat>,
    /// The least that is logged [default: info]
    #[arg(long, value_name = "error|warn|info|debug", value_parser = parse_log_level)]
    log_level: Option<tracing::Level>,
    /// Write tidemill.log and slow.log there, as well as to standard error
    #[arg(long, value_name = "DIR")]
    log_dir: Option<PathBuf>,
    /// Log each statement that takes this long [default: 10]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    slow_query: Option<std::time::Duration>,
}

impl From<LogFlags> for GivenLog {
    fn from(flags: LogFlags) -> Self {
        Self { format: flags.log_format, level: flags.log_level, folder: flags.log_dir, slow_query: flags.slow_query }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Placement")]
struct PlacementFlags {
    /// The rack or site that this node can fail with. A vgroup's replicas go to different zones
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,
    /// Hold no vnodes, as a node for queries or streams alone
    #[arg(long)]
    compute_only: bool,
    /// Rebuild a node's replicas elsewhere once it has been offline for this long [default: 3600]
    #[arg(long, value_name = "SECONDS")]
    offline_threshold: Option<u64>,
    /// Even out the nodes' load without being asked [default: off]
    #[arg(long, value_name = "on|off", num_args = 0..=1, default_missing_value = "on", value_parser = BoolishValueParser::new())]
    balance: Option<bool>,
    /// How much each core may send in a second to copy a replica [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    transfer_rate: Option<u64>,
}

impl From<PlacementFlags> for GivenPlacement {
    fn from(flags: PlacementFlags) -> Self {
        Self {
            zone: flags.zone,
            is_compute_only: flags.compute_only.then_some(true),
            offline_threshold_seconds: flags.offline_threshold,
            is_balancing: flags.balance,
            transfer_bytes_per_second: flags.transfer_rate,
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
struct AccessFlags {
    /// The node's certificate and its chain, in PEM. The HTTP and native ports then speak only TLS
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// The authorities that sign other nodes' certificates [default: those in --tls-cert]
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Who may use the line port, such as 10.0.0.0/8. Beyond loopback it stays closed without this
    #[arg(long, value_name = "NETWORK,..", value_delimiter = ',', value_parser = parse_network)]
    line_allow: Vec<Network>,
    /// The web pages that may use the HTTP port, such as https://example.com, or * [default: none]
    #[arg(long, value_name = "ORIGIN,..", value_delimiter = ',', value_parser = parse_origin)]
    cors_origin: Vec<String>,
    /// How long a token from /rest/login holds [default: 86400]
    #[arg(long, value_name = "SECONDS")]
    token_lifetime: Option<u64>,
    /// How long a client may take to log in, or pause within a request [default: 60]
    #[arg(long, value_name = "SECONDS")]
    stall_timeout: Option<u64>,
    /// Close a connection that is unused, or leaves a reply unread, for this long [default: 900, but drivers and line
    /// senders may stay]
    #[arg(long, value_name = "SECONDS")]
    idle_timeout: Option<u64>,
    /// Turn away connections beyond this many [default: as many as --memory allows]
    #[arg(long, value_name = "N")]
    max_connections: Option<usize>,
}

impl From<AccessFlags> for GivenAccess {
    fn from(flags: AccessFlags) -> Self {
        Self {
            line_allow: flags.line_allow,
            cors_origins: flags.cors_origin,
            tls_certificate: flags.tls_cert,
            tls_key: flags.tls_key,
            tls_authorities: flags.tls_ca,
            token_lifetime_seconds: flags.token_lifetime,
            stall_timeout_seconds: flags.stall_timeout,
            idle_timeout_seconds: flags.idle_timeout,
            connections_max: flags.max_connections,
        }
    }
}

pub fn run(arguments: Arguments) -> Result<ExitCode, crate::Failure> {
    let flags = Given {
        bind: arguments.bind,
        fqdn: arguments.fqdn,
        port: arguments.port,
        http_port: arguments.http_port,
        line_port: arguments.line_port,
        line_database: arguments.line_db,
        cores: arguments.cores,
        memory_bytes: arguments.memory,
        root_password: std::env::var("TIDEMILL_ROOT_PASSWORD").ok(),
        query_timeout_seconds: arguments.query_timeout,
        flush_age_seconds: arguments.flush_age,
        timezone: arguments.timezone,
        access: arguments.access.into(),
        first_endpoint: arguments.first_ep,
        second_endpoint: arguments.second_ep,
        cluster_secret: std::env::var("TIDEMILL_CLUSTER_SECRET").ok(),
        replication_window_bytes: arguments.replication_window,
        placement: arguments.placement.into(),
        log: arguments.log.into(),
        disk_reserve_bytes: arguments.disk_reserve,
        is_demo: arguments.demo,
        ..Given::default()
    };
    // The file says how to log, and reading it has things to log, so it is read before and after.
    crate::logging::start(&arguments.location.complete(flags.clone())?.log);
    let config = arguments.location.complete(flags)?.resolve(&tidemill_core::runtime::allowed_cpus()?)?;
    if let Err(cause) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!("cannot raise the limit on open files: {cause}");
    }
    // With SIGXFSZ caught, a file that outgrows `ulimit -f` is an error like a full disk, and not the process's end.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGXFSZ])?;
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let Some(node) = Node::start(config, stop)? else { return Ok(ExitCode::SUCCESS) };
    signals.forever().find(|&signal| signal != SIGXFSZ);
    tracing::info!("stopping");
    node.stop()?;
    Ok(ExitCode::SUCCESS)
}
