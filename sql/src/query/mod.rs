//! The part of a plan that runs where the data is.

use std::rc::Rc;

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::frame::{Frame, Kind, Message};

use crate::{BatchStream, Vnode};

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Fragment {}

impl Message for Fragment {
    const KIND: Kind = Kind::Fragment;
}

pub fn execute_fragment(_fragment: &Frame<Fragment>, _vnode: Rc<dyn Vnode>) -> BatchStream {
    Box::pin(futures_util::stream::empty())
}
