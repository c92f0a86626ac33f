//! The short way for the usual packet: a whole IP packet without options, that a session sends
//! into a tunnel or takes out of one, to a neighbour that is known.
//!
//! It makes every check that the general way makes, at fixed offsets and without building its
//! intermediate values. At the first thing that is not usual it declines, with nothing changed,
//! and the general way takes the packet. `fuzz/` holds the two equal.

mod parse;
mod serve;
mod write;

pub(super) use serve::Served;
