//! Clients that write, delete and read a few rows of one table, and the check that what they saw is linearizable.
//!
//! A client sends a change again under its ticket, as the router does, so a change that took effect twice would bring an
//! overwritten value back.

use std::rc::Rc;
use std::sync::Arc;

use porcupine_rs::{Model, Operation};
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::runtime::Clock;
use tidemill_core::scan::{ScanColumn, ScanSpec};
use tidemill_core::table::{TableKind, TableMeta, Tags};
use tidemill_core::write::{Target, WriteBuilder};
use tidemill_core::{ColumnId, Physical, Result, SupertableId, TableId, TimeRange, Value};
use tidemill_server::replica::{Attempt, Setback, Ticket};
use tidemill_storage::Store;

use crate::world::{START_MS, World};

const CLIENTS: usize = 3;
const ROWS: usize = 2;
const PATIENCE_ROUNDS: u32 = 12;
const TRIES_MAX: u32 = 25;

/// Each row's value, or 0 if it is not there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Rows([i64; ROWS]);

#[derive(Clone, Copy, Debug)]
pub enum Call {
    Put { row: usize, value: i64 },
    Read(Rows),
}

impl Model for Rows {
    type State = Self;
    type Op = Call;
    type Metadata = ();

    fn init() -> Self {
        Self::default()
    }

    fn step(rows: &Self, call: &Call) -> (bool, Self) {
        let mut after = *rows;
        match *call {
            Call::Put { row, value } => after.0[row] = value,
            Call::Read(seen) => return (seen == after, after),
        }
        (true, after)
    }
}

type Answer = Result<Call, Setback>;

struct Request {
    call: Call,
    began: i64,
    ticket: Ticket,
    tries: u32,
    doubt_since_ms: Option<i64>,
    /// The round and the time at which the try that is under way began, and where its answer comes.
    trying: Option<(u32, i64, flume::Receiver<Answer>)>,
    next_machine: usize,
}

#[derive(Default)]
pub struct Clients {
    requests: [Option<Request>; CLIENTS],
    history: Vec<Operation<Rows>>,
    /// Orders all calls and returns.
    moment: i64,
    /// When the newest change began that was acknowledged.
    pub newest_acknowledged: i64,
}

impl Clients {
    pub fn now(&mut self) -> i64 {
        self.moment += 1;
        self.moment
    }

    pub fn record(&mut self, call_time: i64, op: Call, has_returned: bool) {
        let return_time = if has_returned { self.now() } else { i64::MAX };
        self.history.push(Operation { client_id: None, call_time, return_time, op, metadata: None });
    }

    /// A change without an answer may take effect at any later time.
    fn abandon(&mut self, client: usize) {
        let request = self.requests[client].take().filter(|request| matches!(request.call, Call::Put { .. }));
        if let Some(request) = request.filter(|request| request.doubt_since_ms.is_some() || request.trying.is_some()) {
            self.record(request.began, request.call, false);
        }
    }

    pub fn check_history(&mut self) {
        (0..CLIENTS).for_each(|client| self.abandon(client));
        assert!(porcupine_rs::check_operations(&self.history), "the history is not linearizable");
    }
}

impl World {
    pub fn run_clients(&mut self) {
        for client in 0..CLIENTS {
            self.collect_answer(client);
            if self.clients.requests[client].is_none() && self.rng.u8(..6) == 0 {
                let (began, row, next_machine) = (self.clients.now(), self.rng.usize(..ROWS), self.some_leader());
                let call = match self.rng.u8(..10) {
                    0..4 => Call::Read(Rows::default()),
                    4 => Call::Put { row, value: 0 },
                    _ => Call::Put { row, value: began },
                };
                let ticket = Ticket(began as u64);
                self.clients.requests[client] =
                    Some(Request { call, began, ticket, tries: 0, doubt_since_ms: None, trying: None, next_machine });
            }
            self.try_request(client);
        }
    }

