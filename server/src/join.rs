//! Which cluster a node belongs to: the one that its folder names, one that it joins, or a new one.
//!
//! Invariant: a folder gets its identity last, so one that has an identity also has a catalogue.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use futures_util::future::join_all;
use tidemill_core::catalog::Catalog;
use tidemill_core::runtime::{self, Clock, Disk, timeout};
use tidemill_core::{Code, Result, bail, error};
use tidemill_storage::{Identity, catalog_files};

use crate::config::Config;
use crate::peer::{Admission, Card, Doorkeeper};

const RETRY_PERIOD: Duration = Duration::from_millis(100);
const ADMISSION_WAIT_MAX: Duration = Duration::from_secs(30);
/// How long a start waits to hear whether a seed is of this node's cluster.
const PROBE_WAIT_MAX: Duration = Duration::from_millis(500);

pub struct Membership {
    pub identity: Identity,
    pub doorkeeper: Doorkeeper,
    pub is_new_member: bool,
}

/// Other nodes dial this, so it must name one machine.
pub fn check_own_endpoint(endpoint: &str) -> Result<()> {
    if endpoint.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_unspecified()) {
        bail!(
            BAD_PARAMETER,
            "other nodes cannot reach this one at {endpoint}; start it with --fqdn and its name or address"
        );
    }
    Ok(())
}

#[derive(Clone, Copy)]
pub struct Machine<'a> {
    pub disk: &'a dyn Disk,
    pub clock: &'a dyn Clock,
}

/// While the node waits to be admitted, `attend` is told why now and then. `None` if that ever says not to go on.
pub async fn establish(
    Machine { disk, clock }: Machine<'_>,
    config: &Config,
    started_ms: i64,
    attend: impl Fn(&str) -> bool,
) -> Result<Option<Membership>> {
    let (settings, endpoint) = (&config.storage, config.endpoint());
    let doorkeeper = |card| Doorkeeper {
        card,
        secret: config.cluster_secret.clone(),
        is_on_loopback: config.bind.to_canonical().is_loopback(),
        tls: config.access.tls.clone(),
        book: Default::default(),
    };
    let newcomer = doorkeeper(Card { endpoint: endpoint.clone(), started_ms, ..Card::default() });
    let is_own = join_all(config.seeds.iter().map(|seed| names_this_node(seed, config))).await;
    let seeds: Vec<&String> =
        config.seeds.iter().zip(&is_own).filter(|(_, is_own)| !**is_own).map(|(seed, _)| seed).collect();
    if !seeds.is_empty() {
        check_own_endpoint(&endpoint)?;
        newcomer.check_reach(None)?;
    }

    let is_new = Identity::read(disk, settings.data_dirs.primary()).await?.is_none();
    let mut fresh = Identity::founding(started_ms);
    // A node that is its own first endpoint founds a cluster, unless the second knows it as a member.
    let is_joining = is_new && !seeds.is_empty() && (!is_own[0] || is_known_to(&newcomer, seeds[0], clock).await);
    if is_joining {
        let Some(admission) = await_admission(&newcomer, &seeds, clock, attend).await? else { return Ok(None) };
        let catalog: Catalog = serde_json::from_slice(&admission.catalog)
            .map_err(|cause| error!(BAD_MESSAGE, "the cluster sent a malformed catalogue: {cause}"))?;
        catalog_files::write_copy(disk, settings, &catalog).await?;
        fresh =
            Identity { cluster_id: admission.cluster_id, node_id: admission.dnode, created_ms: admission.created_ms };
        tracing::info!("joined the cluster as dnode {}", admission.dnode);
    }
    let identity = Identity::establish(disk, settings, fresh, !is_joining).await?;
    let doorkeeper =
        doorkeeper(Card { cluster_id: identity.cluster_id, dnode: identity.node_id, endpoint, started_ms });
    if !is_new {
        let probes = seeds.iter().map(|seed| timeout(clock, PROBE_WAIT_MAX, doorkeeper.dial(seed, clock)));
        let mut refusals = join_all(probes).await.into_iter().flatten().filter_map(Result::err);
        if let Some(refusal) = refusals.find(|cause| cause.code == Code::LOGIN_REFUSED) {
            return Err(refusal);
        }
    }
    Ok(Some(Membership { identity, doorkeeper, is_new_member: is_joining }))
}

/// All nodes may be given the same seeds.
async fn names_this_node(seed: &str, config: &Config) -> bool {
    let is_bound = |address: &SocketAddr| {
        let is_local = || std::net::UdpSocket::bind((address.ip(), 0)).is_ok();
        address.port() == config.port && (address.ip() == config.bind || config.bind.is_unspecified() && is_local())
    };
    seed == config.endpoint() || runtime::resolve(seed).await.is_ok_and(|addresses| addresses.iter().any(is_bound))
}

async fn ask_admission(newcomer: &Doorkeeper, seed: &str, clock: &dyn Clock) -> Result<Admission> {
    let answer = timeout(clock, ADMISSION_WAIT_MAX, newcomer.dial(seed, clock).await?.admission()).await;
    answer.unwrap_or_else(|| bail!(UNAVAILABLE, "{seed} does not answer"))
}

async fn is_known_to(newcomer: &Doorkeeper, seed: &str, clock: &dyn Clock) -> bool {
    ask_admission(newcomer, seed, clock).await.err().is_none_or(|cause| cause.code == Code::DNODE_EXISTS)
}

/// The seeds may start later, and CREATE DNODE may come later, so only a wrong secret or version ends the wait.
async fn await_admission(
    newcomer: &Doorkeeper,
    seeds: &[&String],
    clock: &dyn Clock,
    attend: impl Fn(&str) -> bool,
) -> Result<Option<Admission>> {
    let status = std::cell::RefCell::new("it has not heard from the cluster".to_owned());
    let ask = async {
        let mut causes = vec![None; seeds.len()];
        for (position, seed) in seeds.iter().enumerate().cycle() {
            match ask_admission(newcomer, seed, clock).await {
                Ok(admission) => return Ok(Some(admission)),
                Err(cause) if matches!(cause.code, Code::LOGIN_REFUSED | Code::UNSUPPORTED) => return Err(cause),
                Err(cause) if causes[position].replace(cause.code) != Some(cause.code) => {
                    tracing::info!("waiting to join the cluster: {cause}");
                    status.replace(cause.message);
                }
                Err(_) => clock.sleep(RETRY_PERIOD).await,
            }
        }
        unreachable!("there is a seed")
    };
    let attend = async {
        while attend(&status.borrow()) {
            clock.sleep(RETRY_PERIOD / 4).await;
        }
        Ok(None)
    };
    futures_lite::future::or(ask, attend).await
}

/// Tells a health check, or a person, why the node does not serve yet.
pub fn turn_away(http: &TcpListener, status: &str) {
    let body = format!("this node is waiting to join the cluster: {status}\n");
    let head = "HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\ncontent-type: text/plain";
    if let Ok((mut client, _)) = http.set_nonblocking(true).and_then(|()| http.accept()) {
        // Closing over an unread request would reset the connection.
        client.set_read_timeout(Some(RETRY_PERIOD)).and_then(|()| client.read(&mut [0; 1 << 16])).ok();
        write!(client, "{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).ok();
    }
}
