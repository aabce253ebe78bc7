//! Starts a replica from what is durable, and translates between the log's terms and Raft's.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use rkyv::util::AlignedVec;
use tidemill_core::{Result, VgroupId};
use tidemill_raft::{
    Content, Entry, LogIndex, Membership, Position, Replica, ReplicaId, Role, Snapshot, Stored, Term, Vote,
};
use tidemill_storage::log::{self, Ballot, Log, Members, Milestone};
use tidemill_storage::{damaged, spare};

use super::{Group, Machine, Payloads, Receipts, Seal, Site, State, replica_id};

impl Group {
    /// Reads the log in `folder`. Its entries are applied once the replica runs and knows them to be committed.
    pub async fn open(site: Rc<Site>, id: VgroupId, folder: PathBuf, machine: Rc<dyn Machine>) -> Result<Rc<Self>> {
        let (disk, settings) = (&site.resources.disk, &site.resources.settings);
        let (milestone, ballot) = (machine.milestone(), Ballot::read(&**disk, &folder).await?);
        let base = snapshot_of(&milestone);
        let was_alone = base.membership.members().count() == 1;

        // A replica that is alone applies its log at once, so it may as well keep what it reads.
        let pool = &site.resources.memory.cache_blocks;
        let room_bytes = if was_alone { pool.limit().saturating_sub(pool.used()) as u64 / 2 } else { 0 };
        let (mut entries, mut payloads) = (Vec::new(), Payloads::default());
        let visit = async |index: tidemill_core::LogIndex, term, content: log::Content<'_>, path: &Path| {
            if let log::Content::Data(bytes) = content
                && payloads.bytes() < room_bytes
            {
                let mut copy = AlignedVec::with_capacity(bytes.len());
                copy.extend_from_slice(bytes);
                payloads.insert(LogIndex(index.0), machine.decode(copy).map_err(|cause| damaged(path, cause))?, None);
            }
            entries.push(entry_of(term, content));
            Ok(())
        };
        let log = Log::recover(disk.clone(), folder.clone(), settings.log_file_bytes, milestone.index, visit).await?;
        let is_alone = was_alone && !entries.iter().any(|entry| matches!(entry.content, Content::Membership(_)));

        // Raft counts on all of it being durable. Alone, it had best serve all the same, and its next write tries again.
        spare::give_up_if_full(&**disk, settings).await;
        let log_fault = log.sync().await.err();
        if let Some(cause) = log_fault.clone().filter(|_| !is_alone) {
            return Err(cause);
        }
        let ballot = match (ballot, &milestone.members.voters[..]) {
            (Some(ballot), _) => ballot,
            (None, &[only]) if is_alone && only as u32 == site.dnode.0 => Ballot { replica: only, ..Ballot::default() },
            (None, _) => return Err(damaged(&folder, "its vote is missing")),
        };
        let me = ReplicaId(ballot.replica);
        if me != replica_id(site.dnode, (me.0 >> 32) as u32) {
            return Err(damaged(&folder, format_args!("it was copied from dnode {}", me.0 as u32)));
        }

        let vote = Vote { term: Term(ballot.term.0), candidate: ballot.candidate.map(ReplicaId) };
        let applied = base.last.index;
        let mut stored = Stored { vote, base, entries, applied };
        // What is kept for readers may be a great deal, so it is looked through in the background.
        let unrecalled = (machine.retained_bytes() > 0).then_some(milestone.index);
        if unrecalled.is_some() {
            log.adopt_history().await.ok();
        } else if !was_alone {
            extend_backwards(&mut stored, log.recover_retained(milestone.index, entry_of).await);
        }
        let has_history = applied > LogIndex(0);
        let raft = Replica::start(me, site.raft, stored, site.random()).map_err(|cause| damaged(&folder, cause))?;
        let state = State {
            raft,
            stored_vote: vote,
            payloads,
            applicable: applied,
            applied,
            released: LogIndex(0),
            needed_after: LogIndex(0),
            unrecalled,
            seen: (Role::Follower, Term(0), None),
            role_since_ms: site.now_ms(),
            inherited: None,
            submitted: Default::default(),
            waiting: Default::default(),
            receipts: Receipts::new(if has_history { site.now_ms() } else { i64::MIN }),
            reads: Default::default(),
            job: None,
            unwritten_bytes: 0,
            writing_ticks: None,
            has_put_off_syncs: log_fault.is_some(),
            seal: Seal::Done,
            log_fault,
            roll: Default::default(),
            transfers: Default::default(),
            closing: None,
            has_stopped: false,
        };
        let (changed, transfer_due, parcel_turn) = Default::default();
        let group =
            Rc::new(Self { id, me, site, machine, log, state: state.into(), changed, transfer_due, parcel_turn });
        group.drive();
        Ok(group)
    }

    /// Waits until a replica that is alone has applied its log. Any other must wait for a leader, so it returns at once.
    pub async fn recovered(&self) -> Result<()> {
        self.until(|state| state.has_stopped || state.closing.is_none() && (!state.is_alone() || state.is_ready()))
            .await;
        self.stopped().map_or(Ok(()), Err)
    }
}

/// Adds entries that end at the base. The new base must be an entry whose term and membership are both known.
fn extend_backwards(stored: &mut Stored, mut retained: Vec<Entry>) {
    if retained.last().is_some_and(|entry| entry.term == stored.base.last.term) {
        let start = retained.iter().rposition(|entry| matches!(entry.content, Content::Membership(_))).unwrap_or(0);
        let after = retained.split_off(start + 1);
        let index = LogIndex(stored.base.last.index.0 - after.len() as u64);
        stored.base.last = Position { term: retained[start].term, index };
        stored.entries.splice(..0, after);
    }
}

fn entry_of(term: tidemill_core::Term, content: log::Content<'_>) -> Entry {
    let content = match content {
        log::Content::Blank => Content::Blank,
        log::Content::Members(members) => Content::Membership(Box::new(membership_of(&members))),
        log::Content::Data(bytes) => Content::Data { bytes: bytes.len() as u32 },
    };
    Entry { term: Term(term.0), content }
}

pub(super) fn snapshot_of(milestone: &Milestone) -> Snapshot {
    let last = Position { term: Term(milestone.term.0), index: LogIndex(milestone.index.0) };
    Snapshot { last, membership: membership_of(&milestone.members) }
}

fn membership_of(members: &Members) -> Membership {
    let ids = |ids: &[u64]| ids.iter().copied().map(ReplicaId).collect();
    Membership { voters: ids(&members.voters), learners: ids(&members.learners) }
}

pub(super) fn members_of(Membership { voters, learners }: &Membership) -> Members {
    Members { voters: voters.iter().map(|id| id.0).collect(), learners: learners.iter().map(|id| id.0).collect() }
}
