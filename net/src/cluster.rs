//! A client of a whole cluster, which writes each table's rows straight to the node that leads its vgroup.
//!
//! ```no_run
//! use tidemill_core::{Batch, Values};
//! use tidemill_net::cluster::ClusterClient;
//! use tidemill_net::driver::Settings;
//! use tidemill_net::native::{Insert, TableRows};
//!
//! let settings = Settings { host: "db1".into(), database: Some("power".into()), ..Settings::default() };
//! let mut cluster = ClusterClient::connect(&settings, &["db2:6030"], None)?;
//! cluster.insert(&Insert {
//!     supertable: Some("meters".into()),
//!     tables: vec![TableRows { name: "d0".into(), tags: vec!["north".into()], rows: 1 }],
//!     rows: Batch::new(vec![Values::Int(vec![1_790_000_000_000]).into(), Values::Float(vec![229.5]).into()], 1),
//!     ..Insert::default()
//! })?;
//! let total = cluster.any_node()?.query("SELECT count(*) FROM meters")?.gather()?;
//! # Ok::<(), tidemill_core::Error>(())
//! ```
//!
//! Invariant: only inserts are repeated. Each of their rows has its own key, so a row that arrives twice replaces itself.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use tidemill_core::catalog::{canonical_endpoint, table_hash};
use tidemill_core::{Code, Error, Result, error};

use crate::driver::{Client, Prepared, Settings, unexpected_reply};
use crate::native::{Insert, Locate, Placement, Reply, Request};
use crate::tls::Trust;

/// An insert is repeated for this long, which several elections fit in.
const PATIENCE: Duration = Duration::from_secs(15);
const RETRY_PERIOD: Duration = Duration::from_millis(50);
/// Unless the settings give a time, a node that is silent for this long during an insert is taken for lost.
const SILENCE_MAX: Duration = Duration::from_secs(12);
/// For this long after a node could not be reached, its rows go through another.
const SHUNNED_FOR: Duration = Duration::from_secs(2);

pub struct ClusterClient {
    settings: Settings,
    trust: Option<Trust>,
    /// Those that were given, and then those that the cluster has named.
    endpoints: Vec<String>,
    /// By endpoint.
    clients: BTreeMap<String, Client>,
    shunned: HashMap<String, Instant>,
    /// For each database, each vgroup's first hash and its leader's endpoint.
    leaders: HashMap<Option<String>, Vec<(u32, String)>>,
}

/// The rows that go to one node.
struct Share {
    endpoint: String,
    /// Positions in the insert's tables.
    tables: Vec<usize>,
}

impl ClusterClient {
    /// Succeeds if the node in the settings answers, or any of the others, which are given as `host:port`.
    pub fn connect(settings: &Settings, others: &[&str], trust: Option<Trust>) -> Result<Self> {
        let host = settings.host.trim_matches(['[', ']']);
        let first = if host.contains(':') {
            format!("[{host}]:{}", settings.port)
        } else {
            format!("{host}:{}", settings.port)
        };
        let endpoints =
            std::iter::once(&*first).chain(others.iter().copied()).map(canonical_endpoint).collect::<Result<_>>()?;
        let (clients, shunned, leaders) = Default::default();
        let mut cluster = Self { settings: settings.clone(), trust, endpoints, clients, shunned, leaders };
        cluster.any_endpoint()?;
        Ok(cluster)
    }

    /// A connection for statements and line protocol, which any node forwards. Once one is lost, the next call finds
    /// another, with the settings' database and time zone.
    pub fn any_node(&mut self) -> Result<&mut Client> {
        let endpoint = self.any_endpoint()?;
        self.client(&endpoint)
    }