    fn try_request(&mut self, client: usize) {
        let Some(request) = self.clients.requests[client].as_mut().filter(|request| request.trying.is_none()) else {
            return;
        };
        if request.tries == TRIES_MAX {
            return self.clients.abandon(client);
        }
        request.tries += 1;
        let any = self.rng.usize(..self.machines.len());
        let machine = &self.machines[if matches!(request.call, Call::Read(_)) {
            any
        } else {
            std::mem::replace(&mut request.next_machine, any)
        }];
        let Some(vnode) = machine.vnode().filter(|_| !machine.is_paused) else { return };
        let ((reply, replied), now_ms, call) = (flume::bounded(1), self.clock.now_ms(), request.call);
        request.trying = Some((self.round, now_ms, replied));
        let Call::Put { row, value } = call else {
            return machine.spawner().spawn(async move {
                let read = async {
                    vnode.group().read().await?;
                    Ok(Call::Read(read_rows(vnode.store()).await?))
                };
                reply.send(read.await).ok();
            });
        };
        let attempt = Attempt {
            ticket: request.ticket,
            doubt_ms: request.doubt_since_ms.map(|since_ms| (now_ms - since_ms) as u32),
        };
        vnode
            .group()
            .submit(Arc::new(frame(row, value)), attempt, move |outcome| drop(reply.send(outcome.map(|_| call))));
        *self.tally.entry("retries in doubt").or_default() += u64::from(attempt.doubt_ms.is_some());
    }

    fn collect_answer(&mut self, client: usize) {
        let Some(request) = &mut self.clients.requests[client] else { return };
        let Some((round, tried_ms, replied)) = &request.trying else { return };
        let answer = replied.try_recv().ok();
        if answer.is_none() && self.round < round + PATIENCE_ROUNDS {
            return;
        }
        // An answer can be lost like any other message.
        let (tried_ms, answer) = (*tried_ms, answer.filter(|_| self.rng.u8(..100) >= self.wires.trouble_percent));
        request.trying = None;
        match answer {
            Some(Ok(call)) => {
                let began = self.clients.requests[client].take().unwrap().began;
                self.clients.record(began, call, true);
                let is_read = matches!(call, Call::Read(_));
                self.clients.newest_acknowledged =
                    self.clients.newest_acknowledged.max(if is_read { 0 } else { began });
                self.count(if is_read { "reads" } else { "writes" });
            }
            Some(Err(Setback::Declined { leader, .. })) => {
                leader.into_iter().for_each(|it| request.next_machine = it.0 as usize - 1)
            }
            Some(Err(Setback::Failed(cause))) => {
                assert!(cause.is_retryable(), "{cause}");
                request.doubt_since_ms.get_or_insert(tried_ms);
                self.clients.abandon(client);
            }
            Some(Err(Setback::InDoubt(_))) | None => drop(request.doubt_since_ms.get_or_insert(tried_ms)),
        }
    }
}

const VALUES: ScanColumn = ScanColumn { id: ColumnId(1), physical: Physical::Int };

fn frame(row: usize, value: i64) -> Frame<Mutation> {
    let time = START_MS + row as i64;
    if value == 0 {
        return Frame::new(&Mutation::Delete(vec![TableId::default()], TimeRange::new(time, time)));
    }
    let kind = TableKind::Child { supertable: SupertableId(9), tags: Tags::default(), composite_key: false };
    let mut builder = WriteBuilder::default();
    let section = builder.add_section();
    let section = builder.section(section);
    let table = section.add_table(Target::Described(TableMeta {
        name: "t".into(),
        created_ms: 0,
        ttl_days: 0,
        kind,
        extras: None,
    }));
    section.start_row(table, time);
    let column = section.column(VALUES.id, VALUES.physical);
    section.set(column, &Value::Int(value));
    builder.finish()
}

pub async fn read_rows(store: &Store) -> Result<Rows> {
    let columns = vec![ScanColumn { id: ColumnId::TIMESTAMP, physical: Physical::Int }, VALUES];
    let mut scan =
        store.scan(TableId::default(), Rc::new(ScanSpec { columns, range: TimeRange::ALL, descending: false }));
    let mut rows = Rows::default();
    while scan.advance().await?.is_some() {
        let (times, values) = (scan.read(0).await?, scan.read(1).await?);
        times.ints().iter().zip(values.ints()).for_each(|(time, &value)| rows.0[(time - START_MS) as usize] = value);
    }
    Ok(rows)
}
