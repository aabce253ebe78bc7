//! One seed: an operation is done once in peace, and then again and again with a power cut ever later in its course.

use std::rc::Rc;
use std::time::Duration;

use tidemill_core::catalog::{Catalog, Stage, Vgroup};
use tidemill_core::{DnodeId, VgroupId};
use tidemill_server::config::GivenPlacement;

use crate::Tally;
use crate::clients::Clients;
use crate::cluster::Cluster;

const NODES: usize = 5;
const CRASHES: u64 = 5;
const OFFLINE_THRESHOLD_SECONDS: u64 = 8;
const WRITE_WAIT_MAX_MS: i64 = 3000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    Redistribute,
    Resize,
    Split,
    Balance,
    Drop,
    /// A node dies for good.
    Heal,
    /// A node's disk is replaced.
    Restore,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Victim {
    Leader,
    /// The node that gets a replica, or else any that has one.
    Target,
    Mnode,
}

impl Operation {
    pub const ALL: [Self; 7] =
        [Self::Redistribute, Self::Resize, Self::Split, Self::Balance, Self::Drop, Self::Heal, Self::Restore];

    pub fn stages(self) -> Vec<&'static str> {
        match self {
            Self::Split => vec!["prepare", "commit"],
            Self::Restore => vec!["none"],
            _ => vec!["commit"],
        }
    }
}

impl Victim {
    pub const ALL: [Self; 3] = [Self::Leader, Self::Target, Self::Mnode];
}

/// One go at an operation.
struct Attempt {
    /// Sent until `is_done` holds.
    sql: Option<String>,
    is_done: Box<dyn Fn(&Catalog) -> bool>,
    vgroup: VgroupId,
    target: DnodeId,
    /// A node that is out of action already. No other may fail for good meanwhile.
    absent: Option<DnodeId>,
}

pub fn run(seed: u64) -> Tally {
    let operation = Operation::ALL[seed as usize % Operation::ALL.len()];
    let victim = Victim::ALL[seed as usize % Victim::ALL.len()];
    let offline_threshold_seconds = Some(OFFLINE_THRESHOLD_SECONDS);
    let cluster = Cluster::with_nodes(seed, NODES, GivenPlacement { offline_threshold_seconds, ..Default::default() });
    (2..=3).for_each(|dnode| drop(cluster.sql(&format!("CREATE MNODE ON DNODE {dnode}"))));
    let needs_copies = matches!(operation, Operation::Heal | Operation::Restore);
    let replicas = if needs_copies || cluster.world.rng.borrow_mut().bool() { 3 } else { 1 };
    cluster.sql(&format!("CREATE DATABASE d KEEP 36500 VGROUPS 3 REPLICA {replicas}"));
    let (clients, mut tally) = (Clients::start(&cluster), Tally::new());

    let steps = perform(&cluster, operation, None, &mut tally);
    println!("{operation:?} with {replicas} replica(s): the longest write took {} ms", clients.longest_write_ms.get());
    if !needs_copies {
        assert!(clients.longest_write_ms.get() < WRITE_WAIT_MAX_MS, "a write took {:?} ms", clients.longest_write_ms);
        assert_eq!(clients.failures.get(), 0);
    }
    for crash in 0..CRASHES {
        let step = (crash * steps + cluster.world.rng.borrow_mut().u64(..=steps)) / CRASHES;
        perform(&cluster, operation, Some((victim, step)), &mut tally);
    }
    clients.stop_and_check();
    check_folders(&cluster);
    cluster.end();
    tally
}

/// Returns the number of steps that it took.
fn perform(cluster: &Rc<Cluster>, operation: Operation, crash: Option<(Victim, u64)>, tally: &mut Tally) -> u64 {
    let (world, attempt) = (&cluster.world, set_up(cluster, operation));
    let victim = crash.map(|(victim, step)| (choose(cluster, victim, &attempt), step));
    let (began, mut sent) = (world.steps.get(), attempt.sql.as_ref().map(|sql| cluster.begin_sql(sql)));
    if let Some((victim, step)) = victim {
        world.run_until("the moment to strike", || world.steps.get() >= began + step);
        *tally.entry((operation, stage(&cluster.catalog()))).or_default() += 1;
        cluster.cut_power(victim);
        let downtime = Duration::from_millis(world.rng.borrow_mut().u64(..4000));
        world.run_for(downtime);
        cluster.start(victim);
    }
    let mut ended = None;
    cluster.wait_for(&format!("{operation:?} to be done"), || {
        let outcome = sent.take().map(|sent| cluster.finish(&sent));
        assert!(victim.is_some() || outcome.as_ref().is_none_or(Result::is_ok), "{operation:?}: {outcome:?}");
        ended = ended.or(outcome.map(|_| world.steps.get()));
        let catalog = cluster.catalog();
        let is_done = catalog.transactions.is_empty() && (attempt.is_done)(&catalog);
        sent = attempt
            .sql
            .as_ref()
            .filter(|_| !is_done && catalog.transactions.is_empty())
            .map(|sql| cluster.begin_sql(sql));
        is_done
    });
    if operation == Operation::Restore {
        // The node may have joined already: what takes time is the rebuilding of its replicas.
        cluster.wait_until_whole();
    }
    let ended = ended.unwrap_or(world.steps.get());
    replace_departed(cluster, &attempt, operation);
    cluster.wait_until_whole();
    ended - began
}

