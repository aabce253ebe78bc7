//! The simulated machines of one cluster, as its operator sees them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future::block_on;
use futures_util::TryStreamExt;
use tidemill_core::catalog::Catalog;
use tidemill_core::runtime::{Disk, SimulatedDisk};
use tidemill_core::{DnodeId, Result, Value, bail};
use tidemill_server::HostedNode;
use tidemill_server::config::{Config, Given, GivenPlacement};
use tidemill_sql::{Outcome, Session};

use crate::executor::{Process, World};

pub type Rows = Vec<Vec<Value>>;

pub struct Cluster {
    pub world: Rc<World>,
    pub machines: RefCell<BTreeMap<DnodeId, Machine>>,
    config: Config,
}

pub struct Machine {
    pub config: Config,
    pub disk: SimulatedDisk,
    process: Option<Process>,
}

pub fn address_of(dnode: DnodeId) -> IpAddr {
    Ipv4Addr::from_bits(Ipv4Addr::LOCALHOST.to_bits() - 1 + dnode.0).into()
}

fn endpoint_of(dnode: DnodeId) -> String {
    format!("{}:6030", address_of(dnode))
}

pub async fn execute(mut session: Session, sql: String) -> Result<Rows> {
    let (Outcome::Rows(mut rows), mut all) = (session.execute(&sql).await?, Rows::new()) else {
        return Ok(Rows::new());
    };
    while let Some(batch) = rows.batches.try_next().await? {
        all.extend((0..batch.rows).map(|row| batch.row(row)));
    }
    Ok(all)
}

impl Cluster {
    /// Its first machine has yet to be started.
    pub fn new(seed: u64, placement: GivenPlacement) -> Rc<Self> {
        let (data_dir, memory_bytes, timezone) = (Some("/simulated".into()), Some(256 << 20), Some("UTC".into()));
        let mut config =
            Given { data_dir, memory_bytes, timezone, placement, ..Given::default() }.resolve(&[0]).unwrap();
        config.storage.log_file_bytes = 64 << 10;
        (config.storage.table_block_bytes, config.storage.table_cache_bytes_max) = (100, 2 << 10);
        config.storage.flush_age = Duration::from_secs(2);
        let cluster = Rc::new(Self { world: World::new(seed), machines: RefCell::default(), config });
        cluster.install(DnodeId::FOUNDER);
        cluster
    }

    pub fn with_nodes(seed: u64, nodes: usize, placement: GivenPlacement) -> Rc<Self> {
        let cluster = Self::new(seed, placement);
        cluster.start(DnodeId::FOUNDER);
        cluster.world.run_until("the founder", || !cluster.running().is_empty());
        (1..nodes).for_each(|_| _ = cluster.add_node());
        cluster
    }

    /// Gives the dnode a machine with an empty disk.
    pub fn install(&self, dnode: DnodeId) {
        let disk = SimulatedDisk::new(self.world.rng.borrow_mut().u64(..));
        block_on(disk.create_dir("/simulated".as_ref())).and(block_on(disk.sync_dir("/".as_ref()))).unwrap();
        let (bind, seeds) = (address_of(dnode), self.running().into_iter().map(endpoint_of).take(2).collect());
        let config = Config { bind, fqdn: bind.to_string(), seeds, ..self.config.clone() };
        self.machines.borrow_mut().insert(dnode, Machine { config, disk, process: None });
    }

    /// Names a new dnode, which has yet to be started.
    pub fn create_dnode(&self) -> DnodeId {
        let dnode = DnodeId(self.machines.borrow().keys().last().unwrap().0 + 1);
        self.sql(&format!("CREATE DNODE '{}'", endpoint_of(dnode)));
        self.install(dnode);
        dnode
    }

    pub fn add_node(&self) -> DnodeId {
        let dnode = self.create_dnode();
        self.start(dnode);
        self.wait_for("a new node", || {
            self.catalog().nodes.dnodes[&dnode].has_joined && self.running().contains(&dnode)
        });
        dnode
    }

