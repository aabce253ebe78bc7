//! One vnode's log, cache blocks, file sets and table metadata.

pub mod codec;
