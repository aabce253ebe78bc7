//! A plan: a source of rows and the stages that follow it.
//!
//! Invariant: a stage runs where its rows are. While they are still on their vnodes it joins the fragment that is sent
//! there, so a stage that must see all rows calls [`Plan::gather`] first. With one vgroup, that moves nothing.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::catalog::{Database, Supertable};
use tidemill_core::{DataType, DnodeId, VgroupId};

use super::exec::ScanCounts;
use super::scan::{Access, Scan};
use super::stage::Stage;
use crate::access::User;
use crate::expr::Expr;
use crate::system::SystemTable;

/// The part of a plan that runs on each vnode.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Remote {
    pub scan: Scan,
    pub stages: Vec<Stage>,
    /// Puts the scan's counts so far before every batch, and after the last.
    pub analyze: bool,
}

pub struct Plan {
    pub source: Source,
    /// Those that run on the coordinator.
    pub stages: Vec<Stage>,
}

pub enum Source {
    /// One row without columns.
    Nothing,
    Tables(Box<Tables>),
    System(&'static SystemTable, Option<Expr>, User),
    Join(Box<Join<Plan>>),
    /// Each plan's rows in turn.
    Union(Vec<Plan>),
    Delegated(Box<Delegated>),
}

/// A plan for a qnode to run, if one will.
pub struct Delegated {
    pub plan: Plan,
    /// The one that did.
    pub qnode: Rc<Cell<Option<DnodeId>>>,
}

/// A fragment, where it goes, and how its results come together.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Gathering {
    pub remote: Remote,
    pub vgroups: Vec<VgroupId>,
    /// As in [`Location::Coordinator`].
    pub partition: Option<usize>,
}

#[derive(Clone)]
pub struct Tables {
    pub database: Arc<Database>,
    pub name: String,
    /// The one that is read, or whose child is.
    pub supertable: Option<Arc<Supertable>>,
    /// With a ROLLUP: from when on each level but the coarsest has rows.
    pub level_starts: Vec<i64>,
    pub field_names: Vec<String>,
    /// Virtual tables are put together on the coordinator, which then stands in for their vnodes.
    pub is_virtual: bool,
    /// Whose rights the sources of virtual tables are read with.
    pub reader: User,
    pub remote: Remote,
    pub location: Location,
    pub counts: Rc<Cell<ScanCounts>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Location {
    /// The scan can still take on filters and projections.
    Scan,
    Vnodes,
    /// Where `partition` numbers the partitions, each stays in one piece and gets a number of its own.
    Coordinator {
        partition: Option<usize>,
    },
}

impl Tables {
    /// The finest that reaches back as far as the scan does.
    pub fn choose_level(&mut self) {
        let scan = &mut self.remote.scan;
        scan.level = self.level_starts.partition_point(|&start| scan.range.first < start);
    }

    pub fn gathering(&self) -> Gathering {
        let mut remote = self.remote.clone();
        remote.scan.drop_unused_fields();
        let partition = if let Location::Coordinator { partition } = self.location { partition } else { None };
        Gathering { remote, vgroups: self.vgroups(), partition }
    }

    /// Those that can hold the scan's tables.
    pub fn vgroups(&self) -> Vec<VgroupId> {
        let Some(names) = self.remote.scan.table_names() else {
            return self.database.vgroups.iter().map(|vgroup| vgroup.id).collect();
        };
        let mut vgroups: Vec<_> = names.iter().map(|name| self.database.vgroup_of(name)).collect();
        vgroups.sort_unstable();
        vgroups.dedup();
        vgroups
    }
}

/// Both inputs start with the `keys` columns that must be equal, followed by a time if `nearby` is given. The result is
/// the driving columns, the other columns, and the driving row's number.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Join<Side> {
    pub driving: Side,
    pub other: Side,
    pub driving_types: Vec<DataType>,
    pub other_types: Vec<DataType>,
    pub keys: usize,
    pub nearby: Option<Nearby>,
    /// What else a pair must meet.
    pub residual: Option<Expr>,
    pub matching: Matching,
}

impl<Side> Join<Side> {
    pub fn with_sides<New>(&self, driving: New, other: New) -> Join<New> {
        let (driving_types, other_types) = (self.driving_types.clone(), self.other_types.clone());
        let Self { keys, nearby, matching, .. } = *self;
        Join { driving, other, driving_types, other_types, keys, nearby, residual: self.residual.clone(), matching }
    }
}

