//! The statements that one core is running, and the ways to stop them.
//!
//! Invariant: a statement is listed exactly as long as its work exists. Stopping it drops that work.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::{FutureExt, future};
use tidemill_core::runtime::{Clock, Signal};
use tidemill_core::{Code, Error, Result, bail, error};
pub use tidemill_sql::parser::STATEMENT_BYTES_MAX;
use tidemill_sql::parser::without_password;
use tidemill_sql::{RunningQuery, Session};

use super::Ids;
use crate::metrics::{self, NodeMeters};

/// How much of a statement SHOW QUERIES shows.
const SHOWN_BYTES_MAX: usize = 2048;
/// Marks the events of the slow-query log.
pub const SLOW_QUERY_TARGET: &str = "slow_query";

pub fn statement_too_long() -> Error {
    error!(STATEMENT_TOO_LONG, "the statement is longer than {} MiB; split it into several", STATEMENT_BYTES_MAX >> 20)
}

pub struct Queries {
    ids: Ids,
    clock: Rc<dyn Clock>,
    time_max: Option<Duration>,
    slow_time: Duration,
    meters: NodeMeters,
    core: usize,
    running: RefCell<BTreeMap<u64, Rc<Entry>>>,
}

struct Entry {
    description: RunningQuery,
    killed: Cell<bool>,
    changed: Signal,
}

/// A statement's place in the list.
pub struct Query {
    queries: Rc<Queries>,
    entry: Rc<Entry>,
    started_nanos: i64,
    /// `None` unless the work has come to its end.
    outcome: Option<Result<(), Code>>,
}

impl Queries {
    pub fn new(
        core: usize,
        clock: Rc<dyn Clock>,
        time_max: Option<Duration>,
        slow_time: Duration,
        meters: NodeMeters,
    ) -> Self {
        Self { ids: Ids::new(core), clock, time_max, slow_time, meters, core, running: RefCell::default() }
    }

    pub fn register(self: &Rc<Self>, connection: u64, session: &Session, sql: &str) -> Query {
        self.list(connection, session.user.name(), &session.client, sql)
    }

    fn list(self: &Rc<Self>, connection: u64, user: &str, client: &str, sql: &str) -> Query {
        let description = RunningQuery {
            id: self.ids.next(),
            connection,
            user: user.to_owned(),
            client: client.to_owned(),
            started_ms: self.clock.now_ms(),
            sql: sql[..sql.floor_char_boundary(SHOWN_BYTES_MAX)].to_owned(),
        };
        let entry = Rc::new(Entry { description, killed: Cell::new(false), changed: Signal::default() });
        self.running.borrow_mut().insert(entry.description.id, entry.clone());
        metrics::STATEMENTS.add(1);
        Query { queries: self.clone(), entry, started_nanos: self.clock.now_nanos(), outcome: None }
    }

    pub fn running(&self) -> Vec<RunningQuery> {
        self.running.borrow().values().map(|entry| entry.shown()).collect()
    }

    pub fn kill(&self, id: u64) -> bool {
        let Some(entry) = self.running.borrow().get(&id).cloned() else { return false };
        entry.killed.set(true);
        entry.changed.raise();
        true
    }
}

impl Entry {
    fn shown(&self) -> RunningQuery {
        RunningQuery { sql: without_password(&self.description.sql).into_owned(), ..self.description.clone() }
    }
}

impl Query {
    pub fn id(&self) -> u64 {
        self.entry.description.id
    }

    /// Does the statement's work until it ends, is killed, runs out of time or panics.
    pub async fn run<T>(mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let working = async {
            AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|_| {
                tracing::error!(sql = ?self.entry.shown().sql, "a statement ended in a panic; the node serves on");
                bail!(INTERNAL, "the statement hit a bug in Tidemill; please report it with the server's log")
            })
        };
        let killed = async {
            self.entry.changed.until(|| self.entry.killed.get()).await;
            bail!(QUERY_KILLED, "the query was killed")
        };
        let expired = async {
            let Some(time_max) = self.queries.time_max else { return future::pending().await };
            self.queries.clock.sleep(time_max).await;
            bail!(TIMED_OUT, "the statement ran for more than {time_max:?}; narrow it, or raise --query-timeout")
        };
        let outcome = killed.or(working).or(expired).await;
        metrics::FAILED_STATEMENTS.add(outcome.is_err().into());
        self.outcome = Some(outcome.as_ref().map(drop).map_err(|error| error.code));
        outcome
    }
}

impl Drop for Query {
    fn drop(&mut self) {
        let Queries { clock, slow_time, meters, core, running, .. } = &*self.queries;
        running.borrow_mut().remove(&self.entry.description.id);
        let nanos = (clock.now_nanos() - self.started_nanos).max(0);
        meters[*core].statements.record(nanos);
        if Duration::from_nanos(nanos as u64) >= *slow_time {
            let (RunningQuery { user, client, sql, .. }, seconds) = (self.entry.shown(), (nanos / 1000) as f64 / 1e6);
            let outcome = match self.outcome {
                Some(Ok(())) => "ok".to_owned(),
                Some(Err(code)) => format!("error {:#06x}", code.0),
                None => "abandoned".to_owned(),
            };
            tracing::warn!(target: SLOW_QUERY_TARGET, seconds, user, client, outcome, sql, "a slow statement");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_lite::future::{block_on, poll_once};
    use tidemill_core::runtime::ManualClock;

    use super::*;

    fn on_one_core(clock: Rc<dyn Clock>, time_max: Option<Duration>) -> Queries {
        Queries::new(0, clock, time_max, Duration::MAX, [Default::default()].into())
    }

    #[test]
    fn a_statement_is_listed_until_it_is_killed_expires_or_is_dropped() {
        let clock = Rc::new(ManualClock::new(0));
        let queries = Rc::new(on_one_core(clock.clone(), Some(Duration::from_secs(1))));
        let endless = |sql| queries.list(7, "root", "here", sql).run(future::pending::<Result<()>>());
        let (killed, mut expiring, dropped) = (endless("a"), pin!(endless("b")), endless("c"));
        let listed = queries.running();
        assert_eq!(listed.iter().map(|query| query.sql.as_str()).collect::<String>(), "abc");

        assert!(queries.kill(listed[0].id));
        assert_eq!(block_on(killed).unwrap_err().code, Code::QUERY_KILLED);
        assert_eq!(block_on(poll_once(&mut expiring)), None);
        clock.advance(Duration::from_secs(1));
        assert_eq!(block_on(expiring).unwrap_err().code, Code::TIMED_OUT);
        drop(dropped);
        assert!(queries.running().is_empty() && !queries.kill(listed[0].id));
    }

    #[test]
    fn a_listed_statement_has_no_password() {
        let queries = Rc::new(on_one_core(Rc::new(ManualClock::new(0)), None));
        let _running = queries.list(1, "root", "here", "ALTER USER ada PASS 'Hush-hush1'");
        assert_eq!(queries.running()[0].sql, "ALTER USER ada ***");
    }

    #[test]
    fn a_panic_becomes_an_error() {
        let queries = Rc::new(on_one_core(Rc::new(ManualClock::new(0)), None));
        let outcome = block_on(queries.list(1, "root", "here", "a").run::<()>(async { panic!("a bug") }));
        assert_eq!(outcome.unwrap_err().code, Code::INTERNAL);
        assert!(queries.running().is_empty());
    }
}
