//! Slices: which packets are in them, and what each port owes them.

use ipnet::IpNet;

use crate::{BitRate, InterfaceId, Masked, Match, PortId, SliceId, Span};

/// All slices of a node. It is replaced as a whole, and queued packets outlive the change.
///
/// Rates count the Ethernet frame as sent, without preamble and FCS.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Slicing {
    pub selectors: Vec<Selector>,
    /// A port that is not listed has no queues. A listed one has a speed.
    pub ports: Vec<PortSlices>,
}

/// Kinds of selector are tried in the order of [`Pattern`]'s variants: first on the packet as it
/// arrived, then on the inner packet if the node ends its tunnel. Within a kind the first in the
/// list wins, but among prefixes the longest.
#[derive(Clone, Debug, PartialEq)]
pub struct Selector {
    pub slice: SliceId,
    /// The interfaces whose received packets it sees. `None` is all.
    pub interfaces: Option<Vec<InterfaceId>>,
    pub pattern: Pattern,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Pattern {
    /// An access list: the first entry that matches says whether the packet is selected.
    Acl(Vec<(Match, bool)>),
    Label {
        labels: Span<u32>,
        position: LabelPosition,
    },
    FlowLabel(Masked<u32>),
    Destination(IpNet),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LabelPosition {
    Top,
    /// Zero is the bottom of the stack.
    AboveBottom(u8),
    /// Directly under this indicator label.
    After(u32),
}

#[derive(Clone, Debug, PartialEq)]
pub struct PortSlices {
    pub port: PortId,
    /// Packets of any other slice count as in no slice. Unless [`SliceId::NONE`] is listed, that
    /// traffic has one class and no guarantee.
    pub slices: Vec<Slice>,
}

/// Spare capacity is shared in proportion to the CIRs. A CIR of zero counts as a small weight.
#[derive(Clone, Debug, PartialEq)]
pub struct Slice {
    pub id: SliceId,
    pub cir: BitRate,
    pub pir: Option<BitRate>,
    /// Queues for what the port sends. A packet takes the first class that matches it, else the
    /// one that matches nothing. If there is no such class, one without a guarantee is added.
    pub classes: Vec<Class>,
    /// Policers (RFC 2698) for what the port receives, chosen in the same way. A packet that
    /// finds none passes.
    pub policers: Vec<Policer>,
    /// Written on what the node encapsulates, so that the next node selects the same slice.
    pub stamp: Stamp,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub label: Option<(u32, LabelPosition)>,
    /// Written on an IPv6 outer header.
    pub flow_label: Option<Masked<u32>>,
}

/// Names a class within its slice. Queued packets and counts outlive updates that keep the key.
/// The class that the data plane adds has [`ClassKey::ADDED`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClassKey(pub u32);

impl ClassKey {
    pub const ADDED: Self = Self(0);
}

/// Matches a packet that has any of the listed values.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClassMatch {
    pub dscps: Vec<u8>,
    pub qcis: Vec<u8>,
    pub mpls_classes: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Class {
    pub key: ClassKey,
    pub matches: ClassMatch,
    /// Goes first within its slice. At most one class of a slice has it.
    pub strict_high: bool,
    pub cir: BitRate,
    pub pir: Option<BitRate>,
    /// How readily packets above the CIR are dropped as the queue fills.
    pub drop_probability: Option<DropProbability>,
    /// In bytes. `None` is active queue management, which keeps the delay low and marks ECN.
    pub buffer: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropProbability {
    Low,
    Medium,
    High,
}

/// Red packets, above the PIR, are dropped. Yellow ones, above the CIR, go on, and the queue that
/// they reach treats them as above its CIR, with this drop probability.
#[derive(Clone, Debug, PartialEq)]
pub struct Policer {
    pub key: ClassKey,
    pub matches: ClassMatch,
    pub cir: BitRate,
    pub pir: Option<BitRate>,
    pub drop_probability: Option<DropProbability>,
    /// The peak burst in bytes. `None` sizes it by time, like a meter.
    pub burst: Option<u64>,
}
