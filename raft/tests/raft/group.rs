//! Runs a script's commands on our replicas, over a network that delivers in order and at once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use tidemill_raft::{
    Body, Change, Config, Content, Entry, LogIndex, Position, ReadId, Refusal, ReplicaId, SnapshotTransfer, Span, Term,
    Write,
};

use crate::node::{Disk, Node, Output, Packet, Record};
use crate::script::Command;

const PAYLOAD_BYTES: u32 = 1000;

#[derive(Default)]
pub struct Links {
    isolated: BTreeSet<u64>,
    cut: BTreeSet<(u64, u64)>,
    pub all_down: bool,
}

impl Links {
    pub fn run(&mut self, command: &Command) {
        match (command.name, &command.arguments[..]) {
            ("isolate", ids) => self.isolated.extend(ids),
            ("cut", &[from, to]) => self.cut.extend([(from, to)]),
            ("heal", []) => *self = Self::default(),
            (name, arguments) => panic!("there is no command {name} {arguments:?}"),
        }
    }

    pub fn carries(&self, from: u64, to: u64) -> bool {
        let is_isolated = self.isolated.contains(&from) || self.isolated.contains(&to);
        !(self.all_down || is_isolated || self.cut.contains(&(from, to)))
    }
}

#[derive(Default)]
pub struct Group {
    nodes: BTreeMap<u64, Node>,
    config: Config,
    links: Links,
    stalled: BTreeSet<u64>,
    in_flight: VecDeque<Packet>,
    transfers: VecDeque<(SnapshotTransfer, Packet)>,
    starts: u64,
    is_tracing: bool,
    printed: Vec<String>,
}

impl Group {
    /// Returns what the command prints.
    pub fn run(&mut self, command: &Command) -> Vec<String> {
        self.is_tracing = command.is_traced;
        if let Err(refusal) = self.begin(command) {
            self.printed.push(format!("refused: {refusal}"));
        }
        self.settle();
        std::mem::take(&mut self.printed)
    }

    pub fn applied_logs(&self) -> BTreeMap<u64, Vec<String>> {
        self.nodes.iter().map(|(&id, node)| (id, node.state.iter().map(show_record).collect())).collect()
    }

    fn begin(&mut self, command: &Command) -> Result<(), Refusal> {
        match (command.name, &command.arguments[..]) {
            ("group", ids) => {
                ids.iter().for_each(|&id| self.start(id, Disk::founding(ids.iter().copied().map(ReplicaId))))
            }
            ("join", &[id]) => self.start(id, Disk::default()),
            ("limits", &[batch, window, backlog]) => {
                let entry_bytes = u64::from(PAYLOAD_BYTES) + Entry::OVERHEAD_BYTES;
                self.config.batch_bytes_max = batch * entry_bytes;
                self.config.window_bytes_max = window * entry_bytes;
                self.config.backlog_bytes_max = backlog * entry_bytes;
            }
            ("log", &[id, ref terms @ ..]) => {
                let content = Content::Data { bytes: PAYLOAD_BYTES };
                let entries = terms.iter().map(|&term| Entry { term: Term(term), content: content.clone() });
                let log = entries.zip(1..).map(|(entry, index)| Record { entry, payload: Some(index) }).collect();
                let base = self.node(id).disk.base.clone();
                self.start(id, Disk { base, log, ..Disk::default() });
            }
            ("restart", ids) => ids.iter().for_each(|&id| self.start(id, self.nodes[&id].disk.clone())),
            ("campaign", ids) => ids.iter().for_each(|&id| self.node(id).replica.campaign()),
            ("tick", &[id]) => self.tick(id, 1),
            ("tick", &[id, ticks]) => self.tick(id, ticks),
            ("lapse", ids) => {
                self.links.all_down = true;
                ids.iter().for_each(|&id| self.tick(id, 2 * u64::from(self.config.election_ticks)));
                self.links.all_down = false;
            }
            ("propose", &[id, ref values @ ..]) => {
                values.iter().try_for_each(|&value| self.node(id).propose(value, PAYLOAD_BYTES).map(drop))?
            }
            ("read", ids) => ids.iter().try_for_each(|&id| self.node(id).replica.read().map(drop::<ReadId>))?,
            ("add-learner", &[id, other]) => self.change(id, Change::AddLearner(ReplicaId(other)))?,
            ("promote", &[id, other]) => self.change(id, Change::Promote(ReplicaId(other)))?,
            ("demote", &[id, other]) => self.change(id, Change::Demote(ReplicaId(other)))?,
            ("remove", &[id, other]) => self.change(id, Change::Remove(ReplicaId(other)))?,
            ("transfer", &[id, to]) => self.node(id).replica.transfer_leadership(ReplicaId(to))?,
            ("compact", &[id]) => {
                let applied = self.node(id).applied();
                self.node(id).compact(applied);
            }
            ("compactable", &[id]) => self.printed.push(format!("up to {}", self.nodes[&id].replica.compactable().0)),
            ("stall", ids) => self.stalled.extend(ids),
            ("resume", ids) => self.stalled.retain(|id| !ids.contains(id)),
            ("sync", &[id]) => self.sync(id),
            ("deliver-snapshot", []) => self.end_transfer(true),
            ("fail-snapshot", []) => self.end_transfer(false),
            ("status", []) => self.printed.extend(self.nodes.values().map(show_node)),
            _ => self.links.run(command),
        }
        Ok(())
    }

