//! Limits of the agent. Those of the data plane are in [`pipeline_spec::limits`].

use std::time::Duration;

/// The size of a request file.
pub const FILE_BYTES: usize = 256 << 20;
/// The size of a gRPC message, or of the body of a RESTCONF request.
pub const MESSAGE_BYTES: usize = 64 << 20;
/// How deep JSON objects and arrays may be nested.
pub const NESTING: usize = 32;
/// Values in one JSON text.
pub const JSON_VALUES: usize = 1 << 24;
/// Entries of all lists and leaf-lists in one request.
pub const LIST_ENTRIES: usize = 1 << 20;
/// The length of an id, a name or a path.
pub const TEXT_BYTES: usize = 1024;
/// The length of `error-info` in the draft's YANG.
pub const ERROR_CHARACTERS: usize = 1024;

pub const OPERATIONS_PER_BUNDLE: usize = 65_536;
/// Requests that wait for their `delay`, and their encoded size together.
pub const DELAYED_REQUESTS: usize = 65_536;
pub const DELAYED_BYTES: usize = 256 << 20;
/// Replies that are kept for a repeated `op-id`, over all clients, and their size together.
pub const REMEMBERED_REPLIES: usize = 16_384;
pub const REMEMBERED_BYTES: usize = 16 << 20;

pub const TENANTS: usize = 4096;
/// Entities of one kind other than contexts, over all tenants.
pub const ENTITIES: usize = 1 << 20;
/// The size of one encoded entity.
pub const ENTITY_BYTES: usize = 4 << 20;
/// The contexts of one session, which are a parent and its children.
pub const BEARERS: usize = 64;
/// Contexts in one page of a listing, or in the reply to one query or read.
pub const PAGE: usize = 10_000;

/// Combinations of matched values over all rule groups and ACLs, and again over all their uses.
pub const MATCHES: usize = 1 << 19;

/// Open connections of one front end.
pub const CONNECTIONS: usize = 1024;
/// A request's line and headers.
pub const HEADER_BYTES: usize = 32 << 10;
/// The bodies or messages in progress on one front end, beyond each connection's own allowance.
pub const BODIES_BYTES: usize = 256 << 20;
/// From a connection's start to its first bytes, TLS included, and a pause in a request's body.
pub const STALL: Duration = Duration::from_secs(10);
/// The whole body of a RESTCONF request, or a whole gRPC message.
pub const BODY_TIME: Duration = Duration::from_secs(120);
/// For a RESTCONF request's headers to come, and for any client to take some of what it is sent.
pub const IDLE: Duration = Duration::from_secs(60);
/// For a client that was refused to stop sending.
pub const LINGER: Duration = Duration::from_secs(2);
/// A file of certificates, keys or revocation lists.
pub const PEM_BYTES: usize = 16 << 20;

/// Requests that wait for the control thread.
pub const QUEUED_REQUESTS: usize = 16_384;
/// Notifications that wait for one reader, and their encoded size.
pub const NOTIFICATIONS: usize = 65_536;
pub const NOTIFICATION_BYTES: usize = 16 << 20;
/// Streams of notifications, over all tenants.
pub const SUBSCRIPTIONS: usize = 256;

/// For another node to confirm a change, or to give a reading.
pub const ANSWER_TIME: Duration = Duration::from_secs(5);
/// Requests that wait for other nodes to confirm them.
pub const UNCONFIRMED_REQUESTS: usize = 65_536;
/// Files of `--apply` that a store remembers.
pub const APPLIED_FILES: usize = 4096;
/// Packets that a live trace follows in a second.
pub const TRACED_PACKETS: u32 = 5000;
/// Packets of a live trace that are still on their way.
pub const OPEN_TRACES: usize = 16_384;
/// Sessions in the list of the busiest.
pub const BUSIEST: usize = 100;

/// Draft -01's ports in a request, with those that share a prefix or a rate with them.
pub const TIED_PORTS: usize = 10_000;

pub const MONITORS: usize = 1 << 20;
pub const MONITORS_PER_REQUEST: usize = 10_000;
/// Monitors of one context, vport, port, slice or tenant, or of the node.
pub const MONITORS_PER_TARGET: usize = 1024;
/// The shortest period or interval, in milliseconds.
pub const MONITOR_PERIOD: u32 = 10;
/// Values that one tenant's periodic and threshold monitors may read in a second. A context's
/// counters count as one.
pub const MONITOR_READINGS: usize = 100_000;
