//! Starts and stops a node. The thread that does so only gives orders; the cores do the work.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use futures_lite::future::block_on;
use tidemill_core::runtime::{self, Clock, CoreThread, SystemClock, UringDisk, UringUnavailable};

use crate::DataLock;
use crate::config::Config;
use crate::front::Protocol;
use crate::join::{self, Machine};
use crate::mailbox::{Letter, Mailboxes, Order, stopped};
use crate::shard::{self, Common, Core, ShardPlan};

const PORT_WAIT_MAX: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Uring(#[from] UringUnavailable),
    #[error("{address} is in use; stop the program that listens there, or choose another port with {flag}")]
    PortInUse { address: SocketAddr, flag: &'static str },
    #[error("cannot listen on {address}: {cause}; check --bind and {flag}")]
    Listen { address: SocketAddr, flag: &'static str, cause: io::Error },
    #[error(
        "the data folder {0} is in use by another process; stop that one, or choose another folder with --data-dir"
    )]
    FolderInUse(PathBuf),
    #[error("cannot use the data folder {path}: {cause}; check its permissions, or choose another with --data-dir")]
    FolderUnusable { path: PathBuf, cause: io::Error },
    #[error("cannot start a core: {0}; raise the locked-memory limit (`ulimit -l`), or lower --cores")]
    Core(io::Error),
    #[error(transparent)]
    Storage(#[from] tidemill_core::Error),
}

/// A node that is serving.
pub struct Node {
    mailboxes: Mailboxes,
    watchers: Vec<JoinHandle<()>>,
    _lock: DataLock,
}

impl Node {
    /// Returns once every vnode is recovered and every port answers, or with `None` if `stop` is set while the node waits
    /// to join a cluster.
    pub fn start(mut config: Config, stop: Arc<AtomicBool>) -> Result<Option<Self>, StartError> {
        runtime::probe_io_uring()?;
        let lock = DataLock::acquire(&config.storage.data_dirs)?;
        let mut listeners = vec![
            (Protocol::Native, listen(config.bind, &mut config.port, "--port")?),
            (Protocol::Http, listen(config.bind, &mut config.http_port, "--http-port")?),
        ];
        if config.access.opens_line_port() {
            listeners.push((Protocol::Lines, listen(config.bind, &mut config.line_port, "--line-port")?));
        }
        let (given, started_ms) = (config.clone(), SystemClock.now_ms());
        let http = listeners[1].1.try_clone().map_err(StartError::Core)?;
        let establish = async move || {
            let attend = |status: &str| {
                join::turn_away(&http, status);
                !stop.load(Relaxed)
            };
            join::establish(Machine { disk: &UringDisk, clock: &SystemClock }, &given, started_ms, attend).await
        };
        let Some(membership) = runtime::block_on(establish).map_err(StartError::Core)?? else { return Ok(None) };
        let common = Arc::new(Common::new(&config, membership, started_ms));

        let (mailboxes, inboxes) = Mailboxes::new(config.cpus.len());
        let (recovered, recovery) = flume::bounded(1);
        let mut watchers = Vec::new();
        for (core, inbox) in inboxes.into_iter().enumerate() {
            let share = |(protocol, listener): &(Protocol, TcpListener)| Ok((*protocol, listener.try_clone()?));
            let plan = ShardPlan {
                core,
                config: config.clone(),
                common: common.clone(),
                mailboxes: mailboxes.clone(),
                inbox,
                listeners: listeners.iter().map(share).collect::<io::Result<_>>().map_err(StartError::Core)?,
                recovered: (core == shard::FIRST_CORE).then(|| recovered.clone()),
            };
            let run = async || Core::new(plan, Rc::new(UringDisk), Rc::new(SystemClock)).run().await;
            let thread = runtime::start_core(format!("core-{core}"), Some(config.cpus[core]), run);
            watchers.push(watch(thread.map_err(StartError::Core)?));
        }
        drop(recovered);
        recovery.recv().unwrap_or_else(|_| Err(stopped()))?;
        block_on(mailboxes.order_all(Order::Start))?;
        let create_demo = || block_on(mailboxes.ask(shard::FIRST_CORE, |to| Letter::Order(Order::CreateDemo, to)));
        if let Some(Err(setback)) = config.is_demo.then(create_demo) {
            tracing::warn!("there is no sample data: {}", setback.into_error());
        }
        block_on(mailboxes.order_all(Order::Listen))?;
        let Config { bind, port, http_port, line_port, .. } = config;
        let line_port = if config.access.opens_line_port() { line_port.to_string() } else { "closed".to_owned() };
        config.access.log_warnings();
        tracing::info!(
            "ready on {bind}: native port {port}, HTTP port {http_port}, line port {line_port}; {} cores, {} of memory, data in {}",
            config.cpus.len(),
            crate::config::format_size(config.memory_bytes),
            config.storage.data_dirs.primary().path.display()
        );
        Ok(Some(Self { mailboxes, watchers, _lock: lock }))
    }

    /// Hands its leaderships over, answers the requests under way, syncs the logs, and returns once every core has ended.
    pub fn stop(self) -> tidemill_core::Result<()> {
        block_on(self.mailboxes.order_all(Order::HandOver))?;
        block_on(self.mailboxes.order_all(Order::Drain))?;
        block_on(self.mailboxes.order_all(Order::Stop))?;
        self.watchers.into_iter().for_each(|watcher| drop(watcher.join()));
        Ok(())
    }
}

/// Port 0 asks for any free port, and is replaced by the one that was given.
fn listen(bind: IpAddr, port: &mut u16, flag: &'static str) -> Result<TcpListener, StartError> {
    let address = SocketAddr::new(bind, *port);
    let bound = bind_patiently(address).and_then(|listener| Ok((listener.local_addr()?.port(), listener)));
    let listener;
    (*port, listener) = bound.map_err(|cause| match cause.kind() {
        io::ErrorKind::AddrInUse => StartError::PortInUse { address, flag },
        _ => StartError::Listen { address, flag, cause },
    })?;
    Ok(listener)
}

/// The kernel tears down a killed process's rings after the process has gone, and until then they hold its ports.
fn bind_patiently(address: SocketAddr) -> io::Result<TcpListener> {
    let started = Instant::now();
    loop {
        match runtime::bind(address) {
            Err(cause) if cause.kind() == io::ErrorKind::AddrInUse && started.elapsed() < PORT_WAIT_MAX => {
                std::thread::sleep(PORT_WAIT_MAX / 100);
            }
            outcome => return outcome,
        }
    }
}

/// Ends the process if a core dies. Half a node would accept work that it can never do, while the logs make a restart safe.
fn watch(core: CoreThread<()>) -> JoinHandle<()> {
    std::thread::spawn(move || {
        match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| core.join())) {
            Ok(Ok(())) => return,
            Ok(Err(cause)) => tracing::error!("{}", StartError::Core(cause)),
            Err(_) => {
                tracing::error!("a core has hit a bug, so the node stops; start it again, and please report this")
            }
        }
        std::process::exit(1);
    })
}
