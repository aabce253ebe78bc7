//! Decides which replicas to move next: off nodes that are lost or leaving, into zones of their own, and to even load.
//!
//! Invariant: a node takes part in only so many moves at a time, and a move that is only for balance makes the heavier of
//! its two nodes lighter by a margin. So under a steady load the moves come to an end.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::burdens::Burdens;
use super::{Catalog, Database, Demands, Duty, Host, Placement, Transaction};
use crate::{DnodeId, Result, VgroupId, bail};

/// That a node gives or gets replicas in.
const MOVES_PER_NODE: usize = 2;
const MARGIN_PERCENT: u64 = 5;

/// What the leading mnode knows beyond the catalogue.
#[derive(Debug, Default)]
pub struct Outlook {
    pub online: Vec<Host>,
    /// Offline for so long that their replicas are to be rebuilt elsewhere.
    pub lost: BTreeSet<DnodeId>,
    /// Offline for so long that replicas which were on their way there had better go elsewhere.
    pub stalled: BTreeSet<DnodeId>,
    pub demands: Demands,
    pub is_balancing: bool,
}

/// A vgroup, and where it is wanted once the moves so far are made.
struct Piece<'a> {
    database: &'a Database,
    dnodes: Vec<DnodeId>,
    weight: u64,
    stored_bytes: u64,
    is_moving: bool,
}

struct Round<'a> {
    catalog: &'a Catalog,
    outlook: &'a Outlook,
    burdens: Burdens<'a>,
    pieces: BTreeMap<VgroupId, Piece<'a>>,
    /// The vgroups on each dnode as the round began.
    held: BTreeMap<DnodeId, Vec<VgroupId>>,
    /// The moves that each dnode takes part in, and the bytes that they bring it.
    engaged: BTreeMap<DnodeId, (usize, u64)>,
    moved: BTreeSet<VgroupId>,
}

impl Catalog {
    pub fn is_draining(&self, dnode: DnodeId) -> bool {
        self.transactions.iter().any(|transaction| transaction.duty == Duty::Drain(dnode))
    }

    /// The moves to begin now. None means that there is nothing to do, or nothing yet.
    pub fn next_moves(&self, outlook: &Outlook) -> Vec<Placement> {
        let is_balancing = outlook.is_balancing || self.transactions.iter().any(|it| it.duty == Duty::Balance);
        let is_unfit = |host: &Host| host.is_compute_only || self.is_draining(host.id);
        let has_leavers = self.transactions.iter().any(|transaction| matches!(transaction.duty, Duty::Drain(_)));
        let is_anyone_away = !(outlook.lost.is_empty() && outlook.stalled.is_empty());
        if !(is_balancing || has_leavers || is_anyone_away || outlook.online.iter().any(is_unfit)) {
            return Vec::new();
        }
        let mut round = Round::new(self, outlook);
        round.evacuate();
        if is_balancing {
            round.separate_zones();
            round.even_out();
            if round.pieces.values().all(|piece| !piece.is_moving) {
                round.spread_leaders();
            }
        }
        let moves = round.moved.iter().map(|id| (*id, round.pieces[id].dnodes.clone()));
        moves.chain(round.next_mnodes().map(|dnodes| (VgroupId::MNODE, dnodes))).collect()
    }

    /// Fails unless all that the dnode holds can be had elsewhere.
    pub(super) fn check_drain(&self, id: DnodeId, online: &[Host]) -> Result<()> {
        let is_online = |dnode: &&DnodeId| online.iter().any(|host| host.id == **dnode);
        let others = online.iter().filter(|host| host.id != id && !self.is_draining(host.id));
        let bearers = others.clone().filter(|host| !host.is_compute_only).count();
        for group in self.groups_on(id).into_iter().filter(|&group| group != VgroupId::MNODE) {
            let (hosts, name) = (self.hosts(group), &self.database_of(group).expect("it is placed").name);
            let (alive, replicas) = (hosts.iter().filter(is_online).count(), self.placement(group).len());
            if alive == 0 && hosts.len() == 1 {
                bail!(
                    INVALID_OPERATION,
                    "dnode {id} is offline and has the only replica of vgroup {group} of `{name}`, whose rows would be \
                     lost; start it, or DROP DATABASE first"
                );
            } else if 2 * alive <= replicas {
                bail!(
                    TOO_FEW_DNODES,
                    "vgroup {group} of `{name}` has no majority online to copy from; start its nodes"
                );
            } else if bearers < replicas {
                bail!(
                    TOO_FEW_DNODES,
                    "`{name}` has REPLICA {replicas}, and {bearers} other dnode(s) can take vnodes; add a dnode, or \
                     lower REPLICA first"
                );
            }
        }
        if others.count() == 0 {
            bail!(INVALID_OPERATION, "dnode {id} is the only one online, and holds the mnode; add another first");
        }
        Ok(())
    }
}

