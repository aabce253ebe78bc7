//! The parts of a plan that a qnode can take off the coordinator: merges, sorts and joins.
//!
//! Invariant: a qnode gets a plan that is bound, so names, rights, NOW and the time zone are all the coordinator's
//! doing. Virtual and system tables check rights as they are read, and so stay with the coordinator.

use std::cell::Cell;
use std::rc::Rc;

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::VgroupId;
use tidemill_core::frame::{Kind, Message};

use super::exec::ScanCounts;
use super::plan::{Delegated, Gathering, Join, Plan, Source};
use super::stage::Stage;

/// A plan as it travels to a qnode. Each step takes its inputs from a stack of streams, and leaves its output there.
#[derive(Debug, Clone, Default, Archive, Serialize, Deserialize)]
pub struct Task {
    pub(super) steps: Vec<Step>,
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub(super) enum Step {
    Nothing,
    Gather(Box<Gathering>),
    /// The driving side lies below the other.
    Join(Box<Join<()>>),
    Union(usize),
    Stage(Stage),
}

impl Message for Task {
    const KIND: Kind = Kind::Task;
}

impl Task {
    /// The vgroups that it reads. Some may come twice.
    pub fn vgroups(&self) -> impl Iterator<Item = VgroupId> {
        let gatherings = self.steps.iter().filter_map(|step| if let Step::Gather(it) = step { Some(it) } else { None });
        gatherings.flat_map(|gathering| gathering.vgroups.iter().copied())
    }

    /// Also lists where the counts of each scan that is analysed belong.
    pub(super) fn add(&mut self, plan: &Plan, counts: &mut Vec<Rc<Cell<ScanCounts>>>) {
        let source = match &plan.source {
            Source::Nothing => Step::Nothing,
            Source::Tables(tables) => {
                counts.extend(tables.remote.analyze.then(|| tables.counts.clone()));
                Step::Gather(tables.gathering().into())
            }
            Source::Join(join) => {
                [&join.driving, &join.other].into_iter().for_each(|side| self.add(side, counts));
                Step::Join(join.with_sides((), ()).into())
            }
            Source::Union(plans) => {
                plans.iter().for_each(|plan| self.add(plan, counts));
                Step::Union(plans.len())
            }
            Source::System(..) | Source::Delegated(_) => unreachable!("these cannot travel"),
        };
        self.steps.push(source);
        self.steps.extend(plan.stages.iter().cloned().map(Step::Stage));
    }
}

impl Plan {
    /// Marks the largest parts that are worth sending to a qnode.
    pub(super) fn delegate(&mut self) {
        self.take_sorts_off_vnodes();
        self.mark_for_qnodes();
    }

    /// A query of one vgroup would otherwise sort there.
    fn take_sorts_off_vnodes(&mut self) {
        if let Source::Tables(tables) = &mut self.source
            && !tables.is_virtual
            && tables.vgroups().len() == 1
            && let Some(sort) = tables.remote.stages.iter().position(|it| matches!(it, Stage::Sort { limit: None, .. }))
        {
            self.stages.splice(..0, tables.remote.stages.drain(sort..));
        }
        self.inputs().for_each(Self::take_sorts_off_vnodes);
    }

    fn mark_for_qnodes(&mut self) {
        if !self.can_travel() {
            self.inputs().for_each(Self::mark_for_qnodes);
        } else if self.is_heavy() {
            let plan = std::mem::replace(self, Source::Nothing.into());
            *self = Source::Delegated(Delegated { plan, qnode: Rc::default() }.into()).into();
        }
    }

    fn can_travel(&mut self) -> bool {
        match &self.source {
            Source::Tables(tables) => !tables.is_virtual,
            Source::System(..) | Source::Delegated(_) => false,
            Source::Nothing | Source::Join(_) | Source::Union(_) => self.inputs().all(Self::can_travel),
        }
    }

    /// Whether the coordinator would do more than pass rows on.
    fn is_heavy(&mut self) -> bool {
        let is_light = |stage: &Stage| matches!(stage, Stage::Filter(_) | Stage::Project(_) | Stage::Limit(_));
        match self.source {
            Source::Nothing => false,
            Source::Join(_) => true,
            _ => !self.stages.iter().all(is_light) || self.inputs().any(Self::is_heavy),
        }
    }

    fn inputs(&mut self) -> impl Iterator<Item = &mut Self> {
        let inputs = match &mut self.source {
            Source::Join(join) => vec![&mut join.driving, &mut join.other],
            Source::Union(plans) => plans.iter_mut().collect(),
            _ => Vec::new(),
        };
        inputs.into_iter()
    }
}
