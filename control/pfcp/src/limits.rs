//! Limits of the PFCP front end.

use std::time::Duration;

pub const ASSOCIATIONS: usize = 1024;
/// Further addresses that one control plane may name for itself.
pub const PEER_ADDRESSES: usize = 16;

/// Rules of each kind in one session.
pub const RULES: usize = 128;
pub const SDF_FILTERS_PER_PDR: usize = 64;
pub const URRS_PER_PDR: usize = 32;
/// Duplicating Parameters in one FAR.
pub const COPIES: usize = 4;
/// Distinct combinations of copies and of a DSCP for plain IP, over all sessions.
pub const TREATMENTS: usize = pipeline_spec::limits::INTERFACES;

/// Replies that are kept for a retransmitted request: how many, their size together, and how long.
pub const REPLIES: usize = 1 << 18;
pub const REPLY_BYTES: usize = 64 << 20;
pub const REPLY_TIME: Duration = Duration::from_secs(30);

/// Our requests that one peer has yet to answer. More wait for their turn.
pub const WINDOW: usize = 128;
/// The size of the requests that wait, over all peers.
pub const WAITING_BYTES: usize = 128 << 20;

/// The most that free5GC reads of a message.
pub const MESSAGE_BYTES: usize = 2048;
