//! Both ends of a plan that runs on a qnode.

use std::rc::Rc;

use futures_util::{StreamExt, TryStreamExt, stream};
use tidemill_core::Result;

use super::counts::{with_counts, without_counts};
use super::gather::from_vnodes;
use super::{apply, join, one_row, run};
use crate::query::plan::Delegated;
use crate::query::qnode::{Step, Task};
use crate::{BatchStream, Cluster};

/// The coordinator's end. It does the work itself if no qnode will.
pub fn delegate(Delegated { plan, qnode }: Delegated, cluster: Rc<dyn Cluster>) -> BatchStream {
    let start = async move {
        let (mut task, mut counts) = (Task::default(), Vec::new());
        task.add(&plan, &mut counts);
        let Some((dnode, batches)) = cluster.delegate(&task).await? else { return Ok(run(plan, &cluster)) };
        qnode.set(Some(dnode));
        Result::<_>::Ok(without_counts(batches, counts))
    };
    stream::once(start).try_flatten().boxed_local()
}

/// The qnode's end.
pub fn execute_task(task: Task, cluster: &Rc<dyn Cluster>) -> BatchStream {
    let (pool, mut stack, mut counts) = (cluster.query_memory(), Vec::<BatchStream>::new(), Vec::new());
    let pop = |stack: &mut Vec<BatchStream>| stack.pop().expect("a step's inputs come before it");
    for step in task.steps {
        let output = match step {
            Step::Nothing => one_row(),
            Step::Gather(gathering) => {
                let own = Rc::default();
                counts.extend(gathering.remote.analyze.then(|| Rc::clone(&own)));
                from_vnodes(*gathering, &own, cluster)
            }
            Step::Join(spec) => {
                let (other, driving) = (pop(&mut stack), pop(&mut stack));
                join::join(spec.with_sides(driving, other), &pool)
            }
            Step::Union(count) => stream::iter(stack.split_off(stack.len() - count)).flatten().boxed_local(),
            Step::Stage(stage) => apply(stage, pop(&mut stack), &pool),
        };
        stack.push(output);
    }
    with_counts(pop(&mut stack), counts)
}
