//! Runs the same scripts on our Raft and on TiKV's, and compares what every replica has applied, terms included.

use std::collections::{BTreeMap, VecDeque};

use tidemill_raft::Config;
use tikv_raft::prelude::{ConfChange, ConfChangeType, Entry, EntryType, Message, MessageType, RawNode};
use tikv_raft::storage::MemStorage;
use tikv_raft::{SnapshotStatus, Storage};

use crate::group::{Group, Links, show_membership};
use crate::script::{Command, scripts};

struct ReferenceNode {
    raw: RawNode<MemStorage>,
    applied: Vec<String>,
}

#[derive(Default)]
struct Reference {
    nodes: BTreeMap<u64, ReferenceNode>,
    founders: Vec<u64>,
    links: Links,
    transfers: VecDeque<Message>,
}

impl ReferenceNode {
    fn start(id: u64, storage: MemStorage, applied: Vec<String>) -> Self {
        let config = tikv_raft::Config {
            id,
            election_tick: Config::default().election_ticks as usize,
            heartbeat_tick: 1,
            pre_vote: true,
            check_quorum: true,
            applied: applied.len() as u64,
            max_size_per_msg: 1 << 20,
            ..Default::default()
        };
        Self { raw: RawNode::new(&config, storage, &slog::Logger::root(slog::Discard, slog::o!())).unwrap(), applied }
    }

    /// Does all that is ready, and returns the messages to send.
    fn drain(&mut self) -> Vec<Message> {
        let mut messages = Vec::new();
        while self.raw.has_ready() {
            let (mut ready, storage) = (self.raw.ready(), self.raw.store().clone());
            if !ready.snapshot().is_empty() {
                storage.wl().apply_snapshot(ready.snapshot().clone()).unwrap();
                let state = str::from_utf8(ready.snapshot().get_data()).unwrap();
                self.applied = state.split(' ').map(String::from).collect();
            }
            storage.wl().append(ready.entries()).unwrap();
            if let Some(hard_state) = ready.hs() {
                storage.wl().set_hardstate(hard_state.clone());
            }
            messages.extend(ready.take_messages().into_iter().chain(ready.take_persisted_messages()));
            self.apply(ready.take_committed_entries());
            let mut rest = self.raw.advance(ready);
            if let Some(commit) = rest.commit_index() {
                storage.wl().mut_hard_state().commit = commit;
            }
            messages.extend(rest.take_messages());
            self.apply(rest.take_committed_entries());
            self.raw.advance_apply();
        }
        messages
    }

    fn apply(&mut self, entries: Vec<Entry>) {
        for entry in entries {
            let content = match entry.get_entry_type() {
                EntryType::EntryNormal if entry.data.is_empty() => "_".into(),
                EntryType::EntryNormal => String::from_utf8(entry.data.to_vec()).unwrap(),
                EntryType::EntryConfChange | EntryType::EntryConfChangeV2 => {
                    let line = str::from_utf8(&entry.context).unwrap();
                    let state = self.raw.apply_conf_change(&conf_change(&Command::parse(line).unwrap())).unwrap();
                    self.raw.store().wl().set_conf_state(state.clone());
                    show_membership(state.voters.into_iter(), state.learners.into_iter())
                }
            };
            self.applied.push(format!("{content}@{}", entry.term));
        }
    }
}

fn conf_change(command: &Command) -> ConfChange {
    let change_type = match command.name {
        "promote" => ConfChangeType::AddNode,
        "remove" => ConfChangeType::RemoveNode,
        _ => ConfChangeType::AddLearnerNode,
    };
    ConfChange { change_type, node_id: command.arguments[1], ..Default::default() }
}