impl<'a> Round<'a> {
    fn new(catalog: &'a Catalog, outlook: &'a Outlook) -> Self {
        let burdens = Burdens::of(catalog, &outlook.online, &outlook.demands);
        let (mut pieces, mut held) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
        for database in catalog.databases.values() {
            for vgroup in &database.vgroups {
                let demand = outlook.demands.get(&vgroup.id);
                let (weight, stored_bytes) = (burdens.weigh(demand), demand.map_or(0, |it| it.stored_bytes));
                let dnodes = vgroup.dnodes.clone();
                dnodes.iter().for_each(|&dnode| held.entry(dnode).or_default().push(vgroup.id));
                pieces.insert(vgroup.id, Piece { database, dnodes, weight, stored_bytes, is_moving: false });
            }
        }
        let (engaged, moved) = Default::default();
        let mut round = Self { catalog, outlook, burdens, pieces, held, engaged, moved };
        for (id, former) in catalog.transactions.iter().flat_map(Transaction::moves) {
            round.engage(*id, former);
        }
        round
    }

    /// Notes that a vgroup is on its way from these dnodes to where it is wanted.
    fn engage(&mut self, id: VgroupId, former: &[DnodeId]) {
        let Some(piece) = self.pieces.get_mut(&id) else { return };
        piece.is_moving = true;
        for &dnode in former.iter().chain(&piece.dnodes).filter(|it| former.contains(it) != piece.dnodes.contains(it)) {
            let (moves, bytes) = self.engaged.entry(dnode).or_default();
            (*moves, *bytes) = (*moves + 1, *bytes + if former.contains(&dnode) { 0 } else { piece.stored_bytes });
        }
    }

    fn replace(&mut self, id: VgroupId, dnodes: Vec<DnodeId>) {
        let piece = self.pieces.get_mut(&id).expect("only known vgroups are moved");
        self.burdens.count(&piece.dnodes, piece.weight, -1);
        self.burdens.count(&dnodes, piece.weight, 1);
        let former = std::mem::replace(&mut piece.dnodes, dnodes);
        self.engage(id, &former);
        self.moved.insert(id);
    }

    fn shift(&mut self, id: VgroupId, from: DnodeId, to: DnodeId) {
        self.replace(id, self.pieces[&id].dnodes.iter().map(|&dnode| if dnode == from { to } else { dnode }).collect());
    }

    fn is_online(&self, dnode: DnodeId) -> bool {
        self.outlook.online.iter().any(|host| host.id == dnode)
    }

    /// A node that is offline does none of the work of its moves.
    fn is_free(&self, dnode: DnodeId) -> bool {
        self.engaged.get(&dnode).is_none_or(|(moves, _)| *moves < MOVES_PER_NODE) || !self.is_online(dnode)
    }

    fn can_take(&self, to: DnodeId, piece: &Piece) -> bool {
        let promised_bytes = self.engaged.get(&to).map_or(0, |(_, bytes)| *bytes);
        !piece.dnodes.contains(&to) && self.burdens.bearers[&to].host.room_bytes > promised_bytes + piece.stored_bytes
    }

    /// How many of the vgroup's other replicas would be in its zone, if the one on `from` were on `to`.
    fn neighbours(&self, piece: &Piece, from: DnodeId, to: DnodeId) -> usize {
        self.burdens.neighbours(to, piece.dnodes.iter().copied().filter(|&other| other != from))
    }

    /// The least burdened of the nodes in the best zones, unless all of those are engaged.
    fn best_home(&self, piece: &Piece, from: DnodeId) -> Option<DnodeId> {
        let able = self.burdens.bearers.iter().filter(|(to, _)| self.can_take(**to, piece));
        let best = able.min_by_key(|(to, it)| (self.neighbours(piece, from, **to), !self.is_free(**to), it.burden()));
        best.map(|(&to, _)| to).filter(|&to| self.is_free(to))
    }

    fn must_leave(&self, group: VgroupId, dnode: DnodeId) -> bool {
        let mut moves = self.catalog.transactions.iter().flat_map(Transaction::moves);
        let is_new_there = moves.any(|(moved, former)| *moved == group && !former.contains(&dnode));
        let is_stalled = is_new_there && self.outlook.stalled.contains(&dnode);
        is_stalled || self.outlook.lost.contains(&dnode) || self.catalog.is_draining(dnode)
    }