fn set_up(cluster: &Cluster, operation: Operation) -> Attempt {
    let (catalog, rng) = (cluster.catalog(), &cluster.world.rng);
    let vgroups: Vec<&Vgroup> = catalog.vgroups().collect();
    let Vgroup { id, dnodes, .. } = rng.borrow_mut().choice(vgroups).unwrap().clone();
    let strangers: Vec<DnodeId> = catalog.nodes.dnodes.keys().copied().filter(|it| !dnodes.contains(it)).collect();
    let [stranger, holder] = [&strangers, &dnodes].map(|among| *rng.borrow_mut().choice(among).unwrap());
    let attempt = |sql: Option<String>, is_done: Box<dyn Fn(&Catalog) -> bool>| Attempt {
        sql,
        is_done,
        vgroup: id,
        target: stranger,
        absent: None,
    };
    let redistribute = |id: VgroupId, dnodes: &[DnodeId]| {
        format!("REDISTRIBUTE VGROUP {id}{}", String::from_iter(dnodes.iter().map(|dnode| format!(" DNODE {dnode}"))))
    };
    match operation {
        Operation::Redistribute => {
            let wanted: Vec<DnodeId> = dnodes.iter().map(|&it| if it == holder { stranger } else { it }).collect();
            attempt(Some(redistribute(id, &wanted)), Box::new(move |catalog| catalog.placement(id) == wanted))
        }
        Operation::Resize => {
            let wanted = 4 - dnodes.len();
            attempt(
                Some(format!("ALTER DATABASE d REPLICA {wanted}")),
                Box::new(move |it| it.placement(id).len() == wanted),
            )
        }
        Operation::Split => {
            let is_done = Box::new(move |catalog: &Catalog| catalog.heirs(id).count() == 2);
            Attempt { target: holder, ..attempt(Some(format!("SPLIT VGROUP {id}")), is_done) }
        }
        Operation::Balance => {
            catalog.vgroups().for_each(|vgroup| drop(cluster.sql(&redistribute(vgroup.id, &dnodes))));
            let most = (3 * dnodes.len()).div_ceil(NODES);
            let is_even = move |catalog: &Catalog| {
                let held = |dnode| catalog.vgroups().filter(|vgroup| vgroup.dnodes.contains(dnode)).count();
                catalog.nodes.dnodes.keys().all(|dnode| held(dnode) <= most)
            };
            attempt(Some("BALANCE VGROUP".to_owned()), Box::new(is_even))
        }
        Operation::Drop => {
            let is_done = Box::new(move |catalog: &Catalog| catalog.nodes.dnode(holder).is_err());
            attempt(Some(format!("DROP DNODE {holder}")), is_done)
        }
        Operation::Heal => {
            cluster.cut_power(holder);
            let is_left =
                || !cluster.catalog().placement(id).contains(&holder) || !cluster.catalog().transactions.is_empty();
            cluster.wait_for("the node to count as lost", is_left);
            let is_done = Box::new(move |catalog: &Catalog| catalog.groups_on(holder).is_empty());
            Attempt { absent: Some(holder), ..attempt(None, is_done) }
        }
        Operation::Restore => {
            cluster.cut_power(holder);
            cluster.install(holder);
            let sql = format!("RESTORE DNODE {holder}");
            let mut refusals = 0..100;
            cluster.wait_for("the node to count as offline", || {
                let outcome = cluster.finish(&cluster.begin_sql(&sql));
                assert!(refusals.next().is_some(), "{sql}: {outcome:?}");
                outcome.is_ok()
            });
            cluster.start(holder);
            cluster.world.run_until("it to join", || cluster.running().contains(&holder));
            let is_done = Box::new(move |catalog: &Catalog| catalog.nodes.dnodes[&holder].has_joined);
            Attempt { target: holder, ..attempt(None, is_done) }
        }
    }
}

fn choose(cluster: &Cluster, victim: Victim, attempt: &Attempt) -> DnodeId {
    let group = if victim == Victim::Mnode { VgroupId::MNODE } else { attempt.vgroup };
    match victim {
        Victim::Target => attempt.target,
        _ => cluster.finish(&cluster.begin(async move |session| session.cluster.leader(group).await)).unwrap(),
    }
}

fn stage(catalog: &Catalog) -> &'static str {
    match catalog.transactions.last().map(|transaction| transaction.stage) {
        None => "none",
        Some(Stage::Preparing) => "prepare",
        Some(Stage::Committed) => "commit",
        Some(Stage::RollingBack) => "rollback",
    }
}

/// Leaves the cluster with as many nodes as it had, all running.
fn replace_departed(cluster: &Cluster, attempt: &Attempt, operation: Operation) {
    attempt.absent.into_iter().for_each(|dnode| cluster.start(dnode));
    if operation == Operation::Drop {
        let catalog = cluster.catalog();
        cluster.world.run_for(Duration::from_secs(1));
        let dropped = cluster.running().into_iter().filter(|dnode| catalog.nodes.dnode(*dnode).is_err());
        dropped.for_each(|dnode| cluster.cut_power(dnode));
        cluster.wait_until_whole();
        cluster.add_node();
    }
}

/// No replica that has moved or been split, and no half that was rolled back, leaves its files behind.
fn check_folders(cluster: &Cluster) {
    cluster.world.run_for(Duration::from_secs(3));
    let catalog = cluster.catalog();
    for &dnode in catalog.nodes.dnodes.keys() {
        for (path, _) in cluster.machines.borrow()[&dnode].disk.files() {
            let vgroup =
                path.strip_prefix("/simulated/vnode").ok().and_then(|rest| rest.iter().next()?.to_str()?.parse().ok());
            let is_placed = |id| catalog.placement(VgroupId(id)).contains(&dnode);
            assert!(vgroup.is_none_or(is_placed), "dnode {dnode} still has {}", path.display());
        }
    }
}