    fn node(&mut self, id: u64) -> &mut Node {
        self.nodes.get_mut(&id).expect("there is no such replica")
    }

    fn start(&mut self, id: u64, disk: Disk) {
        self.starts += 1;
        self.nodes.insert(id, Node::start(ReplicaId(id), self.config, disk, self.starts));
    }

    fn tick(&mut self, id: u64, ticks: u64) {
        for _ in 0..ticks {
            self.node(id).replica.tick();
            self.settle();
        }
    }

    fn change(&mut self, id: u64, change: Change) -> Result<(), Refusal> {
        self.node(id).replica.change_membership(change).map(drop)
    }

    fn sync(&mut self, id: u64) {
        self.trace(format!("{id} syncs {}", show_write(self.nodes[&id].write_under_way().unwrap())));
        self.node(id).sync();
    }

    fn end_transfer(&mut self, succeeds: bool) {
        let (transfer, packet) = self.transfers.pop_front().expect("no snapshot is under way");
        let (from, delivered) = (packet.from.0, succeeds.then_some(LogIndex(packet.records.len() as u64)));
        if succeeds {
            self.send(packet);
        }
        self.node(from).replica.snapshot_ended(transfer, delivered);
    }

    /// Works in waves: every replica polls and syncs, then everything that they sent arrives.
    fn settle(&mut self) {
        loop {
            for id in self.nodes.keys().copied().collect::<Vec<_>>() {
                self.drain(id);
                while self.nodes[&id].write_under_way().is_some() && !self.stalled.contains(&id) {
                    self.sync(id);
                    self.drain(id);
                }
            }
            if self.in_flight.is_empty() {
                return;
            }
            while let Some(packet) = self.in_flight.pop_front() {
                self.node(packet.to.0).receive(packet);
            }
        }
    }

    fn drain(&mut self, id: u64) {
        while let Some(output) = self.node(id).poll() {
            let node = &self.nodes[&id];
            match output {
                Output::WriteBegan => {}
                Output::Send { to, message } => self.send(node.pack(to, message).unwrap()),
                Output::SendSnapshot(transfer) => {
                    let packet = node.pack_snapshot(&transfer);
                    self.printed.push(format!("{id} starts a snapshot for {}", packet.to.0));
                    self.transfers.push_back((transfer, packet));
                }
                Output::Applied => self.trace(format!("{id} applies up to {}", node.applied().0)),
                Output::Read(_) => {
                    let value = node.state.iter().rev().find_map(|record| record.payload);
                    self.printed.push(format!("{id} reads {}", value.map_or("nothing".into(), |it| it.to_string())));
                }
                Output::ReadExpired(_) => self.printed.push(format!("{id} gives up a read")),
            }
        }
    }

