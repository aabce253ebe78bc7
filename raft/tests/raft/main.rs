//! The crate's tests. All of them use the public interface, most through the model driver in `node`.

mod group;
mod guards;
mod node;
mod pipelining;
mod reference;
mod script;
mod simulation;
