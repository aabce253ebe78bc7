//! The part of a plan that runs where the data is.

use std::rc::Rc;

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::frame::{Frame, Kind, Message};
use tidemill_core::{Result, bail};

use crate::{BatchStream, Rows, Session, Vnode, ast, listing};

/// Work for one vnode.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum Fragment {
    Listing(listing::Request),
}

impl Message for Fragment {
    const KIND: Kind = Kind::Fragment;
}

pub fn execute_fragment(fragment: &Frame<Fragment>, vnode: Rc<dyn Vnode>) -> BatchStream {
    match fragment.to_message() {
        Fragment::Listing(request) => listing::execute(request, vnode),
    }
}

pub async fn select(_: &Session, sql: &str, _: &ast::Query) -> Result<Rows> {
    bail!(UNSUPPORTED, "cannot run `{sql}`")
}

pub async fn explain(_: &Session, sql: &str, _: &ast::Query, _analyze: bool, _verbose: bool) -> Result<Rows> {
    bail!(UNSUPPORTED, "cannot run `{sql}`")
}
