//! A writer and a reader that never stop, and a consumer group that reads everything at the end.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use tidemill_core::catalog::CatalogChange;
use tidemill_core::catalog::topic::{Offset, Position, TopicChange};
use tidemill_core::runtime::Clock;
use tidemill_core::{Result, Value};
use tidemill_sql::Session;
use tidemill_sql::topic::{LogRequest, Part};

use crate::cluster::{Cluster, Rows};
use crate::executor::Process;

const ROWS_PER_WRITE: i64 = 4;
const WRITE_PAUSE: Duration = Duration::from_millis(80);
const READ_PAUSE: Duration = Duration::from_millis(300);
const TOTALS: &str = "SELECT count(*), sum(v) FROM d.s";

pub struct Clients {
    cluster: Rc<Cluster>,
    process: Process,
    /// The rows' values count up from 0.
    pub acknowledged: Cell<i64>,
    pub longest_write_ms: Cell<i64>,
    pub failures: Cell<u32>,
    is_stopping: Cell<bool>,
}

impl Clients {
    pub fn start(cluster: &Rc<Cluster>) -> Rc<Self> {
        cluster.sql("CREATE STABLE d.s (ts TIMESTAMP, v BIGINT) TAGS (k INT)");
        // Rows that a tombstone must keep hidden, wherever their files go.
        (0..8).for_each(|k| drop(cluster.sql(&format!("INSERT INTO d.t{k} USING d.s TAGS ({k}) VALUES (-1, -1)"))));
        cluster.sql("FLUSH DATABASE d");
        cluster.sql("DELETE FROM d.s");
        cluster.sql("CREATE TOPIC everything AS SELECT v FROM d.s WHERE v >= 0");
        cluster.finish(&cluster.begin(commit_the_start)).unwrap();
        let (acknowledged, longest_write_ms, failures, is_stopping) = Default::default();
        let (process, cluster) = (cluster.world.process(Ipv4Addr::UNSPECIFIED.into()), cluster.clone());
        let clients = Rc::new(Self { cluster, process, acknowledged, longest_write_ms, failures, is_stopping });
        clients.process.start(clients.clone().write());
        clients.process.start(clients.clone().read());
        clients
    }

    /// Until it succeeds, on one node after another.
    async fn insist(&self, sql: &str) -> Rows {
        loop {
            match self.cluster.begin_sql(sql).recv_async().await {
                Ok(Ok(rows)) => return rows,
                Ok(Err(cause)) => assert!(cause.is_retryable(), "{sql}: {cause:?}"),
                Err(_) => {}
            }
            self.failures.update(|failures| failures + 1);
            self.cluster.world.sleep(WRITE_PAUSE).await;
        }
    }

    /// Most rows go to known tables, and some make new ones.
    async fn write(self: Rc<Self>) {
        let world = &self.cluster.world;
        while !self.is_stopping.get() {
            let (first, began_ms) = (self.acknowledged.get(), world.now_ms());
            let row = |v: i64| {
                let k = if v % 11 == 0 { v } else { v % 13 };
                format!(" d.t{k} USING d.s TAGS ({k}) VALUES ({v}, {v})")
            };
            self.insist(&format!("INSERT INTO{}", String::from_iter((first..first + ROWS_PER_WRITE).map(row)))).await;
            self.acknowledged.set(first + ROWS_PER_WRITE);
            self.longest_write_ms.update(|longest| longest.max(world.now_ms() - began_ms));
            world.sleep(WRITE_PAUSE).await;
        }
        self.is_stopping.set(false);
    }

    async fn read(self: Rc<Self>) {
        let mut seen = 0;
        loop {
            let least = self.acknowledged.get().max(seen);
            let Value::Int(count) = self.insist(TOTALS).await[0][0] else { panic!("a count is a number") };
            let most = self.acknowledged.get() + ROWS_PER_WRITE;
            assert!((least..=most).contains(&count), "{count} rows were counted, not {least} to {most}");
            seen = count;
            self.cluster.world.sleep(READ_PAUSE).await;
        }
    }

    pub fn stop_and_check(&self) {
        self.is_stopping.set(true);
        self.cluster.world.run_until("the last write", || !self.is_stopping.get());
        self.process.kill();
        let rows = self.acknowledged.get();
        assert_eq!(self.cluster.sql(TOTALS), [[Value::Int(rows), Value::Int(rows * (rows - 1) / 2)]]);
        assert_eq!(self.cluster.finish(&self.cluster.begin(consume)).unwrap(), BTreeSet::from_iter(0..rows));
    }
}

async fn commit_the_start(session: Session) -> Result<()> {
    let (open, mut offsets) = (session.open_topic("everything")?, Vec::new());
    for vgroup in open.database.vgroup_ids() {
        let position = session.cluster.read_log(vgroup, LogRequest::Bounds).await?.end.into();
        offsets.push(Offset { topic: open.topic.id, vgroup, position });
    }
    session.cluster.change_catalog(CatalogChange::Topic(TopicChange::Commit { group: "g".into(), offsets })).await
}

/// From where the group was before any replica moved.
async fn consume(session: Session) -> Result<BTreeSet<i64>> {
    let (open, mut values) = (session.open_topic("everything")?, BTreeSet::new());
    for vgroup in open.database.vgroup_ids() {
        let (mut position, mut end) = (open.topic.committed("g", vgroup).unwrap(), None);
        while end != Some(position) {
            let reply = session.cluster.read_log(vgroup, LogRequest::Read(position, open.plan(&session)?)).await?;
            for part in reply.parts {
                let Part::Rows(block) = part else { panic!("the topic has no META") };
                values.extend(block.batch.columns[0].ints());
            }
            (position, end) = (reply.next, Some(Position::from(reply.end)));
        }
    }
    Ok(values)
}
