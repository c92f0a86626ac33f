//! Fixed limits of the data plane. Those that a user may set are in
//! [`Settings`](crate::Settings).

pub const WORKERS: usize = 64;
pub const PORTS: usize = 32;
pub const INTERFACES: usize = 4096;
/// Addresses of the node, over all interfaces and loopbacks.
pub const ADDRESSES: usize = 16_384;
pub const MIN_MTU: u16 = 576;
pub const MAX_MTU: u16 = 9216;
pub const INSTANCES: usize = 1024;
/// Routes and labels, over all instances.
pub const ROUTES: usize = 65_536;
pub const EQUAL_COST_HOPS: usize = 16;
/// Neighbours, static and learnt.
pub const NEIGHBORS: usize = 65_536;
/// Distinct combinations of tunnel type, endpoints and next hop.
pub const PATHS: usize = 1 << 21;

pub const RULES_PER_SESSION: usize = 512;
pub const PREFIXES_PER_SESSION: usize = 64;
pub const FILTERS_PER_RULE: usize = 256;
pub const METERS_PER_RULE: usize = 8;
pub const COUNTERS_PER_RULE: usize = 16;

/// Slice ids, the id of "no slice" included.
pub const SLICES: usize = 4096;
pub const CLASSES_PER_SLICE: usize = 16;
/// The lowest rate that a slice or class can be held to.
pub const MIN_PIR: crate::BitRate = crate::BitRate(1000);
pub const SELECTORS: usize = 65_536;

pub const TABLES: usize = 65_536;
pub const RULES_PER_TABLE: usize = 65_536;
pub const STEPS_PER_RULE: usize = 16;
/// Memory that one compiled rule table may take.
pub const TABLE_BYTES: usize = 256 << 20;

/// Depth of an MPLS label stack, received or pushed.
pub const LABELS: usize = 8;
/// SRv6 segments that a next hop may list.
pub const SEGMENTS: usize = 6;
/// Length of a chain of IPv6 or GTP-U extension headers.
pub const EXTENSION_HEADERS: usize = 8;
/// Layers (MPLS, NSH, SRv6, tunnels, other sessions) that one packet may be led through.
pub const PASSES: usize = 8;
/// Events that wait for the control side. Further ones are counted and lost.
pub const EVENTS: usize = 65_536;