/// Partners lie from `from` to `to` ticks after the driving row, both included.
#[derive(Debug, Clone, Copy, Archive, Serialize, Deserialize)]
pub struct Nearby {
    pub from: Option<i64>,
    pub to: Option<i64>,
    /// Keeps this many: the latest if there is no `from`, else the earliest.
    pub limit: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Matching {
    Inner,
    Outer,
    Full,
    Semi,
    Anti,
}

impl From<Source> for Plan {
    fn from(source: Source) -> Self {
        Self { source, stages: Vec::new() }
    }
}

impl Plan {
    /// The tables, while the rows have not left their vnodes.
    fn on_vnodes(&mut self) -> Option<&mut Tables> {
        match &mut self.source {
            Source::Tables(tables) if !matches!(tables.location, Location::Coordinator { .. }) => Some(tables),
            _ => None,
        }
    }

    /// The scan, if the plan is nothing more than one that reads every row which it selects.
    pub fn bare_scan(&mut self) -> Option<&mut Scan> {
        let scan = &mut self.on_vnodes().filter(|tables| tables.location == Location::Scan)?.remote.scan;
        (scan.access == Access::Rows && !scan.descending && scan.cutoff.is_none()).then_some(scan)
    }

    /// Whether the next stage would run several times, each on a part of the rows.
    pub fn is_spread(&mut self) -> bool {
        self.on_vnodes().is_some_and(|tables| !tables.is_virtual && tables.vgroups().len() != 1)
    }

    pub fn gather(&mut self, partition: Option<usize>) {
        if self.is_spread()
            && let Some(tables) = self.on_vnodes()
        {
            tables.location = Location::Coordinator { partition };
        }
    }

    pub fn push(&mut self, stage: Stage) {
        match self.on_vnodes() {
            Some(tables) => {
                tables.location = Location::Vnodes;
                tables.remote.stages.push(stage);
            }
            None => self.stages.push(stage),
        }
    }

    /// Adds a stage that must see all rows. If they are spread, each vnode first does its share of the work.
    pub fn push_on_both_sides(&mut self, share: Stage, whole: Stage, partition: Option<usize>) {
        if self.is_spread() {
            self.push(share);
            self.gather(partition);
        }
        self.push(whole);
    }

    /// Keeps an outer query from narrowing a virtual table's scan, whose rows depend on the columns that it reads.
    pub fn seal(&mut self) {
        if let Some(tables) = self.on_vnodes().filter(|tables| tables.is_virtual) {
            tables.location = Location::Vnodes;
        }
    }

    pub fn filter(&mut self, conditions: Vec<Expr>) {
        let mut later = Vec::new();
        for condition in conditions {
            match self.bare_scan().filter(|scan| passes_through(scan, &condition)) {
                Some(scan) => scan.restrict(over_fields(scan, condition)),
                None => later.push(condition),
            }
        }
        if self.bare_scan().is_some() {
            self.on_vnodes().into_iter().for_each(Tables::choose_level);
        }
        let Some(condition) = Expr::all(later) else { return };
        if let (Source::System(_, pruning, _), []) = (&mut self.source, self.stages.as_slice()) {
            *pruning = Some(condition.clone());
        }
        self.push(Stage::Filter(condition));
    }

    pub fn project(&mut self, exprs: Vec<Expr>) {
        match self.bare_scan().filter(|scan| exprs.iter().all(|expr| passes_through(scan, expr))) {
            Some(scan) => scan.outputs = exprs.into_iter().map(|expr| over_fields(scan, expr)).collect(),
            None => self.push(Stage::Project(exprs)),
        }
    }
}

/// Whether the expression uses only outputs that are plain fields. Putting computed ones in their place could make
/// expressions grow exponentially with the nesting of subqueries.
fn passes_through(scan: &Scan, expr: &Expr) -> bool {
    expr.columns().into_iter().all(|output| scan.outputs[output].as_column().is_some())
}

fn over_fields(scan: &Scan, expr: Expr) -> Expr {
    expr.map_columns(&mut |output| scan.outputs[output].as_column().expect("the expression passes through"))
}