    fn evacuate(&mut self) {
        for (from, held) in self
            .held
            .clone()
            .into_iter()
            .filter(|(from, _)| !self.burdens.bearers.contains_key(from))
            .collect::<Vec<_>>()
        {
            let is_online = self.is_online(from);
            for id in held {
                let piece = &self.pieces[&id];
                let is_due = if is_online { !piece.is_moving } else { self.must_leave(id, from) };
                let alive = || self.catalog.hosts(id).into_iter().filter(|&host| self.is_online(host)).count();
                if is_due && self.is_free(from) && 2 * alive() > piece.dnodes.len() {
                    self.best_home(piece, from).into_iter().for_each(|to| self.shift(id, from, to));
                }
            }
        }
    }

    /// Whether a move would be a matter of choice, and can be made at once.
    fn is_at_rest(&self, piece: &Piece) -> bool {
        !piece.is_moving && piece.dnodes.iter().all(|dnode| self.burdens.bearers.contains_key(dnode))
    }

    fn separate_zones(&mut self) {
        for id in self.pieces.keys().copied().collect::<Vec<_>>() {
            let piece = &self.pieces[&id];
            let crowded = piece.dnodes.iter().filter(|&&from| self.neighbours(piece, from, from) > 0);
            let from =
                crowded.filter(|_| self.is_at_rest(piece)).max_by_key(|from| self.burdens.bearers[from].burden());
            if let Some(&from) = from.filter(|&&from| self.is_free(from))
                && let Some(to) = self.best_home(piece, from)
                && self.neighbours(piece, from, to) < self.neighbours(piece, from, from)
            {
                self.shift(id, from, to);
            }
        }
    }

    fn even_out(&mut self) {
        for _ in 0..MOVES_PER_NODE {
            let mut ranked: Vec<DnodeId> = self.burdens.bearers.keys().copied().collect();
            ranked.sort_by_key(|id| self.burdens.bearers[id].burden());
            for &from in ranked.iter().rev() {
                let mut targets = ranked.clone();
                targets.retain(|&to| self.is_free(from) && self.is_free(to) && !self.burdens.bearers[&to].host.is_busy);
                targets.sort_by_key(|id| self.burdens.bearers[id].burden());
                if let Some((id, to)) = targets.into_iter().find_map(|to| Some((self.best_gift(from, to)?, to))) {
                    self.shift(id, from, to);
                }
            }
        }
    }

    /// The vgroup that evens the two nodes out best. Of equals, one of the database that they share least fairly.
    fn best_gift(&self, from: DnodeId, to: DnodeId) -> Option<VgroupId> {
        let (giver, taker) = (&self.burdens.bearers[&from], &self.burdens.bearers[&to]);
        let held = |dnode: DnodeId| self.held.get(&dnode).into_iter().flatten().map(|id| (*id, &self.pieces[id]));
        let taken = |piece: &Piece| taker.per_core(taker.weight + piece.weight);
        let is_due = |piece: &Piece| {
            let helps = giver.host.room_bytes == 0 || taken(piece) * (100 + MARGIN_PERCENT) / 100 < giver.burden();
            let keeps_zones = || self.neighbours(piece, from, to) <= self.neighbours(piece, from, from);
            helps && self.is_at_rest(piece) && self.can_take(to, piece) && keeps_zones()
        };
        let rank = |(_, piece): &(VgroupId, &Piece)| {
            let kin = |dnode| held(dnode).filter(|(_, other)| other.database.id == piece.database.id).count() as i64;
            (taken(piece).max(giver.per_core(giver.weight - piece.weight)), Reverse(kin(from) - kin(to)))
        };
        held(from).filter(|(_, piece)| is_due(piece)).min_by_key(rank).map(|(id, _)| id)
    }

    /// Changes which replica is meant to lead, and copies nothing.
    fn spread_leaders(&mut self) {
        for id in self.pieces.keys().copied().collect::<Vec<_>>() {
            let piece = &self.pieces[&id];
            let share = |position: usize, more: u64| {
                let bearer = &self.burdens.bearers[&piece.dnodes[position]];
                bearer.per_core(bearer.firsts + more)
            };
            let best = (1..piece.dnodes.len()).filter(|_| self.is_at_rest(piece)).min_by_key(|&at| share(at, 1));
            if let Some(best) = best.filter(|&best| share(best, 1) < share(0, 0)) {
                let mut dnodes = piece.dnodes.clone();
                dnodes.swap(0, best);
                self.replace(id, dnodes);
            }
        }
    }

