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

/// How many usage reports, and how many other requests, one peer may have to answer at a time.
pub const WINDOW: usize = 128;
/// The size of the requests that wait for room in a window, over all peers. Usage takes no room here.
pub const WAITING_BYTES: usize = 128 << 20;
/// The usage reports that are being sent again to one peer, including those that are overdue.
pub const UNANSWERED_USAGE: usize = 4096;
/// With this many unanswered usage messages in a session, queries and removals of URRs are refused.
pub const UNANSWERED_PER_SESSION: usize = 64;
/// The deleted sessions that are stored for the sake of their deletion responses. With twice as
/// many, because their reports are unanswered, new sessions are refused.
pub const DELETED_SESSIONS: usize = 1 << 18;

/// The size of the datagrams from one socket that wait for the control thread.
pub const BACKLOG_BYTES: usize = 16 << 20;

/// The most that free5GC reads of a message.
pub const MESSAGE_BYTES: usize = 2048;