    fn send(&mut self, packet: Packet) {
        let (from, to, message) = (packet.from.0, packet.to.0, &packet.message);
        let arrives = self.links.carries(from, to);
        let arrow = if arrives { "->" } else { "-x" };
        self.trace(format!("{from} {arrow} {to} term {}: {}", message.term.0, show_body(&message.body)));
        self.in_flight.extend(arrives.then_some(packet));
    }

    fn trace(&mut self, line: String) {
        self.printed.extend(self.is_tracing.then_some(line));
    }
}

pub fn show_membership(voters: impl Iterator<Item = u64>, learners: impl Iterator<Item = u64>) -> String {
    let (voters, learners): (BTreeSet<_>, BTreeSet<_>) = (voters.collect(), learners.collect());
    let members = voters.iter().map(u64::to_string).chain(learners.iter().map(|id| format!("({id})")));
    format!("{{{}}}", members.collect::<Vec<_>>().join(","))
}

fn show_record(Record { entry, payload }: &Record) -> String {
    let content = match &entry.content {
        Content::Data { .. } => payload.unwrap().to_string(),
        Content::Blank => "_".into(),
        Content::Membership(it) => show_membership(it.voters.iter().map(|id| id.0), it.learners.iter().map(|id| id.0)),
    };
    format!("{content}@{}", entry.term.0)
}

fn show_node(node: &Node) -> String {
    let unapplied = &node.disk.log[(node.applied().0 - node.disk.base.last.index.0) as usize..];
    let log = node.state.iter().map(show_record).chain(["|".into()]).chain(unapplied.iter().map(show_record));
    let log = log.collect::<Vec<_>>().join(" ");
    format!("{} {:?} term {}: {log}", node.id.0, node.replica.role(), node.replica.term().0)
}

fn show_position(position: Position) -> String {
    format!("#{}@{}", position.index.0, position.term.0)
}

fn show_span(Span { first, last }: Span) -> String {
    if first == last { format!("#{}", first.0) } else { format!("#{}-{}", first.0, last.0) }
}

fn show_write(write: &Write) -> String {
    let vote = write.vote.map(|vote| match vote.candidate {
        Some(candidate) => format!("vote for {} in term {}", candidate.0, vote.term.0),
        None => format!("term {}", vote.term.0),
    });
    let snapshot = write.snapshot.as_ref().map(|snapshot| format!("snapshot {}", show_position(snapshot.last)));
    let span = Span { first: write.first, last: LogIndex(write.first.0 + write.entries.len() as u64 - 1) };
    let entries = (!write.entries.is_empty()).then(|| show_span(span));
    [vote, snapshot, entries].into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn show_body(body: &Body) -> String {
    match body {
        Body::PreVote { last } => format!("PreVote, last {}", show_position(*last)),
        Body::Vote { last, invited: false } => format!("Vote, last {}", show_position(*last)),
        Body::Vote { last, invited: true } => format!("Vote by invitation, last {}", show_position(*last)),
        Body::Append(append) if append.entries.is_empty() => format!("Probe {}", show_position(append.previous)),
        Body::Append(append) => format!("Append {}, commit {}", show_span(append.span()), append.commit.0),
        Body::Appended { held, durable } => format!("Appended, held {}, durable {}", held.0, durable.0),
        Body::Mismatch { previous, hint } => format!("Mismatch at #{}, hint {}", previous.0, show_position(*hint)),
        Body::Snapshot(snapshot) => format!("Snapshot {}", show_position(snapshot.last)),
        Body::Heartbeat(beat) => format!("Heartbeat {}, commit {}", beat.round.0, show_position(beat.commit)),
        Body::HeartbeatReply(round) => format!("HeartbeatReply {}", round.0),
        Body::ReadIndex(_) => "ReadIndex".into(),
        Body::ReadIndexReply { commit, .. } => format!("ReadIndexReply {}", show_position(*commit)),
        Body::PreVoteGranted | Body::VoteGranted | Body::Campaign | Body::Outdated => format!("{body:?}"),
    }
}