impl Reference {
    fn run(&mut self, line: &str) {
        let Some(command) = Command::parse(line) else { return };
        match (command.name, &command.arguments[..]) {
            ("group", ids) => {
                self.founders = ids.to_vec();
                ids.iter().for_each(|&id| self.start(id, &[]));
            }
            ("join", &[id]) => self.start(id, &[]),
            ("log", &[id, ref terms @ ..]) => self.start(id, terms),
            ("restart", ids) => {
                for &id in ids {
                    let ReferenceNode { raw, applied } = self.nodes.remove(&id).unwrap();
                    self.nodes.insert(id, ReferenceNode::start(id, raw.store().clone(), applied));
                }
            }
            ("campaign", &[id]) => self.raw(id).campaign().unwrap(),
            ("tick", &[id, ticks]) => self.tick(id, ticks),
            ("lapse", ids) => {
                self.links.all_down = true;
                ids.iter().for_each(|&id| self.tick(id, 2 * u64::from(Config::default().election_ticks)));
                self.links.all_down = false;
            }
            // TiKV's followers would forward a proposal to the leader, where ours refuse it.
            ("propose", &[id, ..]) if self.raw(id).raft.leader_id != id => {}
            ("propose", &[id, ref values @ ..]) => {
                values.iter().for_each(|value| self.raw(id).propose(Vec::new(), value.to_string().into()).unwrap())
            }
            ("add-learner" | "promote" | "demote" | "remove", &[id, _]) => {
                self.raw(id).propose_conf_change(line.into(), conf_change(&command)).unwrap()
            }
            ("transfer", &[id, to]) => self.raw(id).transfer_leader(to),
            ("compact", &[id]) => {
                let storage = self.raw(id).store().clone();
                let snapshot = storage.snapshot(0, 0).unwrap();
                storage.wl().apply_snapshot(snapshot).unwrap();
            }
            ("deliver-snapshot", []) => {
                let message = self.transfers.pop_front().unwrap();
                let (from, to) = (message.from, message.to);
                self.raw(to).step(message).unwrap();
                self.raw(from).report_snapshot(to, SnapshotStatus::Finish);
            }
            ("status", []) => {}
            _ => self.links.run(&command),
        }
        self.settle();
    }

    fn raw(&mut self, id: u64) -> &mut RawNode<MemStorage> {
        &mut self.nodes.get_mut(&id).unwrap().raw
    }

    /// TiKV's membership entries are differences, so even a replica that joins later must know the founders.
    fn start(&mut self, id: u64, terms: &[u64]) {
        let storage = MemStorage::new_with_conf_state((self.founders.clone(), Vec::new()));
        for (&term, index) in terms.iter().zip(1u64..) {
            storage
                .wl()
                .append(&[Entry { term, index, data: index.to_string().into(), ..Default::default() }])
                .unwrap();
            storage.wl().mut_hard_state().term = term;
        }
        self.nodes.insert(id, ReferenceNode::start(id, storage, Vec::new()));
    }

    fn tick(&mut self, id: u64, ticks: u64) {
        for _ in 0..ticks {
            self.raw(id).tick();
            self.settle();
        }
    }

    fn settle(&mut self) {
        loop {
            let mut messages: Vec<_> = self.nodes.values_mut().flat_map(ReferenceNode::drain).collect();
            messages.retain(|message| self.links.carries(message.from, message.to));
            if messages.is_empty() {
                return;
            }
            for mut message in messages {
                if message.get_msg_type() == MessageType::MsgSnapshot {
                    let index = message.get_snapshot().get_metadata().index as usize;
                    let state = self.nodes[&message.from].applied[..index].join(" ");
                    message.mut_snapshot().data = state.into();
                    self.transfers.push_back(message);
                } else {
                    let outcome = self.raw(message.to).step(message);
                    assert!(matches!(outcome, Ok(()) | Err(tikv_raft::Error::StepPeerNotFound)), "{outcome:?}");
                }
            }
        }
    }
}

/// Returns how many entries were compared on the replica that has the most.
fn compare(script: &str, name: &str) -> usize {
    let (mut ours, mut reference) = (Group::default(), Reference::default());
    for line in script.lines() {
        if let Some(command) = Command::parse(line) {
            ours.run(&command);
        }
        reference.run(line);
    }

    let expected: BTreeMap<_, _> = reference.nodes.into_iter().map(|(id, node)| (id, node.applied)).collect();
    assert_eq!(ours.applied_logs(), expected, "{name}");
    expected.values().map(Vec::len).max().unwrap()
}

#[test]
fn scripts_commit_the_same_logs_as_tikv() {
    for (path, script) in scripts("compared") {
        assert!(compare(&script, &path.display().to_string()) > 1);
    }
}

/// Each round cuts off some replicas, lets one try for election and propose, and cuts off more.
#[test]
fn random_scripts_commit_the_same_logs_as_tikv() {
    let mut compared = 0;
    for seed in 0..50 {
        let (mut rng, mut script) = (fastrand::Rng::with_seed(seed), String::from("> group 1 2 3 4 5\n"));
        for round in 1..=6 {
            let [candidate, early, late, later] = [(); 4].map(|()| rng.u64(1..=5));
            script += &format!("> lapse 1 2 3 4 5\n> heal\n> isolate {early}\n> campaign {candidate}\n");
            script += &format!("> propose {candidate} {round}1\n> tick {candidate} 3\n");
            script += &format!("> isolate {late} {later}\n> propose {candidate} {round}2 {round}3\n");
        }
        script += "> lapse 1 2 3 4 5\n> heal\n";
        script.extend((1..=5).map(|id| format!("> campaign {id}\n> tick {id} 3\n")));
        compared += compare(&script, &format!("seed {seed}:\n{script}"));
    }
    assert!(compared > 300, "only {compared} entries were committed");
}
