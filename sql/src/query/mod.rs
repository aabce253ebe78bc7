//! SELECT: from a syntax tree to a plan, and from a plan to a stream of batches.
//!
//! `bind` resolves names and builds a [`plan::Plan`] in one pass. `exec` runs it: the part that is a [`Fragment`] on
//! every vnode that can hold rows for it, and the rest on the coordinating core or, as a [`Task`], on a qnode.

mod bind;
mod exec;
mod explain;
mod function;
mod grid;
mod plan;
mod qnode;
pub(crate) mod rows;
mod scan;
mod stage;

use std::rc::Rc;

pub use bind::grid_of;
pub use exec::execute_task;
pub use explain::explain;
pub use grid::Grid;
pub use qnode::Task;
use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::Result;
use tidemill_core::frame::{Frame, Kind, Message};

use crate::{BatchStream, Rows, Session, Vnode, ast, listing};

/// Work for one vnode.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum Fragment {
    Listing(listing::Request),
    Query(Box<plan::Remote>),
}

impl Message for Fragment {
    const KIND: Kind = Kind::Fragment;
}

pub fn execute_fragment(fragment: &Frame<Fragment>, vnode: Rc<dyn Vnode>) -> BatchStream {
    match fragment.to_message() {
        Fragment::Listing(request) => listing::execute(request, vnode),
        Fragment::Query(remote) => exec::run_remote(*remote, vnode),
    }
}

/// Binds and plans a query of the text `sql`. No row is read until the batches are.
pub async fn select(session: &Session, sql: &str, query: &ast::Query) -> Result<Rows> {
    let bind::Planned { plan, fields, precision, .. } = bind::plan(session, sql, query).await?;
    Ok(Rows { fields, precision, batches: exec::run(plan, &session.cluster) })
}

/// Of every function, scalar or not.
pub fn function_names() -> impl Iterator<Item = &'static str> {
    function::names().chain(crate::expr::scalar_function_names())
}
