//! Clients that write and read, and the check by Porcupine that what they saw is linearizable.
//!
//! The object is a list. A write appends a value and learns its place; a read learns the length and the last value.

use porcupine_rs::{Model, Operation};
use tidemill_raft::{Position, ReadId};

use super::world::{MACHINES, TICK_STEPS, World};
use crate::node::{Node, Record};

const CLIENTS: usize = 6;
const PATIENCE_STEPS: usize = 6 * TICK_STEPS;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct List {
    length: usize,
    /// A value is the step at which it was proposed, which is unique.
    last: u64,
}

impl List {
    fn of(records: &[Record]) -> Self {
        let values = records.iter().filter_map(|record| record.payload);
        values.fold(Self::default(), |list, last| Self { length: list.length + 1, last })
    }
}

/// Each holds the list as it was after the call.
#[derive(Clone, Copy, Debug)]
enum Call {
    Write(List),
    Read(List),
}

impl Model for List {
    type State = Self;
    type Op = Call;
    type Metadata = ();

    fn init() -> Self {
        Self::default()
    }

    fn step(list: &Self, call: &Call) -> (bool, Self) {
        match *call {
            Call::Write(after) => (after.length == list.length + 1, after),
            Call::Read(seen) => (seen == *list, seen),
        }
    }
}

#[derive(Default)]
pub struct Clients {
    waiting: [Option<Waiting>; CLIENTS],
    history: Vec<Operation<List>>,
    /// When each write began whose outcome its client never learnt, and its value.
    abandoned: Vec<(i64, u64)>,
    /// The values of the writes that their clients were told had failed.
    failed: Vec<u64>,
    /// Orders all calls and returns, also within one step.
    moment: i64,
    newest_acknowledged: u64,
    newest_read: [u64; MACHINES],
}

#[derive(Clone, Copy)]
struct Waiting {
    at: usize,
    since_step: usize,
    since_moment: i64,
    request: Request,
}

#[derive(Clone, Copy, PartialEq)]
enum Request {
    Write(Position),
    Read(ReadId),
}

impl World {
    /// Gives one client its turn. Reads go to any replica, and writes to any that believes itself the leader.
    pub fn run_a_client(&mut self) {
        let (client, now) = (self.rng.usize(..3 * CLIENTS), self.now);
        match self.clients.waiting.get(client) {
            Some(None) => {}
            Some(Some(waiting)) if now > waiting.since_step + PATIENCE_STEPS => self.clients.abandon(client),
            _ => return,
        }
        let (at, request) = match (self.rng.usize(..2 * MACHINES), self.some_leader()) {
            (at @ ..MACHINES, _) if self.is_running(at) => (at, self.nodes[at].replica.read().map(Request::Read)),
            (_, Some(at)) => (at, self.nodes[at].propose(now as u64, self.rng.u32(..200)).map(Request::Write)),
            _ => return,
        };
        let since_moment = self.clients.next_moment();
        self.clients.waiting[client] =
            request.ok().map(|request| Waiting { at, since_step: now, since_moment, request });
        self.after_input(at);
    }
}

impl Clients {
    pub fn has_read_a_write_from(&self, at: usize, step: usize) -> bool {
        self.newest_acknowledged.min(self.newest_read[at]) > step as u64
    }

    pub fn on_applied(&mut self, at: usize, node: &Node) {
        for client in 0..CLIENTS {
            let Some(waiting) = self.waiting[client].filter(|waiting| waiting.at == at) else { continue };
            let Request::Write(position) = waiting.request else { continue };
            let Some(applied) = node.state.get(..position.index.0 as usize) else { continue };
            let value = waiting.since_step as u64;
            self.waiting[client] = None;
            if applied.last().unwrap().entry.term == position.term {
                self.newest_acknowledged = self.newest_acknowledged.max(value);
                self.record(waiting.since_moment, Call::Write(List { last: value, ..List::of(applied) }));
            } else {
                self.failed.push(value);
            }
        }
    }

    /// Without a node, the read has expired.
    pub fn on_read(&mut self, at: usize, read: ReadId, node: Option<&Node>) {
        let is_this = |waiting: &mut Waiting| waiting.at == at && waiting.request == Request::Read(read);
        let waiting = self.waiting.iter_mut().find_map(|waiting| waiting.take_if(is_this));
        if let (Some(waiting), Some(node)) = (waiting, node) {
            let seen = List::of(&node.state);
            self.newest_read[at] = seen.last;
            self.record(waiting.since_moment, Call::Read(seen));
        }
    }

    pub fn on_power_cut(&mut self, at: usize) {
        for client in 0..CLIENTS {
            if self.waiting[client].is_some_and(|waiting| waiting.at == at) {
                self.abandon(client);
            }
        }
    }

    /// An abandoned write counts, as returning at the very end, if it is among the entries that were applied.
    pub fn check_history(&mut self, applied: &[Record]) -> [(&'static str, u64); 2] {
        let reads = self.history.iter().filter(|operation| matches!(operation.op, Call::Read(_))).count();
        let writes = self.history.len() - reads;
        let values: Vec<_> = applied.iter().filter_map(|record| record.payload).collect();
        assert!(!self.failed.iter().any(|value| values.contains(value)), "a write that failed took effect");
        (0..CLIENTS).for_each(|client| self.abandon(client));
        for (since_moment, last) in std::mem::take(&mut self.abandoned) {
            if let Some(place) = values.iter().position(|&value| value == last) {
                self.record(since_moment, Call::Write(List { length: place + 1, last }));
            }
        }
        assert!(porcupine_rs::check_operations(&self.history), "the history is not linearizable");
        [("reads", reads as u64), ("writes", writes as u64)]
    }

    fn abandon(&mut self, client: usize) {
        if let Some(Waiting { since_step, since_moment, request: Request::Write(_), .. }) = self.waiting[client].take()
        {
            self.abandoned.push((since_moment, since_step as u64));
        }
    }

    fn record(&mut self, call_time: i64, op: Call) {
        let return_time = self.next_moment();
        self.history.push(Operation { client_id: None, call_time, return_time, op, metadata: None });
    }

    fn next_moment(&mut self) -> i64 {
        self.moment += 1;
        self.moment
    }
}
