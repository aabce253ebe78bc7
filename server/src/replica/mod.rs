//! One replica of a Raft group: the driver that joins `tidemill_raft`, a log, a [`Machine`] and a [`Network`].
//!
//! Invariant: a request is acknowledged only once its entry is committed, and applied here. A vgroup of one replica is
//! a group like any other, except that its database may let it put off its syncs.
//!
//! Nothing here spawns or touches a socket. The host runs [`Group::run`] and [`Group::run_transfers`] on its task queues, and
//! calls [`Group::tick`]; the simulations interleave the same futures by a seed. Every input ends in `drive`, which
//! sends what Raft has to say at once, and leaves the rest to the loops:
//!
//! | Loop | Does |
//! |---|---|
//! | `proposals` | Admits requests, and answers those that it has seen before |
//! | `writer` | Makes votes, entries and snapshots durable |
//! | `applier` | Applies what is committed, and answers |
//! | `transfer` | Serves replicas that lag, from the log's files or with a snapshot |

mod applier;
mod feed;
mod machine;
mod members;
mod open;
mod packet;
mod payloads;
mod proposals;
mod receipts;
mod release;
mod site;
mod transfer;
mod writer;

use std::cell::{Ref, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

pub use feed::Feed;
use futures_lite::FutureExt;
pub use machine::{Bytes, Export, Import, Machine, Payload, downcast};
use members::Roll;
pub use packet::{Health, Network, Note, Packet, Parcel, dnode_of, replica_id};
use payloads::Payloads;
use proposals::{Proposal, Reply};
use receipts::Receipts;
pub use receipts::{Attempt, Setback, Ticket};
use rkyv::util::AlignedVec;
pub use site::Site;
use tidemill_core::runtime::{Signal, Turn, timeout};
use tidemill_core::status::ReplicaRole;
use tidemill_core::{DnodeId, Error, Result, VgroupId, error};
use tidemill_raft::{Body, Content, Effect, Keep, LogIndex, Message, ReadId, Replica, ReplicaId, Role, Term, Vote};
use tidemill_storage::log::Log;
use transfer::Transfers;
use writer::{Job, Seal};

pub const TICK: Duration = Duration::from_millis(100);
/// How much of the log is read back at once.
const READ_BYTES: u64 = 4 << 20;

pub struct Group {
    id: VgroupId,
    me: ReplicaId,
    site: Rc<Site>,
    machine: Rc<dyn Machine>,
    log: Log,
    state: RefCell<State>,
    /// For the loops of [`Group::run`], and for whoever waits on them.
    changed: Signal,
    transfer_due: Signal,
    /// Held while a piece of a snapshot is being stored.
    parcel_turn: Turn,
}

struct State {
    raft: Replica,
    stored_vote: Vote,
    payloads: Payloads,
    /// Raft has handed out the entries up to here, and the machine has taken those up to `applied`.
    applicable: LogIndex,
    applied: LogIndex,
    /// The log has been let go of up to here.
    released: LogIndex,
    needed_after: LogIndex,
    /// The log's files hold entries up to this one that are kept for readers, and have yet to be looked through.
    unrecalled: Option<tidemill_core::LogIndex>,
    /// The role, term and leader that `drive` last saw, and since when the role has lasted.
    seen: (Role, Term, Option<ReplicaId>),
    role_since_ms: i64,
    /// While leading, the last entry of earlier terms. Once it is applied, every ticket of theirs has its receipt.
    inherited: Option<LogIndex>,
    submitted: VecDeque<Proposal>,
    /// Proposed in this term, and not yet applied.
    waiting: BTreeMap<Ticket, Vec<Reply>>,
    receipts: Receipts,
    reads: VecDeque<(ReadId, flume::Sender<LogIndex>)>,
    /// The write that the writer has yet to take.
    job: Option<Job>,
    /// What has been proposed since the last job.
    unwritten_bytes: usize,
    /// For how many ticks the writer has been at work, if it is.
    writing_ticks: Option<u32>,
    /// Entries may count as durable that are not.
    has_put_off_syncs: bool,
    seal: Seal,
    log_fault: Option<Error>,
    roll: Roll,
    transfers: Transfers,
    /// Why it takes no more requests, and whether its loops have ended.
    closing: Option<Error>,
    has_stopped: bool,
}

/// A replica's view of its group.
#[derive(Debug, Clone)]
pub struct Standing {
    pub role: ReplicaRole,
    pub role_since_ms: i64,
    pub leader: Option<DnodeId>,
    pub applied: u64,
    /// Why it refuses changes, or some reads.
    pub fault: Option<Error>,
}

impl State {
    /// With no other member, nor one on its way out.
    fn is_alone(&self) -> bool {
        self.inherited.is_some() && self.raft.progress().next().is_none() && self.raft.is_settled()
    }

    /// Whether it leads, and has applied all that earlier leaders left.
    fn is_ready(&self) -> bool {
        self.inherited.is_some_and(|last| last <= self.applied)
    }

    fn leader(&self) -> Option<DnodeId> {
        self.raft.leader().map(dnode_of)
    }
}

impl Group {
    pub fn id(&self) -> VgroupId {
        self.id
    }

    pub fn replica(&self) -> ReplicaId {
        self.me
    }

    /// For looking only.
    pub fn raft(&self) -> Ref<'_, Replica> {
        Ref::map(self.state.borrow(), |state| &state.raft)
    }

    pub fn is_alone(&self) -> bool {
        self.state.borrow().is_alone()
    }

    /// The term, if this replica leads and is ready to.
    pub fn leading(&self) -> Option<Term> {
        let state = self.state.borrow();
        (state.is_ready() && state.closing.is_none()).then(|| state.raft.term())
    }

    pub fn standing(&self) -> Standing {
        let state = self.state.borrow();
        let role = match state.raft.role() {
            Role::Leader => ReplicaRole::Leader,
            Role::PreCandidate | Role::Candidate => ReplicaRole::Candidate,
            Role::Follower if state.raft.membership().voters.contains(&self.me) => ReplicaRole::Follower,
            Role::Follower => ReplicaRole::Learner,
        };
        let fault = state.log_fault.clone().or_else(|| state.roll.damage.clone());
        Standing { role, role_since_ms: state.role_since_ms, leader: state.leader(), applied: state.applied.0, fault }
    }

    /// To be called every [`TICK`]. Members are removed only while the placement is known to be current.
    pub fn tick(&self, is_placement_current: bool) {
        let mut state = self.state.borrow_mut();
        state.receipts.expire(self.site.now_ms());
        if state.closing.is_some() || state.is_alone() && !state.roll.wants_company {
            return;
        }
        if state.seal == Seal::Owed && state.writing_ticks.is_none() {
            state.seal = Seal::Due;
            self.changed.raise();
        }
        state.raft.tick();
        state.writing_ticks = state.writing_ticks.map(|ticks| ticks + 1);
        state.transfers.tick();
        self.tend_members(&mut state, is_placement_current);
        state.evict_payloads(self.site.raft.window_bytes_max);
        drop(state);
        self.drive();
    }

    /// Takes a packet for this replica, with the payloads that came with it.
    pub fn receive(&self, Packet { from, note, .. }: Packet, payloads: Vec<AlignedVec>) {
        let mut state = self.state.borrow_mut();
        match note {
            _ if state.closing.is_some() => return,
            Note::Raft { message, tickets, needed_after, health } => {
                state.roll.note_health(from, health);
                if let Err(cause) = self.receive_message(&mut state, from, message, tickets, payloads) {
                    return tracing::warn!("{} dropped a message from dnode {}: {cause}", self.name(), dnode_of(from));
                }
                if state.raft.leader() == Some(from) {
                    state.needed_after = needed_after;
                }
            }
            Note::Invite => self.send_note(from, Note::Introduce),
            Note::Introduce => self.add_member(&mut state, from),
            Note::Gone => state.roll.note_gone(from),
        }
        drop(state);
        self.drive();
    }

    fn receive_message(
        &self,
        state: &mut State,
        from: ReplicaId,
        message: Message,
        tickets: Vec<Option<Ticket>>,
        payloads: Vec<AlignedVec>,
    ) -> Result<()> {
        let mut carried = Vec::new();
        match &message.body {
            Body::Append(append) => {
                let mut given = tickets.into_iter().zip(payloads);
                for (index, entry) in append.span().indexes().zip(&append.entries) {
                    let Content::Data { bytes } = entry.content else { continue };
                    let fitting = given.next().filter(|(_, payload)| payload.len() == bytes as usize);
                    let (ticket, payload) = fitting.ok_or_else(|| error!(BAD_MESSAGE, "a payload is missing"))?;
                    carried.push((index, self.machine.decode(payload)?, ticket));
                }
            }
            Body::Snapshot(_) => return Err(error!(BAD_MESSAGE, "a snapshot came without its state")),
            _ => {}
        }
        if let Keep::Payloads(span) = state.raft.receive(from, message) {
            state.payloads.drop_from(span.first);
            carried.retain(|(index, ..)| span.first <= *index);
            carried.into_iter().for_each(|(index, payload, ticket)| state.payloads.insert(index, payload, ticket));
        }
        Ok(())
    }

    /// Returns once the machine has every change that was acknowledged before the call, on any replica.
    pub async fn read(&self) -> Result<(), Setback> {
        let (confirm, confirmed) = {
            let state = self.state.borrow();
            match &state.closing {
                Some(cause) => return Err(Setback::declined(cause.clone())),
                None if state.is_alone() && state.is_ready() => return Ok(()),
                None => flume::bounded(1),
            }
        };
        let read = self.state.borrow_mut().raft.read();
        let read = read.map_err(|refusal| error!(OVERLOADED, "{}: {refusal}", self.name()))?;
        self.state.borrow_mut().reads.push_back((read, confirm));
        self.drive();
        let index = confirmed.recv_async().await.map_err(|_| self.redirect())?;
        self.until(|state| state.applied >= index || state.has_stopped).await;
        if self.state.borrow().applied >= index { Ok(()) } else { Err(self.redirect()) }
    }

    /// As [`Group::read`], but only for as long as this replica leads.
    pub async fn read_as_leader(&self) -> Result<Term, Setback> {
        let deposed = async {
            self.until(|state| state.inherited.is_none()).await;
            Err(self.redirect())
        };
        if self.state.borrow().inherited.is_none() {
            return Err(self.redirect());
        }
        self.read().or(deposed).await?;
        self.leading().ok_or_else(|| self.redirect())
    }

    /// Runs until the replica is closed, or meets a fault that only opening it again can mend.
    pub async fn run(&self) {
        let is_drained = |state: &State| {
            let owes_answers = !(state.submitted.is_empty() && state.waiting.is_empty());
            state.closing.is_some()
                && state.writing_ticks.is_none()
                && !(state.is_alone() && state.is_ready() && owes_answers)
        };
        self.until(is_drained).or(self.run_proposals()).or(self.run_writer()).or(self.run_applier()).await;
        if self.state.borrow().has_put_off_syncs {
            self.note_log_outcome(&self.log.sync().await);
        }
        self.log.seal().await;
        drop(self.parcel_turn.take().await);
        let mut state = self.state.borrow_mut();
        let (cause, submitted) = (state.closing.clone().expect("it is closing"), std::mem::take(&mut state.submitted));
        (state.has_stopped, state.reads) = (true, VecDeque::new());
        drop(state);
        submitted.into_iter().for_each(|proposal| (proposal.reply)(Err(Setback::declined(cause.clone()))));
        self.answer_all(&Setback::InDoubt(cause));
        self.changed.raise();
    }

    /// Refuses new requests. A replica that is alone still commits those that it has.
    pub fn close(&self) {
        self.stop(error!(UNAVAILABLE, "{} is closing: the node is stopping, or its database was dropped", self.name()));
    }

    /// Why the replica has stopped, if it has.
    pub fn stopped(&self) -> Option<Error> {
        let state = self.state.borrow();
        state.closing.clone().filter(|_| state.has_stopped)
    }

    /// Fails if a change that has been applied might not survive a power cut, for a fault of the log.
    pub fn ensure_logged(&self) -> Result<()> {
        self.state.borrow().log_fault.clone().filter(|_| !self.log.is_synced()).map_or(Ok(()), Err)
    }

    /// Carries out Raft's effects. It follows every input.
    fn drive(&self) {
        let (mut state, mut has_work) = (self.state.borrow_mut(), false);
        while let Some(effect) = state.raft.poll() {
            has_work |= matches!(effect, Effect::Write(_) | Effect::Apply(_));
            match effect {
                Effect::Write(write) => state.prepare_job(write),
                Effect::Send { to, message } => self.send_or_queue(&mut state, to, message),
                Effect::SendSnapshot(transfer) => {
                    state.transfers.snapshots.push_back(transfer);
                    self.transfer_due.raise();
                }
                Effect::Apply(span) => state.applicable = span.last,
                Effect::Read(read) | Effect::ReadExpired(read) => {
                    let waiting = state.reads.pop_front_if(|(oldest, _)| *oldest == read);
                    if let (Some((_, confirm)), Effect::Read(_)) = (waiting, effect) {
                        confirm.send(state.applicable).ok();
                    }
                }
            }
        }
        let now = (state.raft.role(), state.raft.term(), state.raft.leader());
        let before = std::mem::replace(&mut state.seen, now);
        if before != now {
            // A new leader's last entry is the blank one that opens its term.
            state.inherited = (now.0 == Role::Leader).then(|| LogIndex(state.raft.last().index.0 - 1));
            state.role_since_ms = if before.0 == now.0 { state.role_since_ms } else { self.site.now_ms() };
            if now.0 == Role::Leader && !state.is_alone() {
                tracing::debug!("{} is led from here, in term {}", self.name(), now.1.0);
            }
        }
        drop(state);
        if before != now {
            self.answer_all(&Setback::InDoubt(error!(
                UNAVAILABLE,
                "its leader was deposed before the change was committed"
            )));
        }
        if has_work || before != now {
            self.changed.raise();
        }
    }

    /// Raft's message, with the payloads of an append.
    fn send(&self, state: &State, to: ReplicaId, message: Message, carried: Vec<(Payload, Option<Ticket>)>) {
        let (payloads, tickets) = carried.into_iter().unzip();
        let note = Note::Raft { message, tickets, needed_after: state.all_have(), health: self.health(state) };
        self.site.network.send(Packet { group: self.id, from: self.me, to, note }, payloads);
    }

    fn send_note(&self, to: ReplicaId, note: Note) {
        self.site.network.send(Packet { group: self.id, from: self.me, to, note }, Vec::new());
    }

    fn stop(&self, cause: Error) {
        self.state.borrow_mut().closing.get_or_insert(cause);
        self.changed.raise();
        self.transfer_due.raise();
    }

    /// The answer to a request that this replica cannot serve now.
    fn redirect(&self) -> Setback {
        let state = self.state.borrow();
        let leader = state.leader().filter(|&leader| leader != self.site.dnode);
        let cause = state.closing.clone().unwrap_or_else(|| match leader {
            Some(leader) => error!(UNAVAILABLE, "dnode {} takes dnode {leader} for its leader", self.site.dnode),
            None => error!(UNAVAILABLE, "dnode {} knows of no leader with a majority", self.site.dnode),
        });
        Setback::Declined { leader, cause }
    }

    async fn until(&self, condition: impl Fn(&State) -> bool) {
        self.changed.until(|| condition(&self.state.borrow())).await;
    }

    /// Whether the time passed without the replica closing.
    pub async fn pause(&self, duration: Duration) -> bool {
        timeout(&*self.site.resources.clock, duration, self.until(|state| state.closing.is_some())).await.is_none()
    }

    fn name(&self) -> String {
        group_name(self.id)
    }
}

pub fn group_name(group: VgroupId) -> String {
    if group == VgroupId::MNODE { "the mnode".to_owned() } else { format!("vgroup {group}") }
}
