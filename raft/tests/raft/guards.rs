//! What scripts cannot stage: damaged state, malformed or late messages, and bounds.

use std::iter::from_fn;

use tidemill_raft::{
    Append, Body, Config, Content, Effect, Entry, Heartbeat, Keep, LogIndex, Membership, Message, Position, ReadId,
    Refusal, Replica, ReplicaId, Round, Snapshot, StartError, Stored, Term,
};

const IDS: [ReplicaId; 3] = [ReplicaId(1), ReplicaId(2), ReplicaId(3)];

fn entries(terms: &[u64]) -> Vec<Entry> {
    terms.iter().map(|&term| Entry { term: Term(term), content: Content::Data { bytes: 1 } }).collect()
}

fn stored(terms: &[u64]) -> Stored {
    Stored { entries: entries(terms), ..Stored::founding(Membership::of_voters(IDS)) }
}

fn start(stored: Stored, seed: u64) -> Replica {
    Replica::start(IDS[0], Config::default(), stored, seed).unwrap()
}

fn position(index: u64, term: u64) -> Position {
    Position { term: Term(term), index: LogIndex(index) }
}

fn tell(replica: &mut Replica, term: u64, body: Body) -> Keep {
    replica.receive(IDS[1], Message { term: Term(term), body })
}

fn append(previous: Position, terms: &[u64]) -> Body {
    Body::Append(Append { previous, entries: entries(terms), commit: LogIndex(0) })
}

/// Syncs every write, and returns the other effects.
fn settle(replica: &mut Replica) -> Vec<Effect> {
    let mut effects = Vec::new();
    while let Some(effect) = replica.poll() {
        match effect {
            Effect::Write(write) => replica.synced(write),
            other => effects.push(other),
        }
    }
    effects
}

fn bodies(effects: impl IntoIterator<Item = Effect>) -> Vec<Body> {
    let body = |effect| if let Effect::Send { message, .. } = effect { Some(message.body) } else { None };
    effects.into_iter().filter_map(body).collect()
}

#[test]
fn a_replica_does_not_start_from_what_cannot_be_right() {
    let error = |config, stored| Replica::start(IDS[0], config, stored, 1).err();
    let config = Config::default();
    assert_eq!(error(Config { election_ticks: 1, ..config }, stored(&[])), Some(StartError::ElectionTooShort));
    assert_eq!(error(config, stored(&[1, 2, 1])), Some(StartError::TermsDecrease(LogIndex(3))));
    let ahead = Stored { applied: LogIndex(2), ..stored(&[1]) };
    assert_eq!(error(config, ahead), Some(StartError::AppliedOutsideLog(LogIndex(2))));
}

#[test]
fn an_append_with_impossible_terms_is_ignored() {
    let mut replica = start(stored(&[2]), 1);
    for terms in [&[1][..], &[3, 2], &[4]] {
        assert_eq!(tell(&mut replica, 3, append(position(1, 2), terms)), Keep::Nothing);
    }
    assert_eq!(replica.last(), position(1, 2));
}

#[test]
fn a_late_append_or_snapshot_drops_nothing() {
    let mut replica = start(stored(&[1, 1, 1]), 1);
    assert_eq!(tell(&mut replica, 1, append(position(0, 0), &[1])), Keep::Nothing);
    let snapshot = Snapshot { last: position(2, 1), membership: Membership::of_voters(IDS) };
    assert_eq!(tell(&mut replica, 1, Body::Snapshot(Box::new(snapshot))), Keep::Nothing);
    assert_eq!((replica.last(), replica.commit()), (position(3, 1), LogIndex(2)));
}

#[test]
fn a_sync_does_not_count_for_entries_that_replaced_its_own() {
    let mut replica = start(stored(&[1]), 1);
    assert_ne!(tell(&mut replica, 1, append(position(1, 1), &[1, 1])), Keep::Nothing);
    let Some(Effect::Write(overtaken)) = replica.poll() else { panic!("expected a write") };
    assert_ne!(tell(&mut replica, 2, append(position(1, 1), &[2])), Keep::Nothing);
    let heartbeat = Heartbeat { commit: position(2, 2), round: Round(1) };
    assert_eq!(tell(&mut replica, 2, Body::Heartbeat(heartbeat)), Keep::Nothing);
    replica.synced(overtaken);
    let effects: Vec<_> = from_fn(|| replica.poll()).collect();
    let [Effect::Write(write), Effect::Apply(span)] = &effects[..] else { panic!("{effects:?}") };
    assert_eq!((write.first, span.last), (LogIndex(2), LogIndex(1)));
}

#[test]
fn a_read_index_from_before_a_restart_serves_no_read() {
    let heartbeat = Body::Heartbeat(Heartbeat { commit: position(1, 1), round: Round(1) });
    let ask = |seed| {
        let mut replica = start(stored(&[1]), seed);
        assert_eq!(tell(&mut replica, 1, heartbeat.clone()), Keep::Nothing);
        let read = replica.read().unwrap();
        assert!(bodies(settle(&mut replica)).contains(&Body::ReadIndex(read)));
        (replica, read)
    };
    let is_served = |replica: &mut Replica, read: ReadId| {
        assert_eq!(tell(replica, 1, Body::ReadIndexReply { read, commit: position(1, 1) }), Keep::Nothing);
        matches!(settle(replica)[..], [Effect::Read(_)])
    };
    for seed in 0..10 {
        let ((_, earlier), (mut replica, read)) = (ask(seed), ask(seed + 1));
        assert!(!is_served(&mut replica, earlier));
        assert!(is_served(&mut replica, read));
    }
}

#[test]
fn waiting_reads_and_held_messages_are_bounded() {
    let mut replica = start(stored(&[]), 1);
    assert_eq!(from_fn(|| replica.read().ok()).count(), 65_536);
    assert_eq!(replica.read(), Err(Refusal::Overloaded));
    for round in 0..5000 {
        let heartbeat = Heartbeat { commit: Position::default(), round: Round(round) };
        assert_eq!(tell(&mut replica, 1, Body::Heartbeat(heartbeat)), Keep::Nothing);
    }
    assert_eq!(bodies(settle(&mut replica)).len(), 1024);
}

#[test]
fn an_entry_larger_than_every_bound_is_replicated() {
    let mut replica = start(stored(&[]), 1);
    replica.campaign();
    let acknowledge = |index| Body::Appended { held: LogIndex(index), durable: LogIndex(index) };
    for (term, body) in [(0, Body::PreVoteGranted), (1, Body::VoteGranted), (1, acknowledge(9)), (1, acknowledge(1))] {
        assert_eq!(replica.commit(), LogIndex(0));
        assert_eq!(tell(&mut replica, term, body), Keep::Nothing);
        settle(&mut replica);
    }
    let proposed = replica.propose(u32::MAX).unwrap();
    assert_eq!(replica.propose(1), Err(Refusal::Overloaded));
    assert!(matches!(&bodies(settle(&mut replica))[..], [Body::Append(append)] if append.last() == proposed));
}