    /// Returns the number of rows stored. After an error some may be, and sending them all again is safe.
    pub fn insert(&mut self, insert: &Insert) -> Result<u64> {
        insert.check_shape()?;
        let database = insert.database.clone().or_else(|| self.settings.database.clone());
        let (mut unsent, mut stored, started): (Vec<usize>, _, _) =
            ((0..insert.tables.len()).collect(), 0, Instant::now());
        for round in 0.. {
            let cause = match self.send_round(insert, &database, &mut unsent, &mut stored) {
                Ok(()) if unsent.is_empty() => break,
                Ok(()) => error!(UNAVAILABLE, "the leaders keep changing; retry"),
                Err(cause) if is_passing(&cause) => cause,
                Err(cause) => return Err(cause),
            };
            if round > 1 && started.elapsed() > PATIENCE {
                return Err(cause);
            } else if round > 0 {
                std::thread::sleep(RETRY_PERIOD);
            }
        }
        Ok(stored)
    }

    /// Sends each node its share, and leaves in `unsent` the tables whose rows were not acknowledged.
    fn send_round(
        &mut self,
        insert: &Insert,
        database: &Option<String>,
        unsent: &mut Vec<usize>,
        stored: &mut u64,
    ) -> Result<()> {
        if !self.leaders.contains_key(database) {
            self.locate(database)?;
        }
        let shares = self.shares(insert, database, std::mem::take(unsent));
        let mut failure = None;
        // A connection takes one request at a time, so a share that is diverted goes after the others.
        let (direct, diverted): (Vec<Share>, _) =
            shares.into_iter().partition(|share| self.client(&share.endpoint).is_ok());
        let begun: Vec<Result<()>> =
            direct.iter().map(|share| self.begin(&share.endpoint, part(insert, database, share), true)).collect();
        let mut outcomes = Vec::new();
        for (share, begun) in direct.into_iter().zip(begun) {
            outcomes.push((begun.and_then(|()| self.finish(&share.endpoint, database)), share));
        }
        for share in diverted {
            let forward = |this: &mut Self| {
                let endpoint = this.any_endpoint()?;
                this.begin(&endpoint, part(insert, database, &share), false)?;
                this.finish(&endpoint, database)
            };
            outcomes.push((forward(self), share));
            self.leaders.remove(database);
        }
        for (outcome, share) in outcomes {
            match outcome {
                Ok(Some(rows)) => *stored += rows,
                Ok(None) => unsent.extend(share.tables),
                Err(cause) => {
                    unsent.extend(share.tables);
                    self.leaders.remove(database);
                    failure = failure.filter(|first| !is_passing(first)).or(Some(cause));
                }
            }
        }
        unsent.sort_unstable();
        failure.map_or(Ok(()), Err)
    }

    fn shares(&self, insert: &Insert, database: &Option<String>, tables: Vec<usize>) -> Vec<Share> {
        let (leaders, mut by_endpoint) = (&self.leaders[database], BTreeMap::<&String, Vec<usize>>::new());
        for table in tables {
            let hash = table_hash(&insert.tables[table].name);
            let (_, endpoint) = &leaders[leaders.partition_point(|(first_hash, _)| *first_hash <= hash) - 1];
            by_endpoint.entry(endpoint).or_default().push(table);
        }
        by_endpoint.into_iter().map(|(endpoint, tables)| Share { endpoint: endpoint.clone(), tables }).collect()
    }

    fn begin(&mut self, endpoint: &str, part: Insert, is_leader: bool) -> Result<()> {
        let client = self.client(endpoint)?;
        let request =
            if is_leader && client.welcome().version >= 2 { Request::InsertAtLeader } else { Request::Insert };
        client.begin(&Prepared::of_insert(part, request)?)
    }

    /// The rows stored, or `None` after a redirect.
    fn finish(&mut self, endpoint: &str, database: &Option<String>) -> Result<Option<u64>> {
        let silence_max = self.settings.reply_timeout.unwrap_or(SILENCE_MAX);
        let client = self.clients.get_mut(endpoint).expect("the request went out on it");
        let reply = client.finish(silence_max);
        if client.is_closed() {
            self.shunned.insert(endpoint.to_owned(), Instant::now());
        }
        match reply? {
            Reply::Affected(affected) => Ok(Some(affected.rows)),
            Reply::Placement(placement) => self.learn(database, endpoint, *placement).map(|()| None),
            _ => Err(unexpected_reply()),
        }
    }