    /// Replaces one mnode that must leave. If no node can take its place, only one that is being dropped goes.
    fn next_mnodes(&self) -> Option<Vec<DnodeId>> {
        let mut mnodes = self.catalog.nodes.mnodes.clone();
        let is_due = |&id: &DnodeId| {
            self.must_leave(VgroupId::MNODE, id) && !(self.catalog.is_moving(VgroupId::MNODE) && self.is_online(id))
        };
        let from = mnodes.remove(mnodes.iter().position(is_due)?);
        let able = self.outlook.online.iter().filter(|host| host.id != from && !mnodes.contains(&host.id));
        let rank = |host: &&Host| (host.is_compute_only, self.burdens.neighbours(host.id, mnodes.iter().copied()));
        match able.filter(|host| !self.catalog.is_draining(host.id)).min_by_key(rank) {
            Some(host) => mnodes.push(host.id),
            None if mnodes.is_empty() || !self.catalog.is_draining(from) => return None,
            None => {}
        }
        Some(mnodes)
    }
}

#[cfg(test)]
mod tests {
    use super::super::{CatalogChange, DatabaseOption, Demand, Record};
    use super::*;

    fn outlook(nodes: u32) -> Outlook {
        Outlook { online: (1..=nodes).map(|id| Host::new(DnodeId(id), 1)).collect(), ..Outlook::default() }
    }

    fn catalog(vgroups: u32, replicas: u32, online: &[Host]) -> Catalog {
        let options = vec![DatabaseOption::Vgroups(vgroups), DatabaseOption::Replicas(replicas)];
        let change = CatalogChange::CreateDatabase { name: "d".into(), options, if_not_exists: false };
        let mut catalog = Catalog::default();
        catalog.apply(catalog.plan(change, 0, online).unwrap().unwrap());
        catalog
    }

    /// Makes moves until there are none, and gives the number of replicas on each node.
    fn settle(catalog: &mut Catalog, outlook: &Outlook) -> Vec<usize> {
        for _ in 0..100 {
            let placements = catalog.next_moves(outlook);
            if placements.is_empty() {
                let count = |host: &Host| catalog.vgroups().filter(|it| it.dnodes.contains(&host.id)).count();
                return outlook.online.iter().map(count).collect();
            }
            catalog.apply(Record::Move { placements });
        }
        panic!("the moves do not end");
    }

    #[test]
    fn new_nodes_get_their_share_of_replicas_and_leaders_only_when_balancing() {
        let mut outlook = outlook(6);
        let mut catalog = catalog(12, 3, &outlook.online[..3]);
        assert_eq!(settle(&mut catalog, &outlook), [12, 12, 12, 0, 0, 0]);
        outlook.is_balancing = true;
        assert_eq!(settle(&mut catalog, &outlook), [6; 6]);
        let firsts = |host: &Host| catalog.vgroups().filter(|vgroup| vgroup.dnodes[0] == host.id).count();
        assert!(outlook.online.iter().all(|host| (1..=3).contains(&firsts(host))));
    }

    #[test]
    fn a_node_with_a_hot_vgroup_or_a_full_disk_gives_others_away() {
        let mut outlook = Outlook { is_balancing: true, ..outlook(2) };
        let mut catalog = catalog(8, 1, &outlook.online);
        outlook.demands = catalog.vgroups().map(|vgroup| (vgroup.id, Demand::default())).collect();
        outlook.demands.insert(VgroupId(1), Demand { written_bytes_per_second: 8 << 20, stored_bytes: 0 });
        assert_eq!(settle(&mut catalog, &outlook), [1, 7]);
        outlook.online[1].room_bytes = 0;
        assert_eq!(settle(&mut catalog, &outlook), [8, 0]);
    }

    #[test]
    fn balance_separates_zones_and_keeps_them_apart() {
        let mut outlook = Outlook { is_balancing: true, ..outlook(5) };
        let mut catalog = catalog(6, 3, &outlook.online[..3]);
        outlook.online.iter_mut().zip(["a", "a", "a", "b", "c"]).for_each(|(host, zone)| host.zone = Some(zone.into()));
        assert_eq!(settle(&mut catalog, &outlook), [2, 2, 2, 6, 6]);
    }

    #[test]
    fn a_lost_node_is_replaced_only_where_a_majority_is_left() {
        let mut outlook = outlook(4);
        let (mut single, mut triple) = (catalog(4, 1, &outlook.online), catalog(4, 3, &outlook.online));
        outlook.online.pop();
        assert_eq!(settle(&mut triple, &outlook), [3, 3, 3]);
        outlook.lost.insert(DnodeId(4));
        assert_eq!((settle(&mut single, &outlook), settle(&mut triple, &outlook)), (vec![1; 3], vec![4; 3]));
    }
}