    /// It serves a little later.
    pub fn start(&self, dnode: DnodeId) {
        let (process, mut machines) = (self.world.process(address_of(dnode)), self.machines.borrow_mut());
        let machine = machines.get_mut(&dnode).unwrap();
        let (config, disk, host) = (machine.config.clone(), Rc::new(machine.disk.clone()), process.clone());
        machine.process.insert(process).start(async move {
            let node = HostedNode::start(config, disk, host.world.clone()).await.unwrap();
            host.world.network.listeners.borrow_mut().insert(host.address, (host.clone(), Rc::new(node)));
        });
    }

    /// Its connections either close or fall silent.
    pub fn cut_power(&self, dnode: DnodeId) {
        let process = self.machines.borrow_mut().get_mut(&dnode).unwrap().process.take().unwrap();
        process.is_mute.set(self.world.rng.borrow_mut().bool());
        process.kill();
        self.world.network.listeners.borrow_mut().remove(&process.address);
        self.machines.borrow()[&dnode].disk.cut_power();
    }

    pub fn running(&self) -> Vec<DnodeId> {
        let listeners = self.world.network.listeners.borrow();
        self.machines.borrow().keys().copied().filter(|&dnode| listeners.contains_key(&address_of(dnode))).collect()
    }

    /// The newest that any node has.
    pub fn catalog(&self) -> Arc<Catalog> {
        let listeners = self.world.network.listeners.borrow();
        listeners
            .values()
            .map(|(_, node)| node.session().unwrap().cluster.catalog())
            .max_by_key(|it| it.version)
            .unwrap()
    }

    /// Starts the work on any node that is a member. Its outcome never comes if that node dies.
    pub fn begin<T: 'static>(&self, work: impl AsyncFnOnce(Session) -> T + 'static) -> flume::Receiver<T> {
        let (catalog, mut members) = (self.catalog(), self.running());
        members.retain(|&dnode| catalog.nodes.dnodes.contains_key(&dnode) && !catalog.is_draining(dnode));
        let dnode = self.world.rng.borrow_mut().choice(members).unwrap();
        self.begin_on(dnode, work)
    }

    pub fn begin_on<T: 'static>(
        &self,
        dnode: DnodeId,
        work: impl AsyncFnOnce(Session) -> T + 'static,
    ) -> flume::Receiver<T> {
        let (process, node) = self.world.network.listeners.borrow()[&address_of(dnode)].clone();
        process.start(work(node.session().unwrap()))
    }

    pub fn begin_sql(&self, sql: &str) -> flume::Receiver<Result<Rows>> {
        let sql = sql.to_owned();
        self.begin(async |session| execute(session, sql).await)
    }

    #[track_caller]
    pub fn finish<T>(&self, outcome: &flume::Receiver<Result<T>>) -> Result<T> {
        self.world.run_until("a statement", || outcome.is_disconnected());
        outcome.try_recv().unwrap_or_else(|_| bail!(UNREACHABLE, "its node has died"))
    }

    #[track_caller]
    pub fn sql(&self, sql: &str) -> Rows {
        self.finish(&self.begin_sql(sql)).unwrap_or_else(|cause| panic!("{sql}: {cause}"))
    }

    #[track_caller]
    pub fn wait_for(&self, what: &str, mut is_done: impl FnMut() -> bool) {
        for _ in 0..1200 {
            if is_done() {
                return;
            }
            self.world.run_for(Duration::from_millis(100));
        }
        let shown =
            ["TRANSACTIONS", "MNODES", "VNODES"].map(|what| self.finish(&self.begin_sql(&format!("SHOW {what}"))));
        let text = |value: &Value| {
            if let Value::Bytes(bytes) = value { String::from_utf8_lossy(bytes).into() } else { format!("{value:?}") }
        };
        let rows = shown.iter().flatten().flatten().map(|row| Vec::from_iter(row.iter().map(text)).join(" "));
        panic!("gave up waiting for {what}:\n{}", Vec::from_iter(rows).join("\n"));
    }

    /// Until every node is online, every replica serves, and no transaction is open.
    #[track_caller]
    pub fn wait_until_whole(&self) {
        let is_alive = || self.finish(&self.begin_sql("SHOW CLUSTER ALIVE")) == Ok(vec![vec![Value::Int(1)]]);
        self.wait_for("the cluster to be whole", || self.catalog().transactions.is_empty() && is_alive());
    }

    pub fn end(&self) {
        self.world.end();
        self.world.network.listeners.take();
    }
}