    fn locate(&mut self, database: &Option<String>) -> Result<()> {
        let endpoint = self.any_endpoint()?;
        let client = self.client(&endpoint)?;
        if client.welcome().version < 2 {
            self.leaders.insert(database.clone(), vec![(0, endpoint)]);
            return Ok(());
        }
        client.begin(&Prepared::new(0, Request::Locate(Locate { database: database.clone() }.into()))?)?;
        self.finish(&endpoint, database)?.map_or(Ok(()), |_| Err(unexpected_reply()))
    }

    /// The node that answered is reached as it was, which may not be as the others reach it.
    fn learn(
        &mut self,
        database: &Option<String>,
        source: &str,
        Placement { dnode, endpoints, vgroups }: Placement,
    ) -> Result<()> {
        let mut endpoints: HashMap<u32, String> = endpoints.into_iter().collect();
        endpoints.insert(dnode, source.to_owned());
        let leader =
            |vgroup: &crate::native::VgroupLeader| Some((vgroup.first_hash, endpoints.get(&vgroup.dnode)?.clone()));
        let leaders: Option<Vec<_>> = vgroups.iter().map(leader).collect();
        let leaders = leaders.filter(|leaders| leaders.first().is_some_and(|(first_hash, _)| *first_hash == 0));
        self.leaders.insert(database.clone(), leaders.ok_or_else(unexpected_reply)?);
        let new: Vec<String> = endpoints.into_values().filter(|endpoint| !self.endpoints.contains(endpoint)).collect();
        self.endpoints.extend(new);
        Ok(())
    }

    /// One that is connected, or else the first that can be.
    fn any_endpoint(&mut self) -> Result<String> {
        if let Some((endpoint, _)) = self.clients.iter().find(|(_, client)| !client.is_closed()) {
            return Ok(endpoint.clone());
        }
        // Those that failed last come last, but are tried all the same.
        let mut endpoints = self.endpoints.clone();
        endpoints.sort_by_key(|endpoint| self.shunned.remove(endpoint));
        let mut outcome = Err(unexpected_reply());
        for endpoint in endpoints {
            outcome = self.client(&endpoint).map(|_| endpoint);
            if !outcome.as_ref().is_err_and(is_passing) {
                break;
            }
        }
        outcome
    }

    fn client(&mut self, endpoint: &str) -> Result<&mut Client> {
        if self.clients.get(endpoint).is_none_or(Client::is_closed) {
            if self.shunned.get(endpoint).is_some_and(|since| since.elapsed() < SHUNNED_FOR) {
                return Err(error!(UNREACHABLE, "{endpoint} has just failed"));
            }
            let (host, port) = endpoint
                .rsplit_once(':')
                .and_then(|(host, port)| Some((host, port.parse().ok()?)))
                .ok_or_else(unexpected_reply)?;
            let settings = Settings { host: host.trim_matches(['[', ']']).to_owned(), port, ..self.settings.clone() };
            let connected = Client::connect_with(&settings, self.trust.as_ref());
            let client = connected.inspect_err(|_| _ = self.shunned.insert(endpoint.to_owned(), Instant::now()))?;
            self.clients.insert(endpoint.to_owned(), client);
        }
        Ok(self.clients.get_mut(endpoint).expect("it is connected"))
    }
}

/// Whether another try, perhaps at another node, may succeed.
fn is_passing(cause: &Error) -> bool {
    matches!(cause.code, Code::UNREACHABLE | Code::TIMED_OUT | Code::UNAVAILABLE)
}

fn part(insert: &Insert, database: &Option<String>, share: &Share) -> Insert {
    let (mut rows, mut wanted, mut start) = (insert.rows.slice(0..0), share.tables.iter().peekable(), 0);
    for (position, table) in insert.tables.iter().enumerate() {
        let end = start + table.rows as usize;
        if wanted.next_if_eq(&&position).is_some() {
            rows.extend_from(&insert.rows, start..end);
        }
        start = end;
    }
    let tables = share.tables.iter().map(|&position| insert.tables[position].clone()).collect();
    Insert {
        database: database.clone(),
        supertable: insert.supertable.clone(),
        columns: insert.columns.clone(),
        tables,
        rows,
    }
}
